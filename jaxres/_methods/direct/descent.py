"""Descent on one mesh, as one flat loop with one derivative a pass.

A step is Newton's towards the constraint plus the optimiser's along it. A rejected trial, a move of a free duration and
a nudge away from a degenerate start are each just another pass: under `vmap`, nested loops wait for their slowest lane.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from ..._numerics.arrays import Flag, Scalar, by_precision, dot, epsilon, norm
from ..._numerics.driver import select, when
from ..._problem.model import Model
from ..._problem.results import RESULTS, code, first
from ..._problem.solution import Outcome
from ..interface import Kick, Seed
from . import duration as durations
from .merit import Merit, Point, Trial
from .optimiser import LBFGS, FromOptax, Observation
from .path import DirectPath, kick_direction, resample
from .projection import Vector
from .settings import Settings

_LARGEST_NUDGE = 1e12
_RUNNING = -1


class Line(NamedTuple):
    """The next trial is the point plus `length` times `step`."""

    step: Vector
    duration_step: Scalar
    length: Scalar
    slope: Scalar  # Of the merit.
    trusted: Flag  # Any finite trial is accepted.


class Timing(NamedTuple):
    """What the search for a free duration carries."""

    search: durations.Search
    largest_effort: Scalar


class Loop(NamedTuple):
    point: Point
    line: Line
    memory: Any
    radius: Scalar  # The longest step towards the constraint, and along it.
    timing: Timing | None
    kick: Scalar  # Zero once it is given.
    first_step: Vector
    nudge: Scalar  # The size of the next nudge away from a degenerate start; zero once there is no need.
    steps: Int[Array, ""]
    result: Int[Array, ""]
    interrupted: Flag  # The duration moved so far that the mesh must be checked before it goes on.

    def goes_on(self, budget: ArrayLike) -> Flag:
        return (self.result == _RUNNING) & (self.steps < budget)


class Descent(NamedTuple):
    settings: Settings
    model: Model
    seed: Seed
    direction: Vector  # Of the kick,
    lead: Scalar  # and its factor on the first step.

    @property
    def merit(self) -> Merit:
        return Merit(self.settings, self.model, self.seed)

    @property
    def optimiser(self) -> LBFGS | FromOptax:
        return LBFGS() if self.settings.optimiser is None else FromOptax(self.settings.optimiser)

    def new_line(self, loop: Loop, trial: Trial, radius: Scalar) -> tuple[Line, Any]:
        """The step from a newly accepted point."""
        point, projection = trial.point, trial.projection
        moved = point.z - loop.point.z
        along = projection.tangent(moved)
        informative = (loop.line.duration_step == 0) & (loop.steps > 1) & (dot(along, along) > 0.2 * dot(moved, moved))
        change = projection.tangent(point.gradient - loop.point.gradient)
        seen = Observation(point.z, point.gradient, along, change, informative, lambda v: self.merit.along(trial, v))
        proposal, memory = self.optimiser.step(loop.memory, seen)
        proposal = projection.tangent(proposal)
        normal = projection.step + point.gradient
        proposal = jnp.where(dot(proposal, point.gradient) < 0, proposal, 0)
        step = jnp.add(*(part * jnp.minimum(1, radius / norm(part)) for part in (normal, proposal)))

        if (box := self.merit.box(point.duration)) is not None:
            step = jnp.clip(point.z + step, *box) - point.z
            step = jnp.where(trial.slope(step) < 0.01 * trial.slope(projection.step), step, projection.step)
        # A step far longer than z comes from a constraint that is quadratic near here, and so overshoots by a square.
        size, length = norm(point.z), norm(step)
        step = step * jnp.where((size > 0) & (length > size), jnp.sqrt(size) / jnp.sqrt(length), 1)
        length = norm(step)
        kick = loop.kick * jnp.maximum(size, length)
        lead = jnp.where(loop.kick > 0, self.lead, 1)
        trusted = (kick > 0.1 * length) | (lead != 1)
        return Line(
            lead * step + kick * self.direction, 0 * size, jnp.ones_like(size), trial.slope(step), trusted
        ), memory

    def accept(self, loop: Loop, trial: Trial) -> Loop:
        point = trial.point
        # A step that had to be cut back limits the next ones, until they succeed at full length again.
        taken = loop.line.length * norm(loop.line.step)
        radius = jnp.where(loop.line.length < 1, taken, 1.5 * loop.radius)
        radius = jnp.where(loop.line.trusted, jnp.inf, jnp.maximum(radius, 1e-3 * norm(point.z)))
        line, memory = self.new_line(loop, trial, radius)
        size = norm(point.z)
        # At rest the constraint may have no gradient. Nudge by ever more until it has one, whatever the units.
        stuck = point.deficient & (loop.nudge > 0) & ((loop.steps > 1) | (norm(line.step) == 0))
        nudge = Line(loop.nudge * self.direction - point.z, line.duration_step, line.length, line.slope, stuck)
        ready = ~stuck & ((loop.kick == 0) | (size == 0))
        converged = ready & (trial.error <= self.settings.stationarity)
        blocked = converged & point.deficient | stuck & (loop.nudge > _LARGEST_NUDGE)
        pinned = jnp.array(False)
        if self.model.bounds is not None:
            pinned = ready & ~trial.feasible & (trial.error > 10 * self.settings.stationarity)
            pinned &= norm(trial.projection.step) <= self.settings.stationarity * size
        result = first(
            (blocked, RESULTS.unreachable),
            (pinned, RESULTS.out_of_reach),
            (converged & trial.feasible, RESULTS.successful),
            default=jnp.int32(_RUNNING),
        )
        new = loop._replace(
            point=point,
            line=select(stuck, nudge, line),
            memory=memory,
            radius=radius,
            kick=jnp.where(stuck, loop.kick, 0),
            first_step=jnp.where(loop.kick > 0, line.step, loop.first_step),
            nudge=jnp.where(stuck, 1e4 * loop.nudge, 0),
            result=result,
        )
        return self.move_duration(new, trial, ready & ~blocked, pinned) if self.model.free else new

    def move_duration(self, loop: Loop, trial: Trial, ready: Flag, pinned: Flag) -> Loop:
        """Moves τ once z is near enough to its optimum for the slope of effort(τ) to be trusted."""
        assert loop.timing is not None and self.model.limits is not None
        point, timing, rtol = loop.point, loop.timing, self.settings.stationarity
        tau, effort = point.duration, dot(point.z, point.z) / 2
        slope = self.model.duration_slope(tau, point.states[-1], point.multiplier, effort)
        slope = jax.tree.map(lambda part: jnp.where(pinned, -1, part), slope)  # Out of reach so soon: try later.
        collapsed = ~pinned & (effort <= 1e-4 * timing.largest_effort)  # The unforced system may be about to arrive.
        window = durations.window(self.model, self.seed.duration)
        move = durations.next_move(timing.search, tau, slope, window, self.model.limits, rtol, collapsed)
        solved, target = loop.result == code(RESULTS.successful), move.duration
        ready &= (
            solved
            | pinned
            | (trial.error <= jnp.where(timing.search.vouched, 0.1, 0.01) * jnp.abs(slope.value)) & ~move.ends
        )
        result = first((~move.ends, jnp.int32(_RUNNING)), (pinned, RESULTS.out_of_reach), default=move.result)
        # Keep F(t), not F(t/τ): stretching an oscillation would put it out of phase.
        root = self.merit.whitening(tau)
        force = (point.z + loop.line.step).reshape(root.shape) / root
        seed = self.seed._replace(force=force)
        kept = when(ready, lambda _: resample(seed, seed.edges * (target / tau), root.shape[1]).force, force)
        step = (kept * self.merit.whitening(target)).ravel() - point.z
        line = Line(step, target - tau, jnp.ones_like(tau), loop.line.slope, jnp.array(True))
        moved = Timing(move.search, jnp.maximum(effort, timing.largest_effort))
        return loop._replace(
            line=select(ready, line, loop.line),
            timing=select(ready, moved, timing),
            result=jnp.where(ready, result, loop.result),
            interrupted=ready & move.interrupted,
        )

    def reject(self, loop: Loop, trial: Trial, merit: Scalar) -> Loop:
        line, point = loop.line, loop.point
        expected = line.length * line.slope
        shrink = -expected / (2 * (merit - point.merit - expected))  # To the minimum of a parabola.
        shrink = jnp.where(trial.finite & jnp.isfinite(shrink), shrink, 0)
        length = line.length * jnp.clip(shrink, jnp.where(line.length < 0.01, 0.01, 0.15), 0.5)
        stalled = (length * norm(line.step) <= 10 * epsilon() * norm(point.z)) | (length < by_precision(1e-60, 1e-30))
        # A target such as |x| = 1 has no derivative where an unforced system rests, so that too takes a nudge.
        kinked = trial.kinked & line.trusted & (loop.nudge > 0) & (loop.nudge < _LARGEST_NUDGE)
        lost = ~kinked & ((loop.steps == 1) | (loop.nudge >= _LARGEST_NUDGE))
        result = first((lost, RESULTS.non_finite), (stalled & ~kinked, RESULTS.stalled), default=jnp.int32(_RUNNING))
        return loop._replace(
            point=point._replace(states=jnp.where(loop.steps == 1, trial.point.states, point.states)),
            line=select(kinked, line._replace(step=loop.nudge * self.direction), line._replace(length=length)),
            nudge=jnp.where(kinked, 1e4 * loop.nudge, loop.nudge),
            result=result,
        )

    def step(self, loop: Loop) -> Loop:
        point, line = loop.point, loop.line
        duration = self.seed.duration
        if self.model.free:
            low, high = durations.window(self.model, self.seed.duration)
            duration = point.duration + line.length * line.duration_step
            duration = jnp.where(duration > high * (1 - 4 * epsilon()), high, duration)
            duration = jnp.where(duration < low * (1 + 4 * epsilon()), low, duration)
        trial = self.merit.evaluate(point.z + line.length * line.step, duration)
        merit = point.merit_of(trial.point.z, trial.c)
        lower = merit <= point.merit + 1e-4 * line.length * line.slope + trial.rounding
        loop = loop._replace(steps=loop.steps + 1)
        accepted = trial.finite & (line.trusted | lower | point.restored_by(trial.c, merit))
        return select(accepted, self.accept(loop, trial), self.reject(loop, trial, merit))


def begin(settings: Settings, model: Model, seed: Seed, kick: Kick) -> tuple[Descent, Loop]:
    """Descent from `seed` on its mesh, before its first pass."""
    if model.limits is not None:
        seed = seed._replace(duration=jnp.clip(seed.duration, *model.limits))
    descent = Descent(settings, model, seed, kick_direction(kick, *seed.force.shape[:2]), kick.lead)
    z = (seed.force * descent.merit.whitening(seed.duration)).ravel()
    zero = jnp.zeros_like(seed.duration)
    return descent, Loop(
        descent.merit.unevaluated(z),
        Line(jnp.zeros_like(z), zero, zero + 1, zero, jnp.array(True)),
        descent.optimiser.init(z),
        zero + jnp.inf,
        Timing(durations.begin(seed.bend), zero) if model.free else None,
        kick.size,
        z,
        zero + by_precision(1e-30, 1e-12),
        jnp.int32(0),
        jnp.int32(_RUNNING),
        jnp.array(False),
    )


class Descended(NamedTuple):
    outcome: Outcome
    interrupted: Flag
    bend: Scalar  # As in `Seed`.
    longest: Scalar  # Of the first duration and the last.
    alignment: Scalar  # The cosine between the first step and the answer: 1 for a linear problem.
    gain: Scalar  # The length of the answer over that of the first step.


def conclude(descent: Descent, loop: Loop) -> Descended:
    model, seed, point = descent.model, descent.seed, loop.point
    unfinished, stalled = loop.result == _RUNNING, loop.result == code(RESULTS.stalled)
    far = point.miss > 1e-2
    result = first(
        (far & (stalled | unfinished & point.deficient), RESULTS.unreachable),
        (unfinished, RESULTS.max_steps_reached),
        default=loop.result,
    )
    bend = jnp.zeros_like(point.duration)
    if loop.timing is not None:
        result = durations.give_up(model, loop.timing.search, point.duration, result)
        bend = jnp.where(result == code(RESULTS.successful), loop.timing.search.curvature, 0)
    root = descent.merit.whitening(point.duration)
    force = model.clip(point.z.reshape(root.shape) / root)
    path = DirectPath(seed.edges, point.duration, point.states, point.costates, force, None, descent.settings.solver)
    stats = {"steps": loop.steps, "constraint_error": point.miss, "stationarity_error": point.stationarity}
    size, first_size = norm(point.z), norm(loop.first_step)
    outcome = Outcome(path, size**2 / 2, point.multiplier, result, stats)
    longest, alignment = jnp.maximum(seed.duration, point.duration), dot(point.z, loop.first_step) / (size * first_size)
    return Descended(outcome, loop.interrupted, bend, longest, alignment, size / first_size)


def descend(settings: Settings, model: Model, seed: Seed, kick: Kick, budget: ArrayLike) -> Descended:
    """Descends from `seed` on its mesh, for at most `budget` passes."""
    descent, loop = begin(settings, model, seed, kick)
    return conclude(descent, jax.lax.while_loop(lambda loop: loop.goes_on(budget), descent.step, loop))
