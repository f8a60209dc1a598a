"""Takes a step that mostly shifts the path in time by moving the mesh, and the path with it.

The time of a barrier crossing, or the phase of a long oscillation, is an almost flat direction. Added to the states, a
shift by more than a small part of the path's own timescale breaks the dynamics. Made on the mesh, it is the same step
to first order, and leaves them all but intact however long it is.
"""

import numpy as np

from ..._numerics.arrays import Scalar, by_precision, constant, ratio
from ..._numerics.driver import solve_stack, xp
from ..._numerics.mesh import Edges, combine
from ..._problem.model import Model
from .radau import DERIVATIVE, NODES, STAGES, edge_states, exact, node_weights
from .scaling import Units
from .transcription import Point, Step, start_of

_PIECES = 16  # The shift is linear on each of this many parts of the duration.
_STIFFNESS = 1e-6, 1e-4  # Of the shift, in float64 and float32, which decides it where the path rests.
_UNEXPLAINED = 0.2  # The share of a step's square that a shift may leave.
# A shorter step is taken as it is, so that Newton's method converges on one mesh. That halves the work of
# test_a_barrier_on_a_very_long_horizon.
_SHORTEST = 1e-3
# The most by which a step narrows a segment. With no limit, test_a_robust_ring_up_from_a_chirp takes a fifth more work.
_SQUEEZE = 0.5
_POWERS = np.vander(NODES, increasing=True)
_SLOPES = np.arange(STAGES) * _POWERS / NODES[:, None] @ np.linalg.inv(_POWERS)
_BENDS = np.diff(np.eye(_PIECES + 1)[:, 1:-1], axis=0)


def applies(model: Model) -> bool:
    """Whether a shift in time leaves the equations as they are, and meets no barrier."""
    if model.waveform is not None:
        return False
    return model.bounds is None and model.field.inequality is None and not model.field.reads_time and not model.breaks


def slid(model: Model, point: Point, step: Step, units: Units) -> Step:
    """`step` as a move of the edges and what is left after it, if that is little."""
    iterate, d = point.iterate, len(units.state)
    edges, weights, move = iterate.edges, node_weights(iterate.edges), step.nodes[..., :d]
    widths = xp.diff(edges)[:, None, None]
    rises = iterate.states - edge_states(start_of(model, iterate.states), iterate.states)[:-1, None]
    velocity = ratio(exact(DERIVATIVE)[None] @ rises / units.state[None, None] - point.residuals.defects, widths)

    hats = xp.maximum(1 - xp.abs(_PIECES * edges[:, None] - constant(np.arange(1, _PIECES))[None]), 0)
    at_nodes = hats[:-1, None] + constant(NODES)[None, :, None] * xp.diff(hats, axis=0)[:, None]
    basis = at_nodes.reshape(-1, _PIECES - 1)
    speed, along = ((weights * velocity * part).sum(axis=2).reshape(-1, 1) for part in (velocity, move))
    matrix = basis.T @ (speed * basis) + by_precision(*_STIFFNESS) * speed.sum() * constant(_BENDS.T @ _BENDS)
    shift = -solve_stack(matrix, basis.T @ along, definite=True)[:, 0]

    left = (weights * (move + velocity * (at_nodes @ shift[None, :, None])) ** 2).sum()
    slides = (left < _UNEXPLAINED * (weights * move**2).sum()) & (xp.abs(move).max() > _SHORTEST)
    shift = xp.where(slides, shift, 0)
    local = at_nodes @ shift[None, :, None]
    force, costates = (
        ratio(combine(_SLOPES, part), widths) for part in (iterate.force / units.force[None, None], point.costates)
    )
    rates = xp.concatenate([velocity, 0 * step.nodes[..., d : -model.field.inputs], force], axis=2)
    return step._replace(
        nodes=step.nodes + rates * local, costates=step.costates + costates * local, edges=hats @ shift
    )


def longest(edges: Edges, slide: Edges) -> Scalar:
    return _SQUEEZE / xp.maximum(xp.max(-ratio(xp.diff(slide), xp.diff(edges))), _SQUEEZE)
