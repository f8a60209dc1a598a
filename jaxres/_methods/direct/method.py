"""The `Direct` method."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from ..._numerics.arrays import by_precision, take
from ..._numerics.compile import outside_trace
from ..._numerics.driver import is_traced, kernel
from ..._numerics.stepping import check_solver
from ..._problem.inputs import MAX_SEGMENTS, count, tolerance
from ..._problem.model import Model
from ..._problem.solution import Outcome
from ..interface import Kick, Method, Seed, Start, cold_seed, rank, zero_tangent
from .attempt import COARSE, traced
from .derivative import tangent
from .settings import Settings
from .thorough import Job, scatter_durations, solve_many, solve_one

DEFAULT_SOLVER = diffrax.Dopri8()


@kernel
def _traced(model: Model, seed: Seed | None, kicks: Kick, *, settings: Settings, segments: int | None
            ) -> tuple[Outcome, tuple[Outcome, ...]]:  # fmt: skip
    starts = len(kicks.size)
    if starts == 1:
        return traced(settings, model, seed, take(kicks, 0), segments), ()
    base = cold_seed(model, segments or COARSE, settings.points) if seed is None else seed
    batch = jax.vmap(lambda kick: traced(settings, model, scatter_durations(model, base, kick), kick, segments))(kicks)
    return take(batch, jnp.argmin(rank(batch))), tuple(take(batch, i) for i in range(starts))


class Direct(Method):
    """Descent on the effort plus the penalised constraint, over a piecewise polynomial forcing.

    Args:
        optimiser: An optax optimiser for the step along the constraint. It sees the forcing scaled to unit size, and
            its steps are shortened where they would not descend. Default: L-BFGS.
        solver: A diffrax solver, which takes one step a segment. Default: `Dopri8`, or `Kvaerno5` once a solve
            outside a trace finds the system stiff.
        segments: The size of the first mesh, and under a trace of the only one. Default: 16, then 64 if need be.
        rtol: The relative error allowed in the effort. Default: 1e-6 in float64 and 1e-3 in float32.
        max_steps: The most derivatives on one size of mesh. Default: 600, or 20,000 with an `optimiser`.
    """

    optimiser: Any = eqx.field(static=True)
    solver: diffrax.AbstractSolver | None = eqx.field(static=True)
    segments: int | None = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        optimiser: Any = None,
        solver: diffrax.AbstractSolver | None = None,
        segments: int | None = None,
        rtol: float | None = None,
        max_steps: int | None = None,
    ):
        if optimiser is not None and not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
            raise TypeError(
                f"`optimiser` must be an optax optimiser such as `optax.adam(1e-2)`, but got {optimiser!r}."
            )
        if solver is not None:
            check_solver(solver)
        self.optimiser, self.solver = optimiser, solver
        self.segments = None if segments is None else count("segments", segments, 1, MAX_SEGMENTS)
        self.rtol = None if rtol is None else tolerance(rtol, 1e-12)
        self.max_steps = None if max_steps is None else count("max_steps", max_steps, 1, 2**30)

    @property
    def _settings(self) -> Settings:
        rtol = by_precision(1e-6, 1e-3) if self.rtol is None else tolerance(self.rtol, 1e-12)
        max_steps = self.max_steps or (600 if self.optimiser is None else 20_000)
        return Settings(DEFAULT_SOLVER if self.solver is None else self.solver, self.optimiser, rtol, max_steps)

    def _run(self, model: Model, start: Start) -> tuple[Outcome, tuple[Outcome, ...]]:
        if not outside_trace() or is_traced((model, start)):
            return _traced(model, start.seed, start.kicks, settings=self._settings, segments=self.segments)
        job = Job(self._settings, model, start, self.solver is None)
        if len(start.kicks.size) == 1:
            return solve_one(job, self.segments), ()
        outcomes = solve_many(job, self.segments)
        return jax.device_put(min(outcomes, key=lambda outcome: float(rank(outcome)))), tuple(outcomes)

    def _tangent(self, model: Model, outcome: Outcome, change: Model) -> Outcome:
        def parts(o: Outcome) -> tuple:
            return o.effort, o.multiplier, o.path.duration, o.path.states, o.path.costates, o.path.force

        return eqx.tree_at(parts, zero_tangent(outcome), tangent(model, outcome, change))
