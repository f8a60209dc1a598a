"""Which windows are too wide for the check to be trusted, and their splitting.

Where the check and the solution agree, two different methods agree, and that window needs no more nodes. What both
could miss, a narrow feature in t, is looked for on a dense grid that owes nothing to either.
"""

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.arrays import ratio
from .._numerics.driver import in_blocks, kernel, on_host, xp
from .._problem.model import Model
from .flow import Flow
from .lobatto import NODES, WEIGHTS, product, tail
from .nodes import each
from .waveforms import Combinations

# Blocks of times at which the field is read. A pulse of width τ/20,000 holds at least one.
_GRID = 32, 1024
_SHARE = 0.1  # The part of a tolerance that the check's own error may take up.
_NEGLIGIBLE = 0.01  # A disagreement is the solution's own fault if the check's error is below this part of it.
_TANGENT_TAIL = 3e-3  # Reached when ε turns or grows by about 3.5 radians or e-folds, with an error of 1e-5.
_FAR = 100  # A window whose error is this many times too large is split in four, not two.


@kernel
def _rates(model: Model, times: Array, states: Array, forces: Array) -> Array:
    return jax.vmap(model.field)(times, states, forces)


def unseen(flow: Flow) -> Float[Array, " w"]:
    """How far the state could be moved, in each window, by a dependence on t that the nodes do not show."""
    candidate, windows = flow.candidate, flow.windows
    if candidate.model.is_map or not candidate.model.field.reads_time:
        return xp.zeros_like(windows.widths)
    edges, widths, count = windows.edges, windows.widths, _GRID[0] * _GRID[1]
    states, forces = windows.states[:, 2], windows.forces[:, 2]  # Held still; off centre, where symmetry may give zero.

    def rates(times: Array, k: Array | np.ndarray) -> Array:
        return in_blocks(_rates, _GRID[1], candidate.model, times, states[k], forces[k]) / candidate.scale

    at_nodes = rates(windows.times.ravel(), np.repeat(np.arange(len(widths)), len(NODES))).reshape(windows.states.shape)
    coefficients = product(np.linalg.inv(np.vander(2 * NODES - 1)), at_nodes)

    def misfits(times: Array) -> Array:
        k = xp.searchsorted(edges[1:-1], times)
        times = xp.clip(times, windows.times[k, 0], windows.times[k, -1]) if candidate.model.breaks else times
        s, fitted = (2 * ratio(times - edges[k], widths[k]) - 1)[:, None], coefficients[k, 0]
        for j in range(1, len(NODES)):
            fitted = fitted * s + coefficients[k, j]
        return xp.abs(rates(times, k) - fitted).max(axis=1) * xp.minimum(widths[k], candidate.duration / count)

    grid = candidate.duration * ((np.arange(count) + 0.5) / count)
    totals = xp.concatenate([xp.zeros(1), xp.cumsum(each(misfits, grid.reshape(_GRID)).ravel())])
    missed = xp.diff(totals[xp.searchsorted(grid, edges, side="right")])
    return xp.where(missed <= _SHARE * candidate.cost_tolerance, 0, missed)


def _attributable(gaps: Float[Array, " w"], errors: Float[Array, " w"], tolerance: float) -> Float[Array, " w"]:
    """The part of the `gaps` that the check's `errors` may explain, in units of what each window is allowed."""
    allowed = _SHARE * tolerance
    explained = xp.where(errors > _NEGLIGIBLE * gaps, xp.clip(gaps, 0, errors), 0)
    return xp.where(explained.sum() > 2 * allowed, explained * xp.count_nonzero(explained) / allowed, 0)


def pieces(flow: Flow, missed: Float[Array, " w"]) -> Int[Array, " w"]:
    """Into how many each window should be split."""
    candidate, windows, d, own = flow.candidate, flow.windows, flow.d, flow.candidate.model.size
    if candidate.model.is_map:
        return xp.ones(len(missed), int)
    # The method's first node is not tied to the window's start, and their difference is an estimate of the error too.
    gaps = xp.abs(flow.gaps).max(axis=2)
    errors = tail(flow.points[..., :d] + flow.gaps, 2) + gaps[:, 0]
    state = _attributable(gaps[:, -1] - flow.rounding.max(axis=1), errors, candidate.cost_tolerance)

    claimed = windows.costates * candidate.scale
    jumps = 0 if windows.jumps is None else xp.pad(windows.jumps[:-1], ((1, 0), (0, 0))) * candidate.scale
    claimed, starts = (ratio(values, xp.abs(claimed).max()) for values in (claimed, claimed[:-1] - jumps))
    costates = flow.costates(claimed[1:])
    start_errors = xp.abs(costates[:, -1] - claimed[1:]).max(axis=1)
    gaps = xp.abs(costates[:, 0] - starts)[:, :own].max(axis=1)
    tolerance = _SHARE * candidate.shape_tolerance  # Tighter, since errors in G grow.
    slopes = ratio(xp.abs(costates[:, -1] - costates[:, 0]).max(axis=1), windows.widths)
    rounding = candidate.blur(windows.edges[1:]) * slopes
    adjoint = _attributable(gaps - rounding, tail(costates, 2) + start_errors, tolerance)
    layers = xp.maximum(tail(costates, 1), start_errors) / (candidate.shape_tolerance / 2)

    shares = (windows.forces**2).sum(axis=-1, keepdims=True) * windows.widths[:, None, None] / candidate.unit**2
    errors = tail(shares, 2)
    gap = xp.abs((shares[..., 0] * WEIGHTS[None]).sum() - 2 * candidate.effort / candidate.unit**2)
    effort = _attributable(gap * ratio(errors, errors.sum()), errors, candidate.cost_tolerance)
    if candidate.model.field.cost is not None:
        errors = tail(flow.rates[..., -1:], 2) * windows.widths
        effort = xp.maximum(effort, _attributable(errors, errors, candidate.cost_tolerance))
    if isinstance(flow.waveform, Combinations):  # The quadrature's error goes as the square of what the nodes miss.
        errors = tail(flow.waveform.shapes, 2) ** 2 * windows.widths
        effort = xp.maximum(effort, _attributable(errors, errors, candidate.cost_tolerance))

    # What is left of a displacement after one window has no stiff part, which need not be followed.
    generic = xp.broadcast_to((np.cos(np.arange(d)) * (np.arange(d) < own))[:, None], (len(errors), d, 1))
    tangents = flow.tangents(flow.tangents(generic)[:, -1])[..., :own, 0]
    tangent = tail(tangents, 1) / xp.maximum(xp.abs(tangents).max(axis=(1, 2)), 1) / _TANGENT_TAIL

    in_time = missed / (_SHARE * candidate.cost_tolerance)
    excess = xp.stack([state, adjoint, layers, effort, tangent, in_time]).max(axis=0)
    finite_samples = flow.finite & xp.isfinite(claimed).all() & xp.isfinite(gap)
    # With finite samples, what is not finite is an iteration that needs a shorter window.
    wanted = xp.where(xp.isnan(excess), 1 + finite_samples, 1 + (excess > 1) + 2 * (excess > _FAR))
    if flow.switches is not None:
        wanted = xp.where(flow.switches.coarse, 4, wanted)
    return xp.where(windows.widths > 0, wanted, 0)


def split(edges: Float[Array, " w+1"], counts: Int[Array, " w"], most: int) -> Float[Array, " n+1"]:
    """Splits each window evenly, the earliest first, into at most `most` in all. Under a trace, pads to that many."""
    kept = xp.minimum(counts, 1)
    totals = xp.cumsum(kept) + xp.minimum(xp.cumsum(counts - kept), most - kept.sum())
    before = xp.concatenate([xp.zeros(1, totals.dtype), totals])
    new = np.arange((totals[-1] if on_host() else most) + 1)
    k = xp.minimum(xp.searchsorted(totals, new, side="right"), len(counts) - 1)
    inside = edges[k] + (edges[k + 1] - edges[k]) * ratio(new - before[k], totals[k] - before[k])
    return xp.where(new < totals[-1], inside, edges[-1])
