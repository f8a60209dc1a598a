"""Minimum or saddle: the second variation of the cost along the constraint, by Hessian-vector products.

δF is linear on each window, so the least curvature found is an upper estimate: a negative one proves a saddle. Vectors
are the columns of arrays: each window's variables in turn, and then a move of each free value. The cost is in units of
twice its own size.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import Scalar, by_precision, epsilon, ratio
from .._numerics.driver import fori_loop, on_host, put, scan, xp
from .._problem.model import State
from .algebra import inverse_root, least_eigenvalue, pivots, row_space
from .candidate import Candidate
from .ending import Ending
from .ends import is_movable
from .flow import Dense, Flow, MatrixFree
from .inequalities import active_rows, path_excess
from .lobatto import BACKWARD, FORWARD, NODES, WEIGHTS, apply, product

# The Hessian is the identity plus a compact part, so Lanczos finds its extremes in this few. Needed by
# test_the_least_curvature_changes_sign_at_a_conjugate_point.
_LANCZOS_STEPS = 16
# The error in G that is allowed for, as a part of its tolerance. Needed by test_a_barrier_on_a_long_horizon.
_COSTATE_ERROR = 0.25
_SMOOTH = 0.1  # Between nodes, the Hessians of a smooth field explain the change in its gradient to within this part.
_GRAZING = 0.01  # A kink that is crossed at a smaller angle than this counts for no more.
# Times |∂H/∂F| over the room to a bound: the penalty on moving F where it is near one, or is smeared over a switch.
# A factor of about 1 would be the true cost of moving a switch. This errs on the side of a minimum.
_BOUND_PENALTY = 30
_UNREACHED = 10  # Times the tolerance: a miss that shows that no variation can keep to the target as τ changes.
# In float64, and in float32:
# A constraint that δF moves this much less than another repeats the others. Needed by
# test_a_solution_that_keeps_clear_of_the_wall_or_crosses_it.
_REDUNDANT = 1e-6, 1e-4
# A Lanczos vector that shrinks to this part of itself holds nothing new. Needed by test_bounds.
_BREAKDOWN = 1e-8, 1e-3
# Times its multiplier, without units: the penalty on a variation that leaves an active path inequality. Needed by
# test_an_active_limit_makes_a_minimum_of_a_saddle.
_PATH_PENALTY = 1e6, 1e3

Variables = Float[Array, "w 2p c"]


def _length(vectors: Array) -> Array:
    return xp.sqrt((vectors**2).sum(axis=-1, keepdims=True))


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
    smooth = _length(before) + _length(after) + noise * _length(apply(flow.jacobians[:, 1:].mT, costates))
    along, size = (jumps * moves).sum(axis=-1, keepdims=True), _length(jumps) * _length(moves)
    found = (_length(jumps) > _SMOOTH * smooth + _length(after - before)) & (
        _length(rates) * flow.candidate.duration > noise
    )
    if on_host() and not found.any():
        return hessians
    factors = xp.where(found, ratio(along, along**2 + (_GRAZING * size) ** 2), 0) * np.diff(NODES)[:, None] / 2
    halves = xp.pad((factors * jumps)[..., None] * jumps[..., None, :], ((0, 0), (1, 1), (0, 0), (0, 0)))
    shares, p = (halves[:, 1:] + halves[:, :-1]) / WEIGHTS[:, None, None], hessians.shape[-1] - d
    return hessians + xp.pad(shares, ((0, 0), (0, 0), (0, p), (0, p)))


def _path_penalty(flow: Dense, masses: Float[Array, "w q r 1"], moves: Array) -> Float[Array, "w d+2p d+2p"]:
    """A stiff penalty on the change in g wherever it is active, as a form in each window's variables."""
    windows = flow.windows
    found, units = path_excess(flow.candidate, windows.times, windows.states, windows.forces)
    normals = xp.concatenate([found.by_state * flow.candidate.scale, found.by_force], axis=-1)
    rows = xp.sqrt(ratio(by_precision(*_PATH_PENALTY) * masses, units[..., None])) * product(normals, moves)
    rows = rows.reshape(len(rows), -1, rows.shape[-1])
    return rows.mT @ rows


def _bound_penalty(flow: Dense, slopes: Float[Array, "w q p"], shapes: Array) -> Float[Array, "w 2p 2p"]:
    """The cost of moving F against the slope of H, and of moving a switch, as a form in each window's variables."""
    candidate, windows = flow.candidate, flow.windows
    assert candidate.model.bounds is not None
    (low, high), (w, _, _, p) = candidate.model.bounds, shapes.shape
    room = xp.maximum(xp.minimum(windows.forces - low, high - windows.forces), 0)
    stiffest = by_precision(*_PATH_PENALTY) * candidate.curvature_unit / candidate.unit**2
    stiffness = xp.where(room > 0, xp.minimum(ratio(_BOUND_PENALTY * xp.abs(slopes), room), stiffest), 0)
    gradients = (windows.weights[..., None] * stiffness)[:, :, None] * shapes
    blocks = (gradients[:, :, :, None] * shapes[:, :, None]).sum(axis=1)
    if (switches := flow.switches) is not None:
        moving = switches.stiffness(candidate, slopes)[:, None, None] * np.diag([1, 0])[..., None]
        blocks = xp.where(switches.carried[:, None, None], moving, blocks)
    return (blocks.swapaxes(2, 3)[..., None] * np.eye(p)[:, None]).reshape(w, 2 * p, 2 * p) / candidate.curvature_unit


def _placement(candidate: Candidate) -> Float[Array, "d k"]:
    """δx at the start for a move of each free value. One on a limit stays there."""
    if (choices := candidate.model.choices) is None:
        return xp.zeros((candidate.scale.size, 0))
    return choices.placement * is_movable(candidate)


class _Regulated:
    """Windows as matrices, in variables with the feedback that keeps an unstable path's variations small.

    With the gains of a linear-quadratic regulator, those variables have the norm |δF|² + η|δx|² along the constraint,
    where η is how much an allowed error in G could change the Hessian. It matters on a path that rests on a saddle:
    there a δF far below the tolerance moves the state by its whole size, and the curvature by |δF|² alone is noise.
    """

    def __init__(self, flow: Dense, costates: Array, hessians: Array, slopes: Array, jacobian: Float[Array, "m d"]):
        candidate, windows, d = flow.candidate, flow.windows, flow.d
        movable = self._movable(flow, hessians)
        shapes, responses = flow.variations * movable[:, None], flow.responses
        w, q, _, p = shapes.shape
        responses = responses * xp.concatenate([xp.ones((w, d)), movable.reshape(w, -1)], axis=1)[:, None, None]
        self.size = self._sizes(candidate, responses[:, -1, :, d:])
        responses = responses * xp.concatenate([self.size, xp.ones(2 * p)])
        controls = (np.eye(p)[:, None] * shapes[:, :, None]).reshape(w, q, p, 2 * p)
        moves = xp.concatenate([responses, xp.concatenate([xp.zeros((w, q, p, d)), controls], axis=-1)], axis=2)
        weights = windows.weights[..., None, None] / candidate.curvature_unit
        largest = (
            apply(xp.abs(hessians[..., :d, :d]), self.size).max(axis=(0, 1)) * self.size / candidate.curvature_unit
        )
        self._costs = _COSTATE_ERROR * candidate.shape_tolerance * windows.widths[:, None] * largest
        gradients = product(weights * _with_kinks(flow, costates, hessians), moves).reshape(w, -1, d + 2 * p)
        own = xp.pad(xp.where(movable, _effort_share(candidate), 1).reshape(w, -1), ((0, 0), (d, 0)))
        forms = own[..., None] * np.eye(d + 2 * p) - moves.reshape(gradients.shape).mT @ gradients
        penalties = xp.zeros(forms.shape)
        if windows.densities is not None:
            penalties = penalties + _path_penalty(flow, weights * xp.abs(windows.densities[..., None]), moves)
        if candidate.model.has_cost and candidate.model.bounds is not None:
            penalties = penalties + xp.pad(_bound_penalty(flow, slopes, shapes), ((0, 0), (d, 0), (d, 0)))
        self._close_loop(
            responses[:, -1] / self.size[:, None], forms + penalties, penalties, jacobian, _placement(candidate)
        )

    @staticmethod
    def _movable(flow: Dense, hessians: Array) -> Bool[Array, "w 2 p"]:
        """The variables that move F. An impulse stands for moving a switch only where H is linear in that input."""
        movable = (flow.variations != 0).any(axis=1)
        if flow.switches is None:
            return movable
        curved = (xp.diagonal(hessians, axis1=2, axis2=3)[..., flow.d :] != 0).any(axis=1)
        return movable & ~(flow.switches.carried & curved)[:, None]

    @staticmethod
    def _sizes(candidate: Candidate, responses: Float[Array, "w d 2p"]) -> State:
        """A component that hardly moves on this path is measured by how far the forcing could move it."""
        sizes = xp.sqrt(1 + (responses**2).sum(axis=2).max(axis=0))
        if (choices := candidate.model.choices) is None or not (components := choices.layout.components):
            return sizes
        return put(sizes, choices.rows.start + np.arange(len(components)), sizes[np.array(components)])

    def _close_loop(self, ends: Array, forms: Array, penalties: Array, jacobian: Array, placement: Array) -> None:
        w, d, width = ends.shape

        def regulate(value: Array, row: tuple) -> tuple[Array, tuple]:
            step, cost, penalty = row
            transition, control = step[:, :d], step[:, d:]
            coupling = product(product(control.T, value), step) + penalty[d:]
            shaping = inverse_root(np.eye(width - d) + coupling[:, d:])
            gain = -product(shaping, product(shaping.T, coupling[:, :d]))
            closed, both = transition + product(control, gain), xp.concatenate([xp.eye(d), gain])
            value = product(gain.T, gain) + product(closed.T, product(value, closed)) + xp.diag(cost)
            return value + product(both.T, product(penalty, both)), (xp.concatenate([gain, shaping], axis=1),)

        rows = _unit_rows(jacobian * self.size)[0]
        value, (feedback,) = scan(regulate, product(rows.T, rows), (ends, self._costs, penalties), reverse=True)
        change = xp.concatenate([xp.broadcast_to(np.eye(d, width), (w, d, width)), feedback], axis=1)
        closed = product(ends, change)
        self._transitions, self._controls = closed[..., :d], closed[..., d:]
        self._forms = product(change.mT, product(forms, change))
        self.placement = placement
        if count := placement.shape[1]:
            self.placement = placement @ inverse_root(xp.eye(count) + placement.T @ value @ placement)

    def forward(self, start: Float[Array, "d c"], v: Variables, damped: Array) -> tuple[Float[Array, "d c"], Any]:
        """δx(τ), and the gradient of the second variation by each window's δx and v. `damped` columns count η."""
        rows = self._transitions, product(self._controls, v)
        end, (starts,) = scan(lambda dx, row: (product(row[0], dx) + row[1], (dx,)), start, rows)
        gradients = product(self._forms, xp.concatenate([starts, v], axis=1))
        return end, (gradients[:, : len(start)] + damped * self._costs[..., None] * starts, gradients[:, len(start) :])

    def backward(self, end: Float[Array, "d c"], gradients: Any = None) -> tuple[Float[Array, "d c"], Variables]:
        """The gradients by δx(0) and by v, given those by δx(τ) and by each window's own variables."""
        by_state, by_own = gradients or (xp.zeros((len(self._controls), *end.shape)), 0)
        rows = self._transitions.mT, by_state
        start, (ends,) = scan(
            lambda adjoint, row: (product(row[0], adjoint) + row[1], (adjoint,)), end, rows, reverse=True
        )
        return start, by_own + product(self._controls.mT, ends)


def _effort_share(candidate: Candidate) -> Scalar:
    """The second variation of the weighted effort, for a δF of unit size."""
    return candidate.model.effort_weight * candidate.unit**2 / candidate.curvature_unit


class _OpenLoop:
    """The same for a large system, in δF itself."""

    def __init__(self, flow: MatrixFree, costates: Array):
        self._flow, self._costates, self.size = flow, costates, xp.ones(flow.d)
        self._shapes, self._widths = flow.candidate.variations(flow.windows), flow.windows.widths[:, None, None]
        self.placement = _placement(flow.candidate)

    def _sweep(self, start: State, sources: Float[Array, "w q d"], backward: bool) -> tuple[State, tuple]:
        def window(value: State, row: tuple) -> tuple[State, tuple]:
            nodes = self._flow.solve(row[1:], value + row[0], backward)
            return nodes[0 if backward else -1], (nodes,)

        known = self._widths * product(BACKWARD if backward else FORWARD, sources)
        return scan(window, start, (known, *self._flow.steps), reverse=backward)

    def forward(self, start: Float[Array, "d c"], v: Variables, damped: Array) -> tuple[Float[Array, "d c"], Any]:
        candidate = self._flow.candidate

        def column(_: None, row: tuple) -> tuple[None, tuple]:
            forces = (self._shapes * row[1].reshape(len(v), 1, 2, -1)).sum(axis=2)
            end, (states,) = self._sweep(row[0], self._flow.input_terms(forces), False)
            hessian_products = self._flow.products(self._costates, xp.concatenate([states, forces], axis=-1))[1][1]
            return None, (end, -hessian_products / candidate.curvature_unit)

        ends, hessian_products = scan(column, None, (start.T, xp.moveaxis(v, -1, 0)))[1]
        return ends.T, (hessian_products, _effort_share(candidate) * v)

    def backward(self, end: Float[Array, "d c"], gradients: Any = None) -> tuple[Float[Array, "d c"], Variables]:
        flow = self._flow

        def column(_: None, row: tuple) -> tuple[None, tuple]:
            start, (costates,) = self._sweep(row[0], row[1][..., : flow.d], True)
            by_force = self._widths * WEIGHTS[:, None] * (flow.input_gradients(costates) + row[1][..., flow.d :])
            return None, (start, (by_force[:, :, None] * self._shapes).sum(1).reshape(len(by_force), -1))

        if gradients is None:
            gradients = xp.broadcast_to(0 * flow.points, (end.shape[1], *flow.points.shape)), 0
        hessian_products, by_own = gradients
        starts, by_force = scan(column, None, (end.T, hessian_products))[1]
        return starts.T, by_own + xp.moveaxis(by_force, 0, -1)


def _unit_rows(matrix: Array) -> tuple[Array, Array]:
    lengths = xp.abs(matrix).sum(axis=1, keepdims=True)
    return ratio(matrix, lengths), lengths[:, 0]


def _lanczos(multiply: Callable, tangent: Callable, starts: Float[Array, "c n"]) -> Float[Array, "c k k"]:
    """The Hessian along the constraint, restricted to the Krylov space of each start."""

    def extend(i: Array, carry: tuple) -> tuple:
        basis, vectors, lower = carry
        size = _length(vectors)
        for _ in range(2):
            vectors = tangent(vectors - ((basis @ vectors[..., None]).mT @ basis)[:, 0])
        fresh = _length(vectors) > by_precision(*_BREAKDOWN) * size
        vectors = xp.where(fresh, ratio(vectors, _length(vectors)), 0)
        basis, images = put(basis, (slice(None), i), vectors), multiply(vectors)
        row = xp.where(fresh, (basis @ images[..., None])[..., 0], xp.arange(_LANCZOS_STEPS) == i)
        return basis, images, put(lower, (slice(None), i), row)

    c, n = starts.shape
    start = xp.zeros((c, _LANCZOS_STEPS, n)), starts, xp.zeros((c, _LANCZOS_STEPS, _LANCZOS_STEPS))
    lower = xp.triu(fori_loop(0, _LANCZOS_STEPS, extend, start)[2], -1)
    return lower + xp.tril(lower, -1).mT


class _SecondVariation:
    """Products with the Hessian of the Lagrangian, and the constraint's normals, for vectors that are rows."""

    def __init__(self, flow: Flow, windows: _Regulated | _OpenLoop, end: Ending):
        candidate, self._windows, self._count = flow.candidate, windows, len(flow.rates)
        self.size = candidate.scale * windows.size
        self.rows, self.lengths = _unit_rows(end.jacobian[:, 1:] * self.size)
        self.final = end.hessian[1:, 1:] * self.size * self.size[:, None] / candidate.curvature_unit
        self._fixed = (windows.placement == 0).all(axis=0)
        self.normals = self._flat(*windows.backward(self.rows.T))
        self.space = row_space(xp.where(xp.isfinite(self.normals).all(), self.normals, 0), by_precision(*_REDUNDANT))

    def _flat(self, start: Float[Array, "d c"], v: Variables) -> Float[Array, "c n"]:
        return xp.concatenate([v.reshape(-1, v.shape[-1]), self._windows.placement.T @ start]).T

    def multiply(
        self, vectors: Float[Array, "c n"], damped: Any, adjoint: Any = 0
    ) -> tuple[Array, Float[Array, "d c"]]:
        """Also gives δx(τ). `adjoint` is a further gradient by that."""
        split = vectors.shape[1] - len(self._fixed)
        v, moves = vectors[:, :split].T.reshape(self._count, -1, len(vectors)), vectors[:, split:]
        dx, gradients = self._windows.forward(self._windows.placement @ moves.T, v, damped)
        images = self._flat(*self._windows.backward(product(self.final, dx) + adjoint, gradients))
        return images + xp.pad(moves * self._fixed, ((0, 0), (split, 0))), dx

    def tangent(self, vectors: Float[Array, "c n"]) -> Float[Array, "c n"]:
        return vectors - product(vectors @ self.space.basis.T, self.space.basis)


def _duration_variation(
    candidate: Candidate, form: _SecondVariation, end: Ending
) -> tuple[Scalar, Float[Array, "1 n"]]:
    """The second variation as the end runs on for δτ = τ and the least δF puts it back on the target; and its gradient.

    It is infinite if no δF can, as for a deadline, or a bang-bang forcing with no switch to spare.
    """
    assert end.rate is not None and end.rate_gradient is not None
    move = candidate.duration * xp.concatenate([xp.ones(1), end.rate])
    end_gradient = (end.hessian @ move - candidate.duration * end.rate_gradient) / candidate.curvature_unit
    cross, drift = (end_gradient[1:] * form.size)[:, None], end.jacobian @ move
    particular = -ratio(drift, form.lengths)[None] @ form.space.inverse
    slope, dx = form.multiply(particular, 0, cross)
    second_variation = (particular * slope).sum() + (cross * dx).sum() + end_gradient @ move
    residual = xp.abs(drift + form.lengths * (form.rows @ dx)[:, 0])
    unreached = (residual > _UNREACHED * candidate.shape_tolerance * (candidate.end_units(end) + xp.abs(drift))).any()
    return xp.where(unreached, np.inf, second_variation), form.tangent(slope)


def curvatures(
    flow: Flow, costates: Array, hessians: Array | None, slopes: Array, end: Ending
) -> tuple[Scalar, Scalar | None]:
    """The least δ²cost at fixed τ, which is 1 for the effort of a linear problem; and τ²·cost″(τ)/cost if τ is free.

    `hessians` are those of G·rate, which a dense flow has. `slopes` are ∂H/∂F.
    """
    candidate = flow.candidate
    if candidate.model.equalities is not None:
        end = end._replace(jacobian=xp.where(active_rows(candidate, end)[:, None], end.jacobian, 0))
    if isinstance(flow, MatrixFree):
        form = _SecondVariation(flow, _OpenLoop(flow, costates), end)
    else:
        assert hessians is not None
        windows = _Regulated(flow, costates, hessians, slopes, end.jacobian[:, 1:] * candidate.scale)
        form = _SecondVariation(flow, windows, end)
    starts = xp.asarray(np.random.RandomState(1).standard_normal((1, form.normals.shape[1])))
    if candidate.model.free:
        second_variation, slope = _duration_variation(candidate, form, end)
        starts = xp.concatenate([starts, slope])
    reduced = _lanczos(lambda vectors: form.multiply(vectors, np.arange(len(starts)) == 0)[0], form.tangent, starts)
    finite = xp.stack([xp.isfinite(part).all() for part in (form.normals, reduced, form.final, costates)]).all()
    reduced = xp.where(finite, reduced, 0)
    least = xp.where(finite, least_eigenvalue(reduced[0]), xp.nan)
    if not candidate.model.free:
        return least, None
    # The Schur complement: what the other variations can save. A curvature near zero is raised to the tolerance.
    shift = xp.minimum(least_eigenvalue(reduced[1]) - candidate.shape_tolerance, 0)
    reduction = (starts[1] ** 2).sum() / pivots(reduced[1], shift[None])[0, 0]
    return least, xp.where(finite, 2 * (second_variation - reduction), xp.nan)
