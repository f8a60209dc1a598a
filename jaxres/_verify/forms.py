"""The second variation on each window, as a matrix in its own variables.

Those are δx at its start, the amplitudes of its variations of F, and θ if τ stretches a waveform. A constraint that
acts within the path is kept by a stiff penalty. The cost is in units of twice its own size.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import Scalar, by_precision, epsilon, ratio
from .._numerics.driver import on_host, put, xp
from .._problem.model import State
from .candidate import Candidate
from .flow import Dense
from .forcing import Ascent
from .inequalities import excess_at_nodes
from .lobatto import NODES, WEIGHTS, apply, product
from .waypoints import by_window

_COSTATE_ERROR = 0.25  # The error in G that is allowed for, as a part of its tolerance.
_SMOOTH = 0.1  # Between nodes, the Hessians of a smooth field explain the change in its gradient to within this part.
_GRAZING = 0.01  # A kink that is crossed at a smaller angle than this counts for no more.
# Times |∂H/∂F| over the room to a bound: the penalty on moving F where it is near one, or is smeared over a switch.
# A factor of about 1 would be the true cost of moving a switch. This errs on the side of a minimum.
_BOUND_PENALTY = 30
# In float64 and float32, without units: the penalty on a variation that leaves a waypoint; and, times its multiplier,
# on one that leaves an active inequality.
_STIFF = 1e6, 1e3

Form = Float[Array, "w k k"]
Moves = Float[Array, "w q d+p k"]  # δx and δF at each node, for each of a window's k variables.


class Forms(NamedTuple):
    size: State  # The unit of δx, over the state's scale.
    ends: Float[Array, "w d k"]  # δx at the window's end.
    hessians: Form  # Of the Lagrangian.
    penalties: Form
    doubts: Float[Array, "w d"]  # How much an allowed error in G could change the Hessian's diagonal.
    movable: Bool[Array, "w a"]  # The amplitudes that move F.


def length(vectors: Array) -> Array:
    return xp.sqrt((vectors**2).sum(axis=-1, keepdims=True))


def unit_rows(matrix: Array) -> tuple[Array, Array]:
    lengths = xp.abs(matrix).sum(axis=1, keepdims=True)
    return ratio(matrix, lengths), lengths[:, 0]


def effort_share(candidate: Candidate) -> Scalar:
    """The second variation of the weighted effort, for a δF of unit size."""
    return candidate.model.effort_weight * candidate.unit**2 / candidate.curvature_unit


def _with_kinks(flow: Dense, costates: Array, hessians: Array) -> Float[Array, "w q d+p d+p"]:
    """Where J jumps, the Hessian holds a delta function, which differentiation misses. Each node gets its share.

    Across a kink the gradient of G·rate jumps by some y along the kink's normal, while x moves by s. The mean Hessian
    over that move is yyᵀ/y·s, which is the symmetric rank-one update.
    """
    d, moves, noise = flow.d, xp.diff(flow.points, axis=1), epsilon() ** 0.5
    costates = (costates[:, 1:] + costates[:, :-1]) / 2
    before, after = apply(hessians[:, :-1, :d], moves), apply(hessians[:, 1:, :d], moves)
    jumps = apply(flow.jacobian_changes().mT, costates) - (before + after) / 2
    # From the rate, since a mesh that closes in on a kink has windows across which x moves by a few roundings.
    rates = (flow.rates[:, 1:] + flow.rates[:, :-1]) / 2
    moves = rates * (flow.windows.widths[:, None] * np.diff(NODES))[..., None]
    smooth = length(before) + length(after) + noise * length(apply(flow.jacobians[:, 1:].mT, costates))
    along, size = (jumps * moves).sum(axis=-1, keepdims=True), length(jumps) * length(moves)
    found = (length(jumps) > _SMOOTH * smooth + length(after - before)) & (
        length(rates) * flow.candidate.duration > noise
    )
    if on_host() and not found.any():
        return hessians
    factors = xp.where(found, ratio(along, along**2 + (_GRAZING * size) ** 2), 0) * np.diff(NODES)[:, None] / 2
    halves = xp.pad((factors * jumps)[..., None] * jumps[..., None, :], ((0, 0), (1, 1), (0, 0), (0, 0)))
    shares, p = (halves[:, 1:] + halves[:, :-1]) / WEIGHTS[:, None, None], hessians.shape[-1] - d
    return hessians + xp.pad(shares, ((0, 0), (0, 0), (0, p), (0, p)))


def _movable(flow: Dense, hessians: Array) -> Bool[Array, "w s p"]:
    """An impulse stands for moving a switch only where H is linear in that input."""
    movable = (flow.variations != 0).any(axis=1)
    if flow.switches is None:
        return movable
    curved = (xp.diagonal(hessians, axis1=2, axis2=3)[..., flow.d :] != 0).any(axis=1)
    return movable & ~(flow.switches.carried & curved)[:, None]


def _sizes(candidate: Candidate, responses: Float[Array, "w d a"]) -> State:
    """A component that hardly moves on this path is measured by how far the forcing could move it."""
    sizes = xp.sqrt(1 + (responses**2).sum(axis=2).max(axis=0))
    if (choices := candidate.model.choices) is None or not (components := choices.layout.components):
        return sizes
    return put(sizes, choices.rows.start + np.arange(len(components)), sizes[np.array(components)])


def _moves(flow: Dense, movable: Bool[Array, "w s p"]) -> tuple[Moves, State]:
    """Also gives the unit of δx."""
    (w, q, s, p), d, stretches = flow.variations.shape, flow.d, int(flow.stretch is not None)
    kept = xp.concatenate([xp.ones((w, d)), movable.reshape(w, -1), xp.ones((w, stretches))], axis=1)
    responses = flow.responses * kept[:, None, None]
    size = _sizes(flow.candidate, responses[:, -1, :, d : d + s * p])
    responses = responses * xp.concatenate([size, xp.ones(s * p + stretches)])
    varied = (np.eye(p)[:, None] * (flow.variations * movable[:, None])[:, :, None]).reshape(w, q, p, s * p)
    forces = [xp.zeros((w, q, p, d)), varied, *([] if flow.stretch is None else [flow.stretch.forces[..., None]])]
    return xp.concatenate([responses, xp.concatenate(forces, axis=-1)], axis=2), size


def _lagrangian(flow: Dense, costates: Array, hessians: Array, found: Ascent, moves: Moves, movable: Array) -> Form:
    """The second variation of −∫H."""
    candidate, (w, _, n, k) = flow.candidate, moves.shape
    if not candidate.model.is_map:
        hessians = _with_kinks(flow, costates, hessians)
    if flow.waveform is None:  # A variation that a bound cuts short still counts in full.
        effort = xp.pad(effort_share(candidate) * movable.reshape(w, -1), ((0, 0), (flow.d, 0)))[..., None] * np.eye(k)
    else:
        effort, hessians = 0, hessians - candidate.model.effort_weight * np.diag(np.arange(n) >= flow.d)
    gradients = product(flow.windows.weights[..., None, None] * hessians, moves)
    form = moves.reshape(w, -1, k).mT @ gradients.reshape(w, -1, k)
    if flow.stretch is not None:
        coupling = flow.stretch.coupling(flow, costates, found.gradients, moves)[..., None] * np.eye(k)[-1]
        form = form + coupling + coupling.mT
    return effort - form / candidate.curvature_unit


def _path_penalty(flow: Dense, moves: Moves) -> Form:
    """On the change in g wherever it is active."""
    candidate, windows = flow.candidate, flow.windows
    assert windows.densities is not None
    found, units = excess_at_nodes(candidate, windows)
    changes = product(xp.concatenate([found.by_state * candidate.scale, found.by_force], axis=-1), moves)
    if flow.stretch is not None:
        changes = changes + flow.stretch.excess[..., None] * np.eye(moves.shape[-1])[-1]
    masses = windows.weights[..., None] * xp.abs(windows.densities) / candidate.curvature_unit
    rows = xp.sqrt(ratio(by_precision(*_STIFF) * masses, units))[..., None] * changes
    rows = rows.reshape(len(rows), -1, rows.shape[-1])
    return rows.mT @ rows


def _bound_penalty(flow: Dense, slopes: Float[Array, "w q p"], movable: Bool[Array, "w s p"]) -> Form:
    """The cost of moving F against the slope of H, and of moving a switch."""
    candidate, windows, shapes = flow.candidate, flow.windows, flow.variations * movable[:, None]
    assert candidate.model.bounds is not None
    (low, high), (w, s, p) = candidate.model.bounds, movable.shape
    room = xp.maximum(xp.minimum(windows.forces - low, high - windows.forces), 0)
    stiffest = by_precision(*_STIFF) * candidate.curvature_unit / candidate.unit**2
    stiffness = xp.where(room > 0, xp.minimum(ratio(_BOUND_PENALTY * xp.abs(slopes), room), stiffest), 0)
    gradients = (windows.weights[..., None] * stiffness)[:, :, None] * shapes
    blocks = (gradients[:, :, :, None] * shapes[:, :, None]).sum(axis=1)
    if (switches := flow.switches) is not None:
        moving = switches.stiffness(candidate, slopes)[:, None, None] * np.diag([1, 0])[..., None]
        blocks = xp.where(switches.carried[:, None, None], moving, blocks)
    form = (blocks.swapaxes(2, 3)[..., None] * np.eye(p)[:, None]).reshape(w, s * p, s * p) / candidate.curvature_unit
    others = flow.d, int(flow.stretch is not None)
    return xp.pad(form, ((0, 0), others, others))


def _at_waypoints(flow: Dense, ends: Float[Array, "w d k"], size: State) -> tuple[Form, Form]:
    """The second variation of κ·W, and the penalty on the change in W."""
    candidate, waypoints, arrivals = flow.candidate, flow.candidate.waypoints, flow.windows.arrivals
    assert waypoints is not None and arrivals is not None
    units = candidate.scale * size
    normals = unit_rows(waypoints.jacobian * units)[0]
    springs = by_precision(*_STIFF) * normals[..., None] * normals[:, None]
    stiff = by_window(len(ends), arrivals[waypoints.owners], springs)
    curved = by_window(len(ends), arrivals, waypoints.hessians * units * units[:, None] / candidate.curvature_unit)
    return product(ends.mT, product(curved, ends)), product(ends.mT, product(stiff, ends))


def window_forms(flow: Dense, costates: Array, hessians: Array, found: Ascent) -> Forms:
    """`hessians` are those of G·rate."""
    candidate, windows, d = flow.candidate, flow.windows, flow.d
    movable = _movable(flow, hessians)
    moves, size = _moves(flow, movable)
    ends = moves[:, -1, :d] / size[:, None]
    forms = _lagrangian(flow, costates, hessians, found, moves, movable)

    penalties = xp.zeros(forms.shape)
    if windows.densities is not None:
        penalties = penalties + _path_penalty(flow, moves)
    if candidate.model.has_cost and candidate.model.bounds is not None:
        penalties = penalties + _bound_penalty(flow, found.slopes, movable)
    if candidate.waypoints is not None:
        curved, stiff = _at_waypoints(flow, ends, size)
        forms, penalties = forms + curved, penalties + stiff

    largest = apply(xp.abs(hessians[..., :d, :d]), size).max(axis=(0, 1)) * size / candidate.curvature_unit
    doubts = _COSTATE_ERROR * candidate.shape_tolerance * windows.widths[:, None] * largest
    return Forms(size, ends, forms, penalties, doubts, movable.reshape(len(ends), -1))
