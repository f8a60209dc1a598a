"""The `Penalty` method."""

import dataclasses
import math
from typing import Any

import diffrax
import equinox as eqx
import jax
from jaxtyping import Array

from ..._numerics.arrays import Scalar, by_precision
from ..._numerics.mesh import Edges
from ..._numerics.stepping import check_solver, order
from ..._problem.model import Model
from ..descent.method import DEFAULT_SOLVER, DescentMethod, DescentSolver, check_problem
from ..interface import Perturbation, Seed, Stepper, Values
from .integrator import Integrator, PenaltyPath, roll_out
from .lagrangian import begin

_STEPS, _OPTAX_STEPS = 5000, 50_000  # A first-order optimiser needs far more than L-BFGS.
_IMPLICIT_TOLERANCE = 1e-9, 1e-5  # Of an implicit solver's steps, in float64 and float32: well below the default rtol.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PenaltySolver(DescentSolver):
    integrator: Integrator
    optimiser: Any  # None for `optax.lbfgs()`.

    name = "penalty method"

    @property
    def order(self) -> int:
        """Adaptive steps add none: they control the path's error, but not that of its gradient by the forcing."""
        return order(self.integrator.solver)

    def round_up(self, segments: float) -> int:
        """Each size of mesh is compiled anew, so there are few. Below the default order, the first is seldom enough."""
        fewest = self.meshes[0 if self.order >= order(DEFAULT_SOLVER) else -1]
        return 2 ** math.ceil(math.log2(max(segments, fewest)))

    def init(self, model: Model, seed: Seed, perturbation: Perturbation) -> tuple[Stepper, Any]:
        return begin(self, model, seed, perturbation)

    def roll_out(self, model: Model, times: Array, force: Values) -> Array:
        return roll_out(self.integrator, model, times, force)

    def path(self, edges: Edges, duration: Scalar, states: Array, costates: Array, force: Values) -> PenaltyPath:
        return PenaltyPath(edges, duration, states, costates, force, self.integrator)


def _check_controller(controller: Any) -> None:
    if not isinstance(controller, diffrax.AbstractStepSizeController):
        raise TypeError(
            "`stepsize_controller` must be a diffrax controller such as `diffrax.PIDController(rtol=1e-8, atol=1e-8)`, "
            f"but got {controller!r}."
        )
    if isinstance(controller, diffrax.StepTo):
        raise ValueError(
            "`stepsize_controller` cannot be `StepTo`, since steps must end on the edges of a mesh that moves. For "
            "fixed steps leave it out and set `segments`. To step onto given times, pass the problem's `jump_ts`."
        )


def _check_adjoint(adjoint: Any) -> None:
    if not isinstance(adjoint, diffrax.AbstractAdjoint):
        raise TypeError(
            f"`adjoint` must be a diffrax adjoint such as `diffrax.BacksolveAdjoint()`, but got {adjoint!r}."
        )
    if isinstance(adjoint, diffrax.ImplicitAdjoint):
        raise ValueError("`adjoint` cannot be `ImplicitAdjoint`, which holds only at a steady state. Leave it out.")


class Penalty(DescentMethod):
    """An optax optimiser on the effort plus the penalised constraint, with gradients through `diffrax.diffeqsolve`.

    It needs only first derivatives of the model, and never hands a problem to another method.

    Args:
        optimiser: An optax optimiser. It starts afresh each time that the multipliers move, and sees the forcing in
            units of its distance from the optimum. Default: `optax.lbfgs()`.
        solver: A diffrax solver. Default: `Dopri8`.
        stepsize_controller: A diffrax controller for the steps within a segment. Its times count from `t0`. Default:
            one step a segment, or for an implicit `solver` a tight `PIDController`.
        adjoint: How diffrax finds the gradients. Default: backpropagation, with checkpoints if steps are adaptive.
        segments: The size of the first mesh, and under a trace of the only one. Default: 16, then 64 if need be.
        rtol: The relative error allowed in the effort. Default: 1e-6 in float64 and 1e-3 in float32.
        max_steps: The most steps on one size of mesh. Default: 5,000, or 50,000 with an `optimiser`.
    """

    _integrator: Integrator = eqx.field(static=True)

    def __init__(
        self,
        *,
        optimiser: Any = None,
        solver: diffrax.AbstractSolver | None = None,
        stepsize_controller: diffrax.AbstractStepSizeController | None = None,
        adjoint: diffrax.AbstractAdjoint | None = None,
        segments: int | None = None,
        rtol: float | None = None,
        max_steps: int | None = None,
    ):
        super().__init__(optimiser, segments, rtol, max_steps)
        solver = DEFAULT_SOLVER if solver is None else solver
        if stepsize_controller is None and isinstance(solver, diffrax.AbstractImplicitSolver):
            tight = by_precision(*_IMPLICIT_TOLERANCE)
            stepsize_controller = diffrax.PIDController(rtol=tight, atol=tight)
        elif stepsize_controller is None:
            stepsize_controller = diffrax.ConstantStepSize()
        if adjoint is None:  # A single step needs no checkpoints, and compiles sooner without them.
            fixed = isinstance(stepsize_controller, diffrax.ConstantStepSize)
            adjoint = diffrax.DirectAdjoint() if fixed else diffrax.RecursiveCheckpointAdjoint()
        check_solver(solver)
        _check_controller(stepsize_controller)
        _check_adjoint(adjoint)
        self._integrator = Integrator(solver, stepsize_controller, adjoint)

    @property
    def solver(self) -> diffrax.AbstractSolver:
        return self._integrator.solver

    @property
    def stepsize_controller(self) -> diffrax.AbstractStepSizeController:
        return self._integrator.controller

    @property
    def adjoint(self) -> diffrax.AbstractAdjoint:
        return self._integrator.adjoint

    def _check(self, model: Model) -> None:
        check_problem("Penalty", model)

    @property
    def _solver(self) -> PenaltySolver:
        max_steps = self.max_steps or (_STEPS if self.optimiser is None else _OPTAX_STEPS)
        return PenaltySolver(self._rtol(), max_steps, self._integrator, self.optimiser)
