"""Takes a step that mostly shifts the path in time by moving the mesh, and the path with it.

The time of a barrier crossing, or the phase of a long oscillation, is an almost flat direction. Added to the states, a
shift by more than a small part of the path's own timescale breaks the dynamics. Made on the mesh, it is the same step
to first order, and leaves them all but intact however long it is.
"""

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar, by_precision, constant, ratio
from ..._numerics.driver import linear_solve, xp
from ..._numerics.mesh import combine
from ..._problem.model import Model
from .point import Point
from .radau import NODES, STAGES
from .riccati import Unknowns
from .scaling import Units, own_rows

_PIECES = 16  # The shift is linear on each of this many parts of the duration.
_STIFFNESS = 1e-6, 1e-4  # Of the shift, in float64 and float32, which decides it where the path rests.
_UNEXPLAINED = 0.2  # The share of a step's square that a shift may leave.
_SHORTEST = 1e-3  # A shorter step is taken as it is, so that Newton's method converges on one mesh.
_SQUEEZE = 0.5  # The most by which a step narrows a segment.
_SLOPES = (
    np.arange(STAGES)
    * np.vander(NODES, increasing=True)
    / NODES[:, None]
    @ np.linalg.inv(np.vander(NODES, increasing=True))
)
_BENDS = np.diff(np.eye(_PIECES + 1)[:, 1:-1], axis=0)


def split(model: Model, point: Point, step: Unknowns, units: Units) -> tuple[Float[Array, " n+1"], Unknowns]:
    """A move of the edges, and what is left of `step` after it."""
    edges, scale = point.edges, units.state[None, None]
    widths = xp.diff(edges)[:, None, None]
    velocity, move = point.duration * own_rows(model, point.local.rate) / scale, step.states / scale
    hats = xp.maximum(1 - xp.abs(_PIECES * edges[:, None] - constant(np.arange(1, _PIECES))[None]), 0)
    at_nodes = hats[:-1, None] + constant(NODES)[None, :, None] * xp.diff(hats, axis=0)[:, None]
    basis = at_nodes.reshape(-1, _PIECES - 1)
    speed, along = ((point.weights * velocity * part).sum(axis=2).reshape(-1, 1) for part in (velocity, move))
    matrix = basis.T @ (speed * basis) + by_precision(*_STIFFNESS) * speed.sum() * constant(_BENDS.T @ _BENDS)
    shift = -linear_solve(matrix, basis.T @ along)[:, 0]
    left = (point.weights * (move + velocity * (at_nodes @ shift[None, :, None])) ** 2).sum()
    slides = (left < _UNEXPLAINED * (point.weights * move**2).sum()) & (xp.abs(move).max() > _SHORTEST)
    shift = xp.where(slides, shift, 0)
    local = at_nodes @ shift[None, :, None]
    force, costates = (ratio(combine(_SLOPES, part), widths) * local for part in point.unknowns[1:3])
    states = step.states + point.duration * own_rows(model, point.local.rate) * local
    return hats @ shift, Unknowns(states, step.force + force, step.costates + costates, step.multiplier)


def longest(edges: Float[Array, " n+1"], slide: Float[Array, " n+1"]) -> Scalar:
    return _SQUEEZE / xp.maximum(xp.max(-ratio(xp.diff(slide), xp.diff(edges))), _SQUEEZE)
