"""Newton's method on a batch of extremals. Each pass tests them, proves which are minima, and corrects them."""

from typing import Any, NamedTuple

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
_LAST_CHANGE = 0.1  # Of the root of `rtol`. What is left after so small a step of Newton's is well inside `rtol`.
_UNIT_DRIFT = 4  # The factor by which the units of a pass may differ from those that it finds.
_LONGEST_CHANGE = 1.25  # In the extremal's units: enough to take away all of the forcing.
_LONGEST_STRETCH = 0.25  # In log τ, which keeps an oscillation roughly in phase.
_CANCELLED = 10  # Times the damping. A step that leaves less of G is taken to leave none.
_COASTED = 0.01  # Of `rtol`: how near an unforced path must come, since no forcing will make up the rest.
_MOST_PASSES = 30
_PATIENCE, _PROGRESS = 5, 0.9  # Passes in a row that may fail to shrink the step by this factor.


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
    growth: Each  # The most that a Jacobi field grows on one arc.
    steps: Int[np.ndarray, " n"]  # The most that the integrator took on one arc.
    passes: Int[np.ndarray, " n"]


class Shooting(NamedTuple):
    batch: Batch
    rtol: float
    steps: int  # The most that the integrator may take on one arc.
    arrives: bool = False  # Whether a free duration is found as the first arrival at the target.

    def correct(self, points: Float[np.ndarray, "k n"], extremals: Extremals) -> Shots:
        with running(host=True):
            start = self.batch.call(starts, None, points)
            shots = self._pass(points, start, extremals)
            least, waited = shots.change.copy(), np.zeros_like(shots.passes)
            for count in range(2, _MOST_PASSES + 1):
                if not len(lanes := np.flatnonzero((shots.result == RUNNING) & (waited < _PATIENCE))):
                    break
                new = self._pass(*in_lanes((points, start, shots.extremals), lanes))
                for own, part in zip(jax.tree.leaves(shots), jax.tree.leaves(new), strict=True):
                    own[..., lanes] = part
                shots.passes[lanes] = count
                waited[lanes] = np.where(new.change < _PROGRESS * least[lanes], 0, waited[lanes] + 1)
                least[lanes] = np.minimum(least[lanes], new.change)
            return shots._replace(result=first((shots.result == RUNNING, RESULTS.stalled), default=shots.result))

    def _marched(self, points: np.ndarray, start: Start, extremals: Extremals) -> March:
        nodes = extremals.nodes.copy()
        nodes[0] = first_node(self.batch.family.outline, start.x0, nodes[0])
        duration = np.where(start.is_valid & start.is_priced, np.clip(extremals.duration, *start.limits), np.nan)
        limits = Limits(constant(_STEP_ERROR * self.rtol), constant(self.steps))
        arrives = self.arrives & (start.limits[0] == 0)
        return march(
            self.batch, limits, points, extremals._replace(nodes=nodes, duration=duration), start.limits[1], arrives
        )

    def _pass(self, points: np.ndarray, start: Start, extremals: Extremals) -> Shots:
        model, marched = self.batch.family.outline, self._marched(points, start, extremals)
        extremals, last, d = marched.extremals, marched.arcs[-1], dimension(model)
        at_end = extremals.duration, last.y[:d], extremals.multiplier, extremals.units.cost
        values, slopes = self.batch.call(ends, None, points, *at_end)
        ending = Ending(model, marched, values, slopes)
        change = ending.change(start.limits)

        # Newton's step, and the effort and the cost after it.
        nodes, integrals = marched.changes(change.weights)
        stretch = change.log_duration
        for i, arc in enumerate(marched.arcs[:-1], 1):  # The nodes keep their fractions of τ.
            nodes[i] += stretch * arc.t * arc.rates[: 2 * d] / extremals.units.pairs
        integrals += stretch * extremals.duration * last.rates[2 * d :]
        by_end = applied(slopes.cost[:d], change.end[:d] * extremals.units.states) + stretch * slopes.cost[d]
        length = np.maximum(np.abs(np.concatenate([*nodes, change.end])).max(axis=0), np.abs(stretch))
        effort, cost = marched.integrals[0], marched.integrals.sum(axis=0) + values.cost
        size = np.maximum(effort, np.abs(cost))

        # It ends after a short step. Along a flat valley none is short, and it ends where the residuals are small.
        residual, last_change = ending.residual, _LAST_CHANGE * self.rtol**0.5
        is_short = (np.maximum(length, residual) <= last_change) & (ending.breach(change) <= self.rtol)
        is_stationary = np.where(change.at_limit, np.abs(stretch), np.abs(ending.slope)) <= self.rtol
        is_met = (residual <= self.rtol) & is_stationary
        share = np.minimum(np.minimum(_LONGEST_CHANGE / length, _LONGEST_STRETCH / np.abs(stretch)), 1)
        share = np.where(is_met & ~is_short, 0, share)
        units = _renewed_units(ending, size)
        converged = (is_short | is_met) & _is_resolved(marched, units, self.rtol) & (size > 0)
        moved = _moved(extremals, ending, change, nodes, share, start.limits)._replace(units=units)
        effort, cost = effort + share * integrals[0], cost + share * (integrals.sum(axis=0) + by_end)

        is_minimum, at_limit = ending.is_minimum(change), change.at_limit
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
        growth = np.max([np.abs(triangle[:, :d]).max(axis=(0, 1)) for triangle in marched.triangles], axis=0)
        steps = np.max([arc.steps for arc in marched.arcs], axis=0)
        return Shots(moved, result, effort, cost, length, growth, steps, np.ones_like(steps))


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


def _moved(old: Extremals, ending: Ending, change: Change, nodes: np.ndarray, share: Each, limits: Any) -> Extremals:
    d = len(old.units.states)
    nodes = old.nodes + share * nodes * old.units.pairs
    before, after = (np.abs(own[:, d:] * old.units.states).max(axis=(0, 1)) for own in (old.nodes, nodes))
    is_forced = ~(after < _CANCELLED * by_precision(*DAMPING) * before)
    nodes[:, d:] *= is_forced
    multiplier = old.multiplier + share * change.multiplier * old.units.cost / ending.constraint_unit
    duration = np.clip(old.duration * np.exp(share * change.log_duration), *limits)
    return Extremals(nodes, is_forced * multiplier, duration, old.units)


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
    return meets, np.abs(stretch) <= _LAST_CHANGE * rtol**0.5, marched.extremals.duration * np.exp(stretch)
