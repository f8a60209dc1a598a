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
from .ends import Start, ends, starts
from .extremals import Extremals, Units
from .flow import Limits
from .lanes import Batch, Each, dimension, in_lanes
from .march import March, first_node, march
from .step import Step

_LARGEST = 16  # States. The fields cost their square and the proof their cube, in arithmetic that BLAS cannot do.
_STEP_ERROR = 0.3  # Of `rtol`. The estimate is of an order lower than the step, so the true error is far less.
_LONG = 100  # Steps, over which that holds.
_UNIT_DRIFT = 4  # The factor by which the units of a pass may differ from those that it finds.
_MOST_PASSES = 20
_PATIENCE, _PROGRESS = 3, 0.9  # Passes in a row that may fail to cut the error by this factor.


def can_shoot(model: Model) -> bool:
    """Whether F follows from G, by equations that are smooth between the events that a step can end on."""
    if model.field.inequality is not None or model.weightless or dimension(model) > _LARGEST:
        return False
    return is_affine_in_force(model) and not has_kinks(model) and has_hessians(model)


class Shots(NamedTuple):
    """What Newton's method has made of each extremal."""

    extremals: Extremals
    result: Int[Any, " n"]
    effort: Each
    cost: Each
    error: Each  # The length of the last step, times the residual before it.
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
                least[lanes[~damping.is_slight(new.damping)]] = np.inf  # On the way off a saddle, the error grows.
                waited[lanes] = np.where(new.error < _PROGRESS * least[lanes], 0, waited[lanes] + 1)
                least[lanes] = np.minimum(least[lanes], new.error)
            return shots._replace(result=first((shots.result == RUNNING, RESULTS.stalled), default=shots.result))

    def _integrated(self, points: np.ndarray, start: Start, extremals: Extremals, damped: Each) -> Ending:
        model, nodes = self.batch.family.outline, extremals.nodes.copy()
        nodes[0] = first_node(model, start.x0, nodes[0])
        duration = np.where(start.is_valid & start.is_priced, np.clip(extremals.duration, *start.limits), np.nan)
        extremals = extremals._replace(nodes=nodes, duration=duration)
        limits = Limits(constant(self.tolerance), constant(self.steps))
        arrives = self.arrives & (start.limits[0] == 0)
        marched = march(self.batch, limits, points, extremals, damped, start.limits[1], arrives)

        extremals, end = marched.extremals, marched.arcs[-1].y[: dimension(model)]
        at_end = extremals.duration, end, extremals.multiplier, extremals.units.cost
        return Ending(model, marched, start.limits, *self.batch.call(ends, None, points, *at_end))

    def _pass(self, points: np.ndarray, start: Start, extremals: Extremals, damped: Each) -> Shots:
        ending = self._integrated(points, start, extremals, damped)
        marched, step, units = ending.marched, Step.of(ending), ending.renewed_units()
        is_minimum, is_last = ending.is_minimum(step.change), step.is_last(self.rtol)

        # A step towards a saddle is not taken, but worked out again with more damping.
        needs_more = ~is_minimum & ~(is_last & damping.is_slight(damped))
        step = step._replace(share=np.where(needs_more & damping.can_rise(damped), 0, step.share))
        moved, (effort, cost), at_limit = step.extremals()._replace(units=units), step.totals(), step.change.at_limit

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

        result = first(
            (~start.is_valid, RESULTS.invalid_problem),
            (~(marched.is_done & np.isfinite(moved.vectors()).all(axis=1)), RESULTS.non_finite),
            (~converged, RUNNING),
            (~is_minimum, RESULTS.saddle),
            (at_limit, RESULTS.duration_at_limit),
            default=RESULTS.successful,
        )
        error, damped = (
            step.length * ending.residual,
            damping.following(damped, needs_more, step.length, ending.residual),
        )
        return Shots(moved, result, effort, cost, error, damped, marched.growth, marched.steps, np.ones(len(cost), int))


def _is_resolved(marched: March, units: Units, rtol: float) -> Bool[np.ndarray, " n"]:
    """Whether the errors were measured in about the right `units`, and those are above the rounding of the path."""
    used = marched.extremals.units.pairs
    return np.all((used <= _UNIT_DRIFT * units.pairs) & (epsilon() * marched.largest <= rtol * used), axis=0)
