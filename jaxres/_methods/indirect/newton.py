"""Newton's method on a batch of extremals. Each pass tests them, proves which are minima, and corrects them."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._numerics.arrays import by_precision, constant, epsilon
from ..._numerics.driver import running
from ..._problem.model import Model
from ..._problem.results import RESULTS, RUNNING, first
from ..._problem.structure import has_hessians, has_kinks, is_affine_in_force
from .arc import DAMPING
from .ending import Change, Ending
from .ends import Start, ends, starts
from .extremals import Each, Extremals, Units
from .flow import Limits
from .lanes import Batch, dimension, in_lanes
from .march import March, applied, first_node, march

_LARGEST = 16  # States. The fields cost their square and the proof their cube, in arithmetic that BLAS cannot do.
_STEP_ERROR = 0.3  # Of `rtol`. The estimate is of an order lower than the step, so the true error is far less.
# What the last step may leave of second order, in multiples of `rtol`. Its length times the residual is left in the
# cost, and its square in the gaps, which a `solve` holds to ten tolerances.
_LEFT_IN_COST, _LEFT_IN_GAPS = 0.1, 20
_FINEST_SLOPE = 1e-8  # The least error of stationarity that a `solve` asks for.
_UNIT_DRIFT = 4  # The factor by which the units of a pass may differ from those that it finds.
_LONGEST_CHANGE = 1.25  # In the extremal's units: enough to take away all of the forcing.
_LONGEST_STRETCH = 0.25  # In log τ, which keeps an oscillation roughly in phase.
_CANCELLED = 10  # Times the damping. A step that leaves less of G is taken to leave none.
_COASTED = 0.01  # Of `rtol`: how near an unforced path must come, since no forcing will make up the rest.
# A step that is this many times its residual runs along a flat valley. If it is short enough, the damping grows by
# `_FLAT`, as the slope that `Collocation` accepts in a valley does.
_VALLEY, _FLAT = 100, 10
_MOST_PASSES = 20
_PATIENCE, _PROGRESS = 3, 0.9  # Passes in a row that may fail to cut the step times its residual by this factor.


def can_shoot(model: Model) -> bool:
    """Whether F follows from G, by equations that are smooth between the events that a step can end on."""
    if model.field.inequality is not None or model.weightless or dimension(model) > _LARGEST:
        return False
    return is_affine_in_force(model) and not has_kinks(model) and has_hessians(model)


class Shots(NamedTuple):
    """What Newton's method has made of each extremal."""

    extremals: Extremals
    result: Int[np.ndarray, " n"]
    effort: Each
    cost: Each
    change: Each  # The size of its last step.
    residual: Each  # Before that step.
    growth: Each  # The most that a Jacobi field grows on one arc.
    steps: Int[np.ndarray, " n"]  # The most that the integrator took on one arc.
    passes: Int[np.ndarray, " n"]

    @property
    def error(self) -> Each:
        return self.change * self.residual


class Shooting(NamedTuple):
    batch: Batch
    rtol: float
    steps: int  # The most that the integrator may take on one arc.
    arrives: bool = False  # Whether a free duration is found as the first arrival at the target.

    def correct(self, points: Float[np.ndarray, "k n"], extremals: Extremals, passes: int = _MOST_PASSES) -> Shots:
        with running(host=True):
            start = self.batch.call(starts, None, points)
            damping = np.full(points.shape[1], by_precision(*DAMPING))
            shots = self._pass(points, start, extremals, damping)
            least, waited = shots.error, np.zeros_like(shots.passes)
            for count in range(2, passes + 1):
                if not len(lanes := np.flatnonzero((shots.result == RUNNING) & (waited < _PATIENCE))):
                    break
                new = self._pass(*in_lanes((points, start, shots.extremals, damping), lanes))
                damping[lanes] = _next_damping(damping[lanes], new, self.rtol)
                for own, part in zip(jax.tree.leaves(shots), jax.tree.leaves(new), strict=True):
                    own[..., lanes] = part
                shots.passes[lanes] = count
                waited[lanes] = np.where(new.error < _PROGRESS * least[lanes], 0, waited[lanes] + 1)
                least[lanes] = np.minimum(least[lanes], new.error)
            return shots._replace(result=first((shots.result == RUNNING, RESULTS.stalled), default=shots.result))

    def _marched(self, points: np.ndarray, start: Start, extremals: Extremals, damping: Each) -> March:
        nodes = extremals.nodes.copy()
        nodes[0] = first_node(self.batch.family.outline, start.x0, nodes[0])
        duration = np.where(start.is_valid & start.is_priced, np.clip(extremals.duration, *start.limits), np.nan)
        limits = Limits(constant(_STEP_ERROR * self.rtol), constant(self.steps))
        arrives = self.arrives & (start.limits[0] == 0)
        return march(
            self.batch,
            limits,
            points,
            extremals._replace(nodes=nodes, duration=duration),
            damping,
            start.limits[1],
            arrives,
        )

    def _pass(self, points: np.ndarray, start: Start, extremals: Extremals, damping: Each) -> Shots:
        model, marched = self.batch.family.outline, self._marched(points, start, extremals, damping)
        extremals, end = marched.extremals, marched.arcs[-1].y[: dimension(model)]
        at_end = self.batch.call(
            ends, None, points, extremals.duration, end, extremals.multiplier, extremals.units.cost
        )
        ending = Ending(model, marched, *at_end)
        step = _Step.of(ending, start.limits)

        size = np.maximum(marched.integrals[0], np.abs(ending.cost))
        units = _renewed_units(ending, size)
        converged = step.is_last(self.rtol) & _is_resolved(marched, units, self.rtol) & (size > 0)
        moved, (effort, cost) = step.moved(start.limits)._replace(units=units), step.totals()
        is_minimum, at_limit = ending.is_minimum(step.change), step.change.at_limit
        # A residual bends the fields by about its own size, which may be all that keeps a flat valley from passing.
        converged &= is_minimum | (ending.residual < ending.damping / _FLAT)
        if (size == 0).any():
            coasts, arrives, duration = _coasting(ending, start, self.rtol)
            coasts &= size == 0
            unforced = extremals._replace(duration=duration, multiplier=0 * extremals.multiplier)
            moved = jax.tree.map(lambda a, b: np.where(coasts, a, b), unforced, moved)
            effort, cost, at_limit = np.where(coasts, 0, effort), np.where(coasts, 0, cost), at_limit & ~coasts
            converged, is_minimum = converged | (coasts & arrives), is_minimum | (coasts & (not model.has_cost))

        result = first(
            (~start.is_valid, RESULTS.invalid_problem),
            (~(marched.is_done & np.isfinite(moved.vectors()).all(axis=1)), RESULTS.non_finite),
            (~converged, RUNNING),
            (~is_minimum, RESULTS.saddle),
            (at_limit, RESULTS.duration_at_limit),
            default=RESULTS.successful,
        )
        return Shots(
            moved,
            result,
            effort,
            cost,
            step.length,
            ending.residual,
            marched.growth,
            marched.steps,
            np.ones(len(size), int),
        )


def _next_damping(damping: Each, shots: Shots, rtol: float) -> Each:
    least = by_precision(*DAMPING)
    is_level = damping * shots.change < _PROGRESS * _FLAT * least * (_LEFT_IN_GAPS * rtol) ** 0.5
    return np.where(shots.change > _VALLEY * shots.residual, np.where(is_level, _FLAT * least, least), damping)


class _Step(NamedTuple):
    """Newton's, in the extremals' units."""

    ending: Ending
    change: Change
    nodes: Float[np.ndarray, "arcs 2d n"]
    integrals: Float[np.ndarray, "1|2 n"]
    length: Each
    share: Each  # Of it that is taken.

    @classmethod
    def of(cls, ending: Ending, limits: Float[np.ndarray, "2 n"]) -> "_Step":
        marched, change = ending.marched, ending.change(limits)
        nodes, integrals = marched.changes(change.weights, change.log_duration)
        stretch = np.abs(change.log_duration)
        length = np.maximum(np.abs(np.concatenate([*nodes, change.end])).max(axis=0), stretch)
        share = np.minimum(np.minimum(_LONGEST_CHANGE / length, _LONGEST_STRETCH / stretch), 1)
        return cls(ending, change, nodes, integrals, length, share)

    def is_last(self, rtol: float) -> Bool[np.ndarray, " n"]:
        """Whether it lands within the tolerances. Along a flat valley the damping leaves a slope, and no step is short."""
        ending, change, length = self.ending, self.change, self.length
        at_end = np.maximum(np.abs(change.end).max(axis=0), np.abs(change.log_duration))
        errors = [
            length * ending.residual / _LEFT_IN_COST,
            length**2 / _LEFT_IN_GAPS,
            at_end**2,
            ending.breach(change),
            ending.damping * length * min(rtol / _FINEST_SLOPE, 1),
        ]
        return np.max(errors, axis=0) <= rtol

    def totals(self) -> tuple[Each, Each]:
        """The effort and the cost, after it."""
        effort = self.ending.marched.integrals[0] + self.share * self.integrals[0]
        return effort, self.ending.cost + self.share * (self.integrals.sum(axis=0) + self.ending.gain(self.change))

    def moved(self, limits: Float[np.ndarray, "2 n"]) -> Extremals:
        old, change, share = self.ending.marched.extremals, self.change, self.share
        d, nodes = len(old.units.states), old.nodes + share * self.nodes * old.units.pairs
        before, after = (np.abs(own[:, d:] * old.units.states).max(axis=(0, 1)) for own in (old.nodes, nodes))
        is_forced = ~(after < _CANCELLED * self.ending.damping * before)
        nodes[:, d:] *= is_forced
        multiplier = old.multiplier + share * change.multiplier * old.units.cost / self.ending.constraint_unit
        duration = np.clip(old.duration * np.exp(share * change.log_duration), *limits)
        return Extremals(nodes, is_forced * multiplier, duration, old.units)


def _largest(marched: March) -> Float[np.ndarray, "2d n"]:
    return np.max([arc.largest[: len(marched.end)] for arc in marched.arcs], axis=0)


def _renewed_units(ending: Ending, size: Each) -> Units:
    marched, d = ending.marched, len(ending.hessian)
    units = marched.extremals.units
    fields = np.max([arc.largest_fields[: 2 * d] for arc in marched.arcs], axis=0)
    if (choices := ending.model.choices) is not None:  # Only the end may put a price on a free value.
        by_end = np.abs(ending.hessian).max(axis=1) * fields[:d] / units.states * units.pairs[d:]
        fields[d:][choices.rows] = np.maximum(fields[d:], by_end)[choices.rows]
    return units.renewed(size, _largest(marched), fields)


def _is_resolved(marched: March, units: Units, rtol: float) -> Bool[np.ndarray, " n"]:
    """Whether the errors were measured in about the right `units`, and those are above the rounding of the path."""
    used = marched.extremals.units.pairs
    return np.all((used <= _UNIT_DRIFT * units.pairs) & (epsilon() * _largest(marched) <= rtol * used), axis=0)


def _coasting(ending: Ending, start: Start, rtol: float) -> tuple[np.ndarray, np.ndarray, Each]:
    """Whether a path with no forcing and no cost meets its conditions; whether its τ is near enough; and the best τ."""
    marched, d = ending.marched, len(ending.hessian)
    values, rates = (np.where(ending.is_active, own, 0) for own in (ending.constraints, ending.constraint_rates))
    stretch = np.nan_to_num(-np.sum(values * rates, axis=0) / np.sum(rates**2, axis=0), posinf=0, neginf=0)
    stretch = np.clip(stretch, *np.log(start.limits / marched.extremals.duration))
    stretch = np.clip(stretch, -_LONGEST_STRETCH, _LONGEST_STRETCH)
    travel = np.abs(marched.arcs[-1].y[:d] - marched.extremals.nodes[0, :d]) / marched.extremals.units.states
    allowed = _COASTED * rtol * applied(np.abs(ending.normals), travel)
    meets = np.all(np.abs(values + stretch * rates) <= allowed, axis=0) & ~ending.transversality.any(axis=0)
    return meets, stretch**2 <= _COASTED * rtol, marched.extremals.duration * np.exp(stretch)
