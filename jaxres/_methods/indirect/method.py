"""The `Indirect` method."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np

from ..._numerics.driver import xp
from ..._numerics.mesh import combine, gauss, halved, lagrange, within
from ..._numerics.stepping import check_solver, order
from ..._problem.inputs import MAX_SEGMENTS, count, tolerance
from ..._problem.model import Model
from ..._problem.solution import Outcome
from ..direct.method import DEFAULT_SOLVER
from ..interface import TIGHTEST, Bisection, Method, Optimality, Perturbation, Seed, Solver, Stepper, active_bounds
from .path import IndirectPath
from .shooting import Shooting, optimality

_POINTS = 5  # Of the polynomials that carry an extremal from one mesh to the next, whatever the order of the steps.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class IndirectSolver(Solver):
    ode_solver: diffrax.AbstractSolver

    name = "shooting"
    meshes = (64,)
    usable_error = 0.1
    searches_duration = False

    @property
    def order(self) -> int:
        return order(self.ode_solver)

    @property
    def points(self) -> int:
        return _POINTS

    def init(self, model: Model, seed: Seed, perturbation: Perturbation) -> tuple[Stepper, Any]:
        assert seed.states is not None and seed.costates is not None and seed.multiplier is not None
        duration, nodes = seed.duration if model.free else model.duration, gauss(_POINTS)[0]

        def at_edges(values: Any) -> Any:
            ends = combine(lagrange(nodes, np.arange(2.0)), values)
            return xp.concatenate([ends[:, 0], ends[-1:, 1]])

        middle = np.s_[:, _POINTS // 2, None]
        point = duration * within(seed.edges, nodes), seed.states, seed.force, seed.costates
        demand = model.rates(*(part[middle] for part in point)).demand
        sides = np.zeros(demand.shape, np.int32) if model.bounds is None else active_bounds(model, demand)
        arrays = at_edges(seed.states), at_edges(seed.costates), seed.force, xp.asarray(sides)[:, 0]
        shooting = Shooting.around(model, IndirectPath(seed.edges, duration, *arrays, self))
        return shooting, shooting.begin(seed.multiplier)

    def seed_of(self, model: Model, outcome: Outcome) -> Seed:
        return Seed.sampled(model, outcome.path, outcome.multiplier)

    def bisect(self, model: Model, path: IndirectPath) -> Bisection:
        ends, nodes = path.in_halves(model), gauss(_POINTS)[0]
        # F is BᵀG by construction, and the error that G picks up going forward stands for that going back.
        demand = combine(lagrange(nodes, halved(nodes)), path.force)
        return Bisection(ends[:, 0], path.costates[:-1] + ends[:, 1] - path.costates[1:], demand)

    def optimality(self, model: Model, outcome: Outcome) -> Optimality:
        return optimality(model, outcome)


class Indirect(Method):
    """Damped Newton on the boundary value problem in x, G, λ and τ, by multiple shooting.

    It starts from a `guess` that is a `Solution`, and checks that what it finds is a minimum. Otherwise it polishes the
    answer of a plain `solve`. It suits small systems that are not stiff, where many digits are wanted.

    Args:
        solver: A diffrax solver, which takes two steps a segment. Default: `Dopri8`.
        segments: The number of shooting segments, raised as needed outside a trace. Default: 64.
        rtol: The relative error allowed in the effort. Default: 1e-9 in float64 and 1e-4 in float32.
        max_steps: The most Newton steps.
    """

    solver: diffrax.AbstractSolver | None = eqx.field(static=True)
    segments: int | None = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        solver: diffrax.AbstractSolver | None = None,
        segments: int | None = None,
        rtol: float | None = None,
        max_steps: int = 60,
    ):
        if solver is not None:
            check_solver(solver)
        self.solver = solver
        self.segments = None if segments is None else count("segments", segments, 2, MAX_SEGMENTS)
        self.rtol = None if rtol is None else tolerance(rtol, TIGHTEST)
        self.max_steps = count("max_steps", max_steps, 1, 2**30)

    def _check(self, model: Model) -> None:
        model.check_for_descent("Indirect")
        if model.counts[1] or model.has_cost or model.field.dynamics.inputs or model.breaks:
            able = "`jaxres.Collocation()`" + ("" if model.counts[1] else " or `jaxres.Direct()`")
            raise ValueError(
                f"`Indirect` takes no `inputs`, costs, inequalities or `jump_ts`. As the `method`, use {able}, whose "
                "`rtol` can ask for many digits too."
            )

    @property
    def _solver(self) -> IndirectSolver:
        ode_solver = DEFAULT_SOLVER if self.solver is None else self.solver
        return IndirectSolver(self._rtol(1e-9, 1e-4), self.max_steps, ode_solver)
