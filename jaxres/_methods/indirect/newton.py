"""Newton's method on a batch of extremals. Each pass tests them, proves which are minima, and corrects them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._numerics.arrays import constant, epsilon
from ..._numerics.driver import running
from ..._problem.model import Model
from ..._problem.results import RESULTS, RUNNING, first
from ..._problem.structure import has_hessians, has_kinks, is_affine_in_force
from . import damping
from .coasting import Coasting
from .ending import Ending
from .ends import Start, constraints, ends, starts
from .extremals import Extremals, Units
from .flow import Limits
from .lanes import Batch, Each, dimension, has_junctions, in_lanes, limits_at_end
from .march import March, first_node, march
from .passage import force_at
from .step import Step
from .structure import amended, judged, tidied

_LARGEST = 16  # States. The fields cost their square and the proof their cube, in arithmetic that BLAS cannot do.
_STEP_ERROR = 0.3  # Of `rtol`. The estimate is of an order lower than the step, so the true error is far less.
_LONG = 100  # Steps, over which that holds.
_UNIT_DRIFT = 4  # The factor by which the units of a pass may differ from those that it finds.
_MOST_INPUTS = 6  # Where Newton's method finds F, whose matrix is written out entry by entry.
_MOST_PASSES = 20
_PATIENCE, _PROGRESS = 3, 0.9  # Passes in a row that may fail to cut the error by this factor.


def can_shoot(model: Model) -> bool:
    """Whether F follows from G, by equations that are smooth between the junctions and the events of the steps."""
    if dimension(model) > _LARGEST or has_kinks(model) or not has_hessians(model):
        return False
    if model.weightless:
        return is_affine_in_force(model) and model.bounds is not None and model.field.inequality is None
    if model.field.state_limits.any() and (model.breaks or model.terminal.at_start):  # type: ignore[union-attr]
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
    steps: Int[np.ndarray, " n"]  # The most that the integrator took on one arc.
    passes: Int[np.ndarray, " n"]


class Shooting(NamedTuple):
    batch: Batch
    rtol: float
    steps: int  # The most that the integrator may take on one arc.
    arrives: bool = False  # Whether a free duration is found as the first arrival at the target.
    length: int = 1  # About how many steps a whole path takes.

    @property
    def tolerance(self) -> float:
        """On the error of one step. Those of a long path add up."""
        return _STEP_ERROR * self.rtol * min(_LONG / self.length, 1)

    def correct(self, points: Float[np.ndarray, "k n"], extremals: Extremals, passes: int = _MOST_PASSES) -> Shots:
        with running(host=True):
            start = self.batch.call(starts, None, points)
            shots = self._pass(points, start, extremals, np.full(points.shape[1], damping.least()))
            least, waited = shots.error.copy(), np.zeros_like(shots.passes)
            for count in range(2, passes + 1):
                if not len(lanes := np.flatnonzero((shots.result == RUNNING) & (waited < _PATIENCE))):
                    break
                new = self._pass(*in_lanes((points, start, shots.extremals, shots.damping), lanes))
                for own, part in zip(jax.tree.leaves(shots), jax.tree.leaves(new), strict=True):
                    own[..., lanes] = part
                shots.passes[lanes] = count
                # On the way off a saddle the error grows, and with new junctions it starts afresh.
                least[lanes[~damping.is_slight(new.damping) | np.isinf(new.error)]] = np.inf
                waited[lanes] = np.where(new.error <= _PROGRESS * least[lanes], 0, waited[lanes] + 1)
                least[lanes] = np.minimum(least[lanes], new.error)
            return shots._replace(result=first((shots.result == RUNNING, RESULTS.stalled), default=shots.result))

    def _integrated(self, points: np.ndarray, start: Start, extremals: Extremals, damped: Each) -> Ending:
        model, extremals = self.batch.family.outline, tidied(extremals, self.batch.family.orders)
        nodes, multiplier, last_mode = (
            extremals.nodes.copy(),
            extremals.multiplier.copy(),
            extremals.junctions.modes[-1],
        )
        ridden = _ridden_to_the_end(model, last_mode)
        multiplier[ridden] = 0
        nodes[0] = first_node(model, start.x0, nodes[0])
        duration = np.where(start.is_valid & start.is_priced, np.clip(extremals.duration, *start.limits), np.nan)
        extremals = extremals._replace(nodes=nodes, multiplier=multiplier, duration=duration)
        limits = Limits(constant(self.tolerance), constant(self.steps))
        arrives = self.arrives & (start.limits[0] == 0)
        marched = march(self.batch, limits, points, extremals, damped, start.limits[1], arrives)

        extremals, end, force = marched.extremals, marched.arcs[-1].y[: 2 * dimension(model)], None
        if model.free and not model.weightless and (model.field.inequality is not None or not model.field.is_affine):
            force = force_at(self.batch, points, extremals.duration, end, last_mode)
        at_end = extremals.duration, end[: dimension(model)], extremals.multiplier, extremals.units.cost, force
        values, slopes = self.batch.call(ends, None, points, *at_end)
        values = values._replace(constraints=np.where(ridden, -1, values.constraints))
        return Ending(model, marched, start.limits, values, slopes)

    def _pass(self, points: np.ndarray, start: Start, extremals: Extremals, damped: Each) -> Shots:
        ending = self._integrated(points, start, extremals, damped)
        marched, step, units = ending.marched, Step.of(ending), ending.renewed_units()
        is_minimum, is_last = ending.is_minimum(step.change), step.is_last(self.rtol)

        # A step towards a saddle is not taken, but worked out again with more damping.
        needs_more = ~is_minimum & ~(is_last & damping.is_slight(damped))
        step = step._replace(share=np.where(needs_more & damping.can_rise(damped), 0, step.share))
        moved = step.extremals(is_last & is_minimum, self.rtol)._replace(units=units)
        (effort, cost), at_limit = step.totals(), step.change.at_limit

        converged = is_last & damping.is_slight(damped) & _is_resolved(marched, units, self.rtol) & (ending.size > 0)
        # A residual bends the fields by about its own size, which may be all that keeps a flat valley from passing.
        converged &= is_minimum | (ending.residual < damping.least() / damping.FLAT)

        if (ending.size == 0).any():
            coasting = Coasting.of(ending, self.rtol)
            coasts = coasting.meets & (ending.size == 0)
            moved = jax.tree.map(lambda own, other: np.where(coasts, own, other), coasting.extremals, moved)
            effort, cost = np.where(coasts, 0, [effort, cost])
            converged, at_limit = converged | (coasts & coasting.is_last), at_limit & ~coasts
            is_minimum |= coasts & (not ending.model.has_cost)

        is_finite = marched.is_done & np.isfinite(moved.vectors()).all(axis=1)
        error = step.length * ending.residual
        following = damping.following(damped, needs_more, step.length, ending.residual)

        if has_junctions(family := self.batch.family):
            verdict = judged(marched, moved, family.orders, np.where(ending.size > 0, step.length, 0), self.rtol)
            moved = amended(moved, family.orders, verdict)
            converged &= verdict.is_right
            error, following = np.where(verdict.changes, np.inf, error), np.where(verdict.changes, damped, following)

        result = first(
            (~start.is_valid, RESULTS.invalid_problem),
            (~is_finite, RESULTS.non_finite),
            (~converged, RUNNING),
            (~is_minimum, RESULTS.saddle),
            (at_limit, RESULTS.duration_at_limit),
            default=RESULTS.successful,
        )
        passes = np.ones(len(cost), int)
        return Shots(moved, result, effort, cost, error, following, marched.growth, marched.steps, passes)


def _ridden_to_the_end(model: Model, mode: Bool[np.ndarray, "flags n"]) -> Bool[np.ndarray, "m n"]:
    """The constraints at the end that only repeat a limit on which the path arrives. η(τ) is their multiplier."""
    ridden = np.zeros((constraints(model), mode.shape[1]), bool)
    if model.field.inequality is not None:
        ridden[limits_at_end(model)] = mode
    return ridden


def _is_resolved(marched: March, units: Units, rtol: float) -> Bool[np.ndarray, " n"]:
    """Whether the errors were measured in about the right `units`, and those are above the rounding of the path."""
    used = marched.extremals.units.pairs
    return np.all((used <= _UNIT_DRIFT * units.pairs) & (epsilon() * marched.largest <= rtol * used), axis=0)
