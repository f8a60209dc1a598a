"""The `Indirect` method."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from ..._numerics.arrays import Flag, by_precision
from ..._numerics.driver import blank, is_traced, kernel, select
from ..._numerics.mesh import occupied, regrade
from ..._numerics.stepping import check_solver
from ..._problem.inputs import MAX_SEGMENTS, count, tolerance
from ..._problem.model import Model
from ..._problem.results import RESULTS, among, first, succeeded
from ..._problem.solution import Outcome, Solution
from ..._verify.check import verify_model
from ..direct.method import DEFAULT_SOLVER, Direct
from ..interface import Method, Start, zero_tangent
from .path import lay
from .shooting import newton, tangent

_SEGMENTS, _MOST_SEGMENTS = 64, 16384
_SWITCH_ROUNDS = 5


class _Settings(NamedTuple):
    solver: diffrax.AbstractSolver
    segments: int
    rtol: float
    max_steps: int


@kernel
def _shoot(model: Model, source: Model, start: Outcome, *, settings: _Settings) -> Outcome:
    """Newton's method from `start`, a solution of `source`; again, with bounds, until the switches lie on edges."""
    path = lay(model, source, start.path, regrade(start.path.edges, settings.segments), settings.solver)
    options = settings.rtol, settings.max_steps
    if model.bounds is None:
        return newton(model, path, start.multiplier, *options)

    def iterate(carry: tuple[Outcome, Any, int]) -> tuple[Outcome, Any, int]:
        previous, (path, multiplier), done = carry
        outcome = newton(model, path, multiplier, *options).after(previous.stats["steps"])
        return outcome, (lay(model, model, outcome.path, path.edges, settings.solver), outcome.multiplier), done + 1

    def unfinished(carry: tuple[Outcome, Any, int]) -> Flag:
        return (carry[2] == 0) | among(carry[0].result, RESULTS.mesh_too_coarse) & (carry[2] < _SWITCH_ROUNDS)

    empty = blank(lambda: newton(model, path, start.multiplier, *options))
    return jax.lax.while_loop(unfinished, iterate, (empty, (path, start.multiplier), 0))[0]


class Indirect(Method):
    """Damped Newton on the boundary value problem in x, G, λ and τ, by multiple shooting.

    It starts from a `guess` that is a `Solution`, and checks that what it finds is a minimum. Otherwise it polishes the
    answer of `Direct`. It suits small systems that are not stiff, where many digits are wanted.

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
        self.rtol = None if rtol is None else tolerance(rtol, 1e-12)
        self.max_steps = count("max_steps", max_steps, 1, 2**30)

    @property
    def _settings(self) -> _Settings:
        rtol = by_precision(1e-9, 1e-4) if self.rtol is None else tolerance(self.rtol, 1e-12)
        solver = DEFAULT_SOLVER if self.solver is None else self.solver
        return _Settings(solver, self.segments or _SEGMENTS, rtol, self.max_steps)

    def _polish(self, model: Model, start: Outcome, source: Model | None = None) -> Outcome:
        """Newton's method from `start`, on finer meshes as needed outside a trace."""
        settings, source = self._settings, model if source is None else source
        if not is_traced(start) and self.segments is None:
            settings = settings._replace(segments=max(settings.segments, occupied(start.path.edges)))
        outcome = _shoot(model, source, start, settings=settings)
        failures = 0
        while not is_traced(outcome) and not succeeded(outcome.result) and failures < 2:
            settings = settings._replace(segments=4 * settings.segments)
            if settings.segments > _MOST_SEGMENTS:
                break
            if among(outcome.result, RESULTS.mesh_too_coarse):
                start, source = outcome, model
            else:
                failures += 1
            outcome = _shoot(model, source, start, settings=settings).after(outcome.stats["steps"])
        return outcome

    def _from_guide(self, model: Model, guide: Solution) -> Outcome:
        start = Outcome(guide._path, guide.effort, guide.multiplier, jnp.int32(0), {})
        outcome = self._polish(model, start, guide._model)
        if not is_traced(outcome) and not succeeded(outcome.result):
            return outcome
        # Newton's method is as content with a saddle as with a minimum.
        passed = verify_model(model, Solution(model, outcome)).passed
        minimum = passed["curvature"] & passed.get("duration_curvature", True)
        result = first((succeeded(outcome.result) & ~minimum, RESULTS.saddle), default=outcome.result)
        return dataclasses.replace(outcome, result=result)

    def _run(self, model: Model, start: Start) -> tuple[Outcome, tuple[Outcome, ...]]:
        guide = start.guide
        if guide is not None and len(start.kicks.size) == 1 and guide.multiplier.shape == (model.constraints,):
            outcome = self._from_guide(model, guide)
            if is_traced(outcome) or succeeded(outcome.result):
                return outcome, ()
        coarse, rivals = Direct()._run(model, start)
        if not is_traced(coarse) and not succeeded(coarse.result):
            return coarse, rivals
        outcome = self._polish(model, coarse).after(coarse.stats["steps"])
        return dataclasses.replace(
            outcome, result=select(succeeded(coarse.result), outcome.result, coarse.result)
        ), rivals

    def _tangent(self, model: Model, outcome: Outcome, change: Model) -> Outcome:
        if not hasattr(outcome.path, "sides"):  # The direct solve failed, and the change is NaN already.
            return Direct()._tangent(model, outcome, change)

        def parts(o: Outcome) -> tuple:
            return o.effort, o.multiplier, o.path.duration, o.path.states, o.path.costates

        return eqx.tree_at(parts, zero_tangent(outcome), tangent(model, outcome, change))
