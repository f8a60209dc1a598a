"""Newton's method on a batch of extremals. Each pass tests them, proves which are minima, and corrects them."""

from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._numerics.arrays import constant, epsilon
from ..._numerics.doubling import Doubling
from ..._numerics.driver import NO, on_host, optional, put, running, while_loop, xp
from ..._numerics.log import note
from ..._numerics.unstable import outside_trace
from ..._problem.field import Terminal
from ..._problem.model import Model
from ..._problem.results import RESULTS, RUNNING, first
from ..._problem.structure import has_hessians, has_kinks, is_affine_in_force
from . import damping
from .arrival import Landing, repeated_rows
from .coasting import Coasting
from .ending import Ending
from .ends import AtStart, ends, starts
from .extremals import Extremals, Units
from .flow import Limits, in_each
from .lanes import Batch, Each, dimension, flag_orders, has_junctions, in_lanes
from .march import March, first_node, march
from .passage import force_at
from .step import ShootingStep
from .structure import amended, is_untidy, judged, tidied

_LARGEST = 16  # States. The fields cost their square and the proof their cube, in arithmetic that BLAS cannot do.
_STEP_ERROR = 0.3  # Of `rtol`. The estimate is of an order lower than the step, so the true error is far less.
_LONG = 100  # Steps, over which that holds.
_ROUNDINGS = 10  # The least error that can be asked of a step.
_UNIT_DRIFT = 4  # The factor by which the units of a pass may differ from those that it finds.
_MOST_INPUTS = 6  # Where Newton's method finds F, whose matrix is written out entry by entry.
_MOST_PASSES = 20
MOST_GROWTH = 150  # Of a Jacobi field on an arc. Errors grow as much, and Newton's method reaches the less far.
MOST_STEPS = 1024  # On an arc, on the host. A path that needs more is stiff.
_PROGRESS = 0.9  # A pass that does not cut the error by this factor has failed.


def can_shoot(model: Model) -> bool:
    """Whether F follows from G, by equations that are smooth between the junctions and the events of the steps."""
    if model.waveform is not None or model.waypoints is not None:
        return False
    if dimension(model) > _LARGEST or has_kinks(model) or not has_hessians(model):
        return False
    if model.weightless:
        return is_affine_in_force(model) and model.bounds is not None and model.field.inequality is None
    if model.field.state_limits.any() and model.breaks:
        return False  # μ may then have a point mass at a fixed time.
    return model.field.inputs <= _MOST_INPUTS or (is_affine_in_force(model) and model.field.inequality is None)


class Shots(NamedTuple):
    """What Newton's method has made of each extremal."""

    extremals: Extremals
    result: Int[Any, " n"]
    effort: Each
    cost: Each
    error: Each  # The length of the last step, times the residual before it. Infinite if the junctions change.
    damping: Each  # For a further pass.
    growth: Each  # The most that a Jacobi field grows on one arc.
    steps: Int[Any, " n"]  # The most that the integrator took on one arc.
    passes: Int[Any, " n"]

    @classmethod
    def untried(cls, extremals: Extremals) -> "Shots":
        zero, none = xp.zeros_like(extremals.duration), xp.zeros(len(extremals.duration), np.int32)
        return cls(extremals, none + RUNNING, zero, zero, zero + np.inf, zero + damping.least(), zero, none, none)


class Passes(NamedTuple):
    shots: Shots
    least: Each  # Error so far,
    waited: Int[Any, " n"]  # and the passes since that fell.
    is_wanted: Bool[Any, " n"]  # For another pass.

    @classmethod
    def begin(cls, extremals: Extremals) -> "Passes":
        untried = Shots.untried(extremals)
        return cls(untried, untried.error, untried.passes, untried.result == RUNNING)


def _describe(shots: Shots) -> str:
    """The log's line, for a single lane."""
    shot = in_lanes(shots, 0)
    line = f"    step {shot.passes:4d}  cost {shot.cost:.8g}  τ {shot.extremals.duration:.6g}  error {shot.error:.1e}"
    return line if damping.is_slight(shot.damping) else f"{line}  no minimum here: the damping is {shot.damping:.0e}"


class Shooting(NamedTuple):
    batch: Batch
    rtol: float
    steps: int  # The most that the integrator may take on one arc.
    arrives: bool = False  # Whether a free duration is found as the first arrival at the target.
    length: int = 1  # About how many steps a whole path takes.
    solver: diffrax.AbstractSolver | None = None  # For the steps, if the user has named one.
    patience: int = 3  # Passes in a row that may fail. A sweep has other starts to try.

    @property
    def tolerance(self) -> float:
        """On the error of one step. Those of a long path add up."""
        return _STEP_ERROR * self.rtol * min(_LONG / self.length, 1)

    def limits(self, tolerance: float, steps: int) -> Limits:
        return Limits(
            constant(max(tolerance, _ROUNDINGS * epsilon())), constant(steps), optional(Doubling, self.solver)
        )

    def correct(self, points: Float[Any, "k n"], extremals: Extremals, passes: int = _MOST_PASSES) -> Shots:
        with running(host=outside_trace()):
            return self._iterated(points, extremals, passes)

    def _iterated(self, points: Float[Any, "k n"], extremals: Extremals, passes: int) -> Shots:
        advance = partial(self.advance, points, self.start(points), passes=passes)
        shots = while_loop(lambda progress: progress.is_wanted.any(), advance, Passes.begin(extremals)).shots
        return shots._replace(result=first((shots.result == RUNNING, RESULTS.stalled), default=shots.result))

    def start(self, points: Float[Any, "k n"]) -> AtStart:
        return self.batch.call(starts, None, points)

    def advance(self, points: Float[Any, "k n"], start: AtStart, old: Passes, passes: int = _MOST_PASSES) -> Passes:
        """By one pass, of at most so many `passes`, in the lanes that want it."""
        count = old.shots.passes + old.is_wanted
        shots = self._pass_where(old.is_wanted, points, start, old.shots)._replace(passes=count)
        note(lambda: _describe(shots))
        # On the way off a saddle the error grows, though not to 1. With new junctions it starts afresh.
        leaves_saddle = ~damping.is_slight(shots.damping) & (shots.error < 1)
        least = xp.where(leaves_saddle | xp.isinf(shots.error), np.inf, old.least)
        waited = xp.where(shots.error <= _PROGRESS * least, 0, old.waited + 1)
        is_wanted = old.is_wanted & (shots.result == RUNNING) & (waited < self.patience) & (count < passes)
        return Passes(shots, xp.minimum(least, shots.error), waited, is_wanted)

    def _pass_where(self, is_wanted: Bool[Any, " n"], points: Any, start: AtStart, shots: Shots) -> Shots:
        """The host gathers those lanes, and puts their answers in place. A program has the others take no steps."""
        if not on_host():
            new = self._pass(
                points, start._replace(is_valid=start.is_valid & is_wanted), shots.extremals, shots.damping
            )
            return jax.tree.map(partial(in_each, is_wanted), new, shots)
        if is_wanted.all():
            return self._pass(points, start, shots.extremals, shots.damping)
        lanes = np.flatnonzero(is_wanted)
        new = self._pass(*in_lanes((points, start, shots.extremals, shots.damping), lanes))
        for own, part in zip(jax.tree.leaves(shots), jax.tree.leaves(new), strict=True):
            own[..., lanes] = part
        return shots

    def _integrated(self, points: np.ndarray, start: AtStart, extremals: Extremals, damped: Each) -> Ending:
        model = self.batch.family.outline
        is_ready = start.is_valid & start.is_priced
        if has_junctions(self.batch.family) and on_host():
            extremals = tidied(extremals, flag_orders(self.batch.family))
        elif has_junctions(self.batch.family):
            is_ready &= ~is_untidy(extremals)
        last_mode = extremals.junctions.modes[-1]
        ridden = repeated_rows(model, last_mode)
        multiplier = xp.where(ridden, 0, extremals.multiplier)
        nodes = put(extremals.nodes, 0, first_node(model, start.x0, extremals.nodes[0]))
        duration = xp.where(is_ready, xp.clip(extremals.duration, *start.limits), np.nan)
        extremals = extremals._replace(nodes=nodes, multiplier=multiplier, duration=duration)
        limits = self.limits(self.tolerance, self.steps)
        arrives = self.arrives & (start.limits[0] == 0)
        marched = march(self.batch, limits, points, extremals, damped, start.limits[1], arrives)

        extremals, end, force = marched.extremals, marched.last.y[: 2 * dimension(model)], None
        if model.free and not model.weightless and (model.field.inequality is not None or not model.field.is_affine):
            force = force_at(self.batch, points, extremals.duration, end, last_mode)
        at_end = extremals.duration, end[: dimension(model)], extremals.multiplier, extremals.units.cost, force
        values, slopes = self.batch.call(ends, None, points, *at_end)
        values = values._replace(constraints=xp.where(ridden, -1, values.constraints))
        may_land = 2 in self.batch.family.orders and on_host()
        landing = Landing.of(self.batch, points, extremals, end) if may_land else None
        return Ending(model, marched, start.limits, values, slopes, landing)

    def _pass(self, points: np.ndarray, start: AtStart, extremals: Extremals, damped: Each) -> Shots:
        ending = self._integrated(points, start, extremals, damped)
        marched, step, units = ending.marched, ShootingStep.of(ending), ending.renewed_units()
        is_minimum, is_last = ending.is_minimum(step.change), step.is_last(self.rtol)

        # A step towards a saddle is not taken, but worked out again with more damping.
        needs_more = ~is_minimum & ~(is_last & damping.is_slight(damped))
        step = step._replace(share=xp.where(needs_more & damping.can_rise(damped), 0, step.share))
        moved = step.extremals(is_last & is_minimum, self.rtol)._replace(units=units)
        (effort, cost), at_limit = step.totals(), step.change.at_limit

        converged = is_last & damping.is_slight(damped) & _is_resolved(marched, units, self.rtol) & (ending.size > 0)
        # A residual bends the fields by about its own size, which may be all that keeps a flat valley from passing.
        converged &= is_minimum | (ending.residual < damping.least() / damping.FLAT)

        if not on_host() or (ending.size == 0).any():
            coasting = Coasting.of(ending, self.rtol)
            coasts = coasting.meets & (ending.size == 0)
            moved = jax.tree.map(lambda own, other: xp.where(coasts, own, other), coasting.extremals, moved)
            effort, cost = xp.where(coasts, 0, effort), xp.where(coasts, 0, cost)
            converged, at_limit = converged | (coasts & coasting.is_last), at_limit & ~coasts
            is_minimum |= coasts & (not ending.model.has_cost)

        is_finite = marched.is_done & moved.is_finite
        error = step.length * ending.residual
        following = damping.following(damped, needs_more, step.length, ending.residual)

        needs_host = NO
        if has_junctions(family := self.batch.family):
            verdict = judged(marched, moved, xp.where(ending.size > 0, step.length, 0), self.rtol)
            if on_host():
                moved = amended(moved, flag_orders(family), verdict)
            else:
                needs_host = verdict.changes
            converged &= verdict.is_right & _has_ordinary_ends(ending, flag_orders(family))
            error, following = xp.where(verdict.changes, np.inf, error), xp.where(verdict.changes, damped, following)

        result = first(
            (~start.is_valid, RESULTS.invalid_problem),
            (~is_finite, RESULTS.non_finite),
            (needs_host, RESULTS.stalled),
            (~converged, RUNNING),
            (~is_minimum, RESULTS.saddle),
            (at_limit, RESULTS.duration_at_limit),
            default=RESULTS.successful,
        )
        passes = xp.ones(len(cost), np.int32)
        return Shots(moved, result, effort, cost, error, following, marched.growth, marched.steps, passes)


def _has_ordinary_ends(ending: Ending, orders: tuple[int, ...]) -> Bool[np.ndarray, " n"]:
    """Whether no contact takes in a free start, and none of the second order takes in τ unless the path lands."""
    terminal, junctions = ending.model.terminal, ending.marched.extremals.junctions
    is_wrong = junctions.first & (isinstance(terminal, Terminal) and bool(terminal.at_start))
    has_landed = NO if ending.landing is None else ending.landing.limits
    return ~(is_wrong | (junctions.resting(orders) & ~has_landed)).any(axis=0)


def _is_resolved(marched: March, units: Units, rtol: float) -> Bool[Any, " n"]:
    """Whether the errors were measured in about the right `units`, and those are above the rounding of the path."""
    used = marched.extremals.units.pairs
    return ((used <= _UNIT_DRIFT * units.pairs) & (epsilon() * marched.largest <= rtol * used)).all(axis=0)
