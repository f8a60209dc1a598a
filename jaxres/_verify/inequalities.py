"""The conditions on inequalities: each holds, its multiplier is not negative, and that acts only where it is tight."""

import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import Scalar, ratio, relative
from .._numerics.driver import xp
from .._problem.model import Excess
from .candidate import Candidate
from .lobatto import product
from .nodes import Windows, each
from .terminus import Terminus

_FRACTIONS = np.linspace(0, 1, 24)  # Of each segment, at which the path inequality is read;
_GRID = (4, 1024), (32, 1024)  # and blocks of even times beside those, the more if it reads t.


def path_excess(candidate: Candidate, times: Array, states: Array, forces: Array) -> tuple[Excess, Array]:
    """g with its derivatives; and its unit, which is how far it moves as x and F each move by their own size.

    An entry that is switched off is met, and moves with nothing.
    """
    found = candidate.model.excess(times, states, forces)
    off = found.value == -np.inf
    found = Excess(xp.where(off, 0, found.value), *(xp.where(off[..., None], 0, part) for part in found[1:]))
    by_force = xp.abs(found.by_force).sum(axis=-1) * xp.abs(candidate.segments.forces).max()
    return found, candidate.units(found.by_state) + by_force


def excess_at_nodes(candidate: Candidate, windows: Windows) -> tuple[Excess, Array]:
    """A map is read only at the start of each step."""
    states = xp.broadcast_to(windows.states[:, :1], windows.states.shape) if candidate.model.is_map else windows.states
    return path_excess(candidate, windows.times, states, windows.forces)


def _path_violation(candidate: Candidate) -> Scalar:
    model, claims = candidate.model, candidate.claims
    assert model.field.inequality is not None

    def worst(times: Array, model_times: Array) -> Scalar:
        found, units = path_excess(candidate, model_times, candidate.states(times), claims.at("forcing", times))
        return relative(xp.maximum(found.value, 0), units).max()

    if model.is_map:
        return worst(candidate.mesh[:-1], candidate.mesh[:-1])
    shape = _GRID[model.field.inequality.reads_time]
    grid = candidate.duration * ((np.arange(np.prod(shape)) + 0.5) / np.prod(shape)).reshape(shape)
    evenly = each(worst, grid, candidate.beside_jumps(grid, grid))
    return xp.maximum(worst(*candidate.times(candidate.mesh, _FRACTIONS)), evenly.max())


def _along_path(candidate: Candidate, windows: Windows) -> tuple[Scalar, Scalar]:
    """The cost that the negative part of μ could save, and ∫μ·g.

    μ is a measure. A polynomial that stands for a point mass rings, so it is judged by its integrals against the
    Bernstein polynomials of each segment, which are positive.
    """
    assert windows.densities is not None
    found, units = excess_at_nodes(candidate, windows)
    masses = windows.widths[:, None, None] * windows.densities
    negative = xp.maximum(-product(windows.rule.bumps, masses), 0) * units.max(axis=1, keepdims=True)
    return negative.sum(), xp.abs(product(windows.rule.weights[None], masses * found.value)).sum()


def active_rows(candidate: Candidate, end: Terminus) -> Bool[Array, " m"]:
    """The terminal rows that a variation must keep to: the equalities, and the active inequalities."""
    model, scaled_multiplier = candidate.model, ratio(candidate.multiplier * candidate.end_units(end), candidate.size)
    slack = -ratio(end.value, candidate.end_units(end))
    is_inequality = np.arange(model.constraints) < model.inequalities.stop
    return model.equalities | is_inequality & (scaled_multiplier > xp.abs(slack))


def inequality_residuals(candidate: Candidate, end: Terminus, arrival: Float[Array, " m"]) -> dict[str, Scalar]:
    """`arrival` is the terminal rows at the end of a replay that never restarts."""
    rows = candidate.model.inequalities
    values, units, multiplier = end.value[rows], candidate.end_units(end)[rows], candidate.multiplier[rows]
    violation = relative(xp.maximum(xp.maximum(values, arrival[rows]), 0), units).max()
    negative, slack = (xp.maximum(-multiplier, 0) * units).sum(), xp.abs(multiplier * values).sum()
    if candidate.segments.densities is not None:
        more = _along_path(candidate, candidate.segments)
        violation = xp.maximum(violation, _path_violation(candidate))
        negative, slack = negative + more[0], slack + more[1]
    return {
        "feasibility": violation,
        "sign": relative(negative, candidate.size),
        "complementarity": relative(slack, candidate.size),
    }
