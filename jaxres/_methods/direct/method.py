"""The `Direct` method."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..._numerics.arrays import Flag, Scalar, constant
from ..._numerics.driver import xp
from ..._numerics.mesh import Edges
from ..._numerics.stepping import check_solver, order
from ..._problem.model import Model
from ..._problem.results import succeeded
from ..._problem.solution import Outcome
from ..descent.blocks import BLOCK
from ..descent.method import DEFAULT_SOLVER, DescentMethod, DescentSolver, check_problem
from ..descent.path import DescentPath, roll_out
from ..interface import Perturbation, Restarts, Seed, Stepper, Values
from .iteration import Linearity, begin

_STEPS, _OPTAX_STEPS = 600, 20_000  # A first-order optimiser needs far more than L-BFGS.
# An answer less aligned than this with the first step shows a strongly nonlinear problem, whose first minimum is often
# not the least. Mild problems never show it, and pay nothing.
_ALIGNED = 0.75
# The first step of each restart, as parts (along the linear prediction, random) of the first answer's length.
_FIRST_STEPS = np.array([[-0.5, 0.05], [-1.2, 0.3], [0.4, 0.3], [0.0, 0.8]])
_RESTART_STEPS = 120  # A restart that needs more is seldom on its way to a lower minimum.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DirectSolver(DescentSolver):
    ode_solver: diffrax.AbstractSolver
    optimiser: Any  # None for the built-in L-BFGS.

    name = "descent"

    @property
    def order(self) -> int:
        return order(self.ode_solver)

    def round_up(self, segments: float) -> int:
        return BLOCK * super().round_up(segments / BLOCK)

    def init(self, model: Model, seed: Seed, perturbation: Perturbation) -> tuple[Stepper, Any]:
        return begin(self, model, seed, perturbation)

    def restarts(self, model: Model) -> Restarts | None:
        def wanted(best: Outcome, hint: Linearity) -> Flag:
            return succeeded(best.result) & (hint.alignment < _ALIGNED)

        def perturbation(first: Perturbation, number: Array, hint: Linearity) -> Perturbation:
            step_factor, size = hint.gain * xp.asarray(constant(_FIRST_STEPS))[number - 1]
            return first.reshuffled(number)._replace(size=size, step_factor=step_factor)

        cheap = not model.free and self.optimiser is None
        no_hint = Linearity(constant(1), constant(1))
        return Restarts(len(_FIRST_STEPS), _RESTART_STEPS, wanted, perturbation, no_hint) if cheap else None

    def roll_out(self, model: Model, times: Array, force: Values) -> Array:
        return roll_out(self.ode_solver, model, times, force)

    def path(self, edges: Edges, duration: Scalar, states: Array, costates: Array, force: Values) -> DescentPath:
        return DescentPath(edges, duration, states, costates, force, self.ode_solver)


class Direct(DescentMethod):
    """Descent on the effort plus the penalised constraint, over a piecewise polynomial forcing.

    Outside a trace, a problem that defeats descent goes on to `Collocation`, unless an `optimiser` is named.

    Args:
        optimiser: An optax optimiser for the step along the constraint. It sees the forcing scaled to unit size, and
            its steps are shortened where they would not descend. Default: L-BFGS.
        solver: A diffrax solver, which takes one step a segment. Default: `Dopri8`.
        segments: The size of the first mesh, and under a trace of the only one. Default: 16, then 64 if need be.
        rtol: The relative error allowed in the effort. Default: 1e-6 in float64 and 1e-3 in float32.
        max_steps: The most derivatives on one size of mesh. Default: 600, or 20,000 with an `optimiser`.
    """

    solver: diffrax.AbstractSolver | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        optimiser: Any = None,
        solver: diffrax.AbstractSolver | None = None,
        segments: int | None = None,
        rtol: float | None = None,
        max_steps: int | None = None,
    ):
        super().__init__(optimiser, segments, rtol, max_steps)
        if solver is not None:
            check_solver(solver)
        self.solver = solver

    def _check(self, model: Model) -> None:
        check_problem("Direct", model)

    @property
    def _solver(self) -> DirectSolver:
        max_steps = self.max_steps or (_STEPS if self.optimiser is None else _OPTAX_STEPS)
        return DirectSolver(
            self._rtol(), max_steps, DEFAULT_SOLVER if self.solver is None else self.solver, self.optimiser
        )
