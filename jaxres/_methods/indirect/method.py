"""The `Indirect` method."""

import dataclasses

import diffrax
import equinox as eqx
import jax

from ..._numerics.stepping import check_solver
from ..._problem.inputs import MAX_SEGMENTS, count, tolerance
from ..._problem.model import Model
from ..._problem.solution import Outcome
from ..._problem.structure import is_affine_in_force
from ..interface import TIGHTEST, Method, Optimality


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class IndirectSolver:
    """Its steps adapt as it integrates, so it is no `Solver` on a mesh."""

    rtol: float
    max_steps: int
    ode_solver: diffrax.AbstractSolver | None  # None for the package's own Dormand-Prince steps.

    def optimality(self, model: Model, outcome: Outcome) -> Optimality:
        from .derivative import optimality

        return optimality(model, outcome)


class Indirect(Method):
    """Damped Newton on the boundary value problem in x, G, λ and τ, by multiple shooting with adaptive steps.

    It starts from a `guess` that is a `Solution`, or else from the answer of a plain `solve`, and proves by Jacobi's
    condition that what it finds is a minimum. It suits small systems that are not stiff: for many digits, and under
    `jit` or `vmap` to solve quickly from a nearby answer.

    Args:
        solver: A diffrax solver for the steps, each of which it takes whole and in two halves. Default: `Dopri8`, with
            its own estimate of the error.
        segments: The number of shooting segments, raised as needed outside a trace. Under one, they may take 16 steps
            each on average. Default: 8, or more from a guess on a fine mesh.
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
        if model.waveform is not None or model.waypoints is not None:
            raise ValueError(
                "`Indirect` takes no `waveform`, `Steps` or `waypoints`. Use `jaxres.Collocation()`, whose `rtol` can "
                "ask for many digits too, or leave `method` out."
            )
        model.check_for_descent("Indirect")
        if model.counts[1] or model.breaks or not is_affine_in_force(model):
            able = "`jaxres.Collocation()`" + ("" if model.counts[1] else " or `jaxres.Direct()`")
            raise ValueError(
                "`Indirect` takes no inequalities or `jump_ts`, and F must enter `dynamics` and `running_cost` "
                f"linearly. As the `method`, use {able}, whose `rtol` can ask for many digits too."
            )

    @property
    def _solver(self) -> IndirectSolver:  # type: ignore[override]
        ode_solver = None if type(self.solver) is diffrax.Dopri8 else self.solver
        return IndirectSolver(self._rtol(1e-9, 1e-4), self.max_steps, ode_solver)
