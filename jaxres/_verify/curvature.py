"""Minimum or saddle: the second variation of the effort along the constraint, by Hessian-vector products.

δF is linear on each window, so the least curvature found is an upper estimate: a negative one proves a saddle. Vectors
are the columns of arrays, and the effort is in units of twice its own value.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, by_precision, epsilon, ratio
from .._numerics.driver import cholesky, fori_loop, linear_solve, put, scan, xp
from .._problem.model import State
from .ending import Ending
from .flow import Dense, Flow, MatrixFree, each
from .inequalities import binding, path_excess
from .lobatto import BACKWARD, FORWARD, NODES, WEIGHTS, apply, product

_PRODUCTS = 16  # The Hessian is the identity plus a compact part, so Lanczos finds its extremes in this few.
_DOUBT = 0.25  # The error in G that is allowed for, as a part of its tolerance.
_SMOOTH = 0.1  # Between nodes, the Hessians of a smooth field explain the change in its gradient to within this part.
_GRAZING = 0.01  # A kink that is crossed at a smaller angle than this counts for no more.
# In float64, and in float32:
_REDUNDANT = 1e-6, 1e-4  # A constraint that δF moves this much less than another repeats the others.
_EXHAUSTED = 1e-8, 1e-3  # A Lanczos vector that shrinks to this part of itself holds nothing new.
_SPRING = 1e6, 1e3  # Times its multiplier, without units: the stiffness that holds a variation to a path inequality.
_FLAT = 1e-6, 1e-3  # The least curvature that is divided by.

Variables = Float[Array, "w 2p c"]


def _length(vectors: Array) -> Array:
    return xp.sqrt((vectors**2).sum(axis=-1, keepdims=True))


def _kinks(flow: Dense, costates: Array, hessians: Array) -> Float[Array, "w q d d"]:
    """Where J jumps, the Hessian holds a delta function, which differentiation misses. This is its share at each node.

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
    factors = xp.where(found, ratio(along, along**2 + (_GRAZING * size) ** 2), 0) * np.diff(NODES)[:, None] / 2
    halves = xp.pad((factors * jumps)[..., None] * jumps[..., None, :], ((0, 0), (1, 1), (0, 0), (0, 0)))
    return (halves[:, 1:] + halves[:, :-1]) / WEIGHTS[:, None, None]


def _springs(flow: Dense, masses: Float[Array, "w q r 1"], moves: Array) -> Float[Array, "w d+2p d+2p"]:
    """A stiff penalty on the change in g wherever it bears a load, as a form in each window's variables."""
    windows = flow.windows
    found, units = path_excess(flow.candidate, windows.times, windows.states, windows.forces)
    normals = xp.concatenate([found.by_state * flow.candidate.scale, found.by_force], axis=-1)
    rows = xp.sqrt(ratio(by_precision(*_SPRING) * masses, units[..., None])) * product(normals, moves)
    rows = rows.reshape(len(rows), -1, rows.shape[-1])
    return rows.mT @ rows


class _Regulated:
    """Windows as matrices, in variables with the feedback that keeps an unstable path's variations small.

    With the gains of a linear-quadratic regulator, those variables have the norm |δF|² + η|δx|² along the constraint,
    where η is how much an allowed error in G could change the Hessian. It matters on a path that rests on a saddle:
    there a δF far below the tolerance moves the state by its whole size, and the curvature by |δF|² alone is noise.
    """

    def __init__(self, flow: Dense, costates: Array, jacobian: Float[Array, "m d"]):
        candidate, windows, d = flow.candidate, flow.windows, flow.d
        shapes = candidate.variations(windows)
        w, q, _, p = shapes.shape
        # A component that hardly moves on this path is measured by how far the forcing could move it.
        self.size = xp.sqrt(1 + (flow.responses[:, -1, :, d:] ** 2).sum(axis=2).max(axis=0))
        responses = flow.responses * xp.concatenate([self.size, xp.ones(2 * p)])
        pushes = (np.eye(p)[:, None] * shapes[:, :, None]).reshape(w, q, p, 2 * p)
        moves = xp.concatenate([responses, xp.concatenate([xp.zeros((w, q, p, d)), pushes], axis=-1)], axis=2)
        weights = (windows.widths[:, None] * WEIGHTS)[..., None, None] / candidate.unit**2
        hessians = flow.hessians(costates)
        largest = apply(xp.abs(hessians[..., :d, :d]), self.size).max(axis=(0, 1)) * self.size / candidate.unit**2
        self._costs = _DOUBT * candidate.shape * windows.widths[:, None] * largest
        hessians = hessians + xp.pad(_kinks(flow, costates, hessians), ((0, 0), (0, 0), (0, p), (0, p)))
        loads = (weights * product(hessians, moves)).reshape(w, -1, d + 2 * p)
        forms = np.diag(np.arange(d + 2 * p) >= d) - moves.reshape(loads.shape).mT @ loads
        ends, springs = responses[:, -1] / self.size[:, None], list[Array]()
        if windows.densities is not None:
            springs.append(_springs(flow, weights * xp.abs(windows.densities[..., None]), moves))
            forms = forms + springs[0]

        def regulate(value: Array, row: tuple) -> tuple[Array, tuple]:
            transition, push, cost = row[0][:, :d], row[0][:, d:], row[1]
            pulls = product(product(push.T, value), row[0]) + (row[2][d:] if springs else 0)
            shaping = linear_solve(cholesky(np.eye(2 * p) + pulls[:, d:]), xp.eye(2 * p)).T
            gain = -product(shaping, product(shaping.T, pulls[:, :d]))
            closed = transition + product(push, gain)
            value = product(gain.T, gain) + product(closed.T, product(value, closed)) + xp.diag(cost)
            if springs:
                both = xp.concatenate([xp.eye(d), gain])
                value = value + product(both.T, product(row[2], both))
            return value, (xp.concatenate([gain, shaping], axis=1),)

        rows = _unit_rows(jacobian * self.size)[0]
        feedback = scan(regulate, product(rows.T, rows), (ends, self._costs, *springs), reverse=True)[1][0]
        change = xp.concatenate([xp.broadcast_to(np.eye(d, d + 2 * p), (w, d, d + 2 * p)), feedback], axis=1)
        closed = product(ends, change)
        self._transitions, self._pushes = closed[..., :d], closed[..., d:]
        self._forms = product(change.mT, product(forms, change))

    def forward(self, v: Variables, damped: Array) -> tuple[Float[Array, "d c"], Any]:
        """δx(τ), and the gradient of the second variation by each window's δx and v. `damped` columns count η."""
        start = xp.zeros((len(self.size), v.shape[-1]))
        rows = self._transitions, product(self._pushes, v)
        end, (starts,) = scan(lambda dx, row: (product(row[0], dx) + row[1], (dx,)), start, rows)
        loads = product(self._forms, xp.concatenate([starts, v], axis=1))
        return end, (loads[:, : len(start)] + damped * self._costs[..., None] * starts, loads[:, len(start) :])

    def backward(self, end: Float[Array, "d c"], loads: Any = None) -> Variables:
        """The gradient by v, given those by δx(τ) and by each window's own variables."""
        by_state, by_own = loads or (xp.zeros((len(self._pushes), *end.shape)), 0)
        rows = self._transitions.mT, by_state
        ends = scan(lambda pull, row: (product(row[0], pull) + row[1], (pull,)), end, rows, reverse=True)[1][0]
        return by_own + product(self._pushes.mT, ends)


class _OpenLoop:
    """The same for a large system, in δF itself."""

    def __init__(self, flow: MatrixFree, costates: Array):
        self._flow, self._costates, self.size = flow, costates, xp.ones(flow.d)
        self._shapes, self._widths = flow.candidate.variations(flow.windows), flow.windows.widths[:, None, None]

    def _sweep(self, start: State, sources: Float[Array, "w q d"], backward: bool) -> tuple[State, tuple]:
        def window(value: State, row: tuple) -> tuple[State, tuple]:
            nodes = self._flow.solve(row[1:], value + row[0], backward)
            return nodes[0 if backward else -1], (nodes,)

        known = self._widths * product(BACKWARD if backward else FORWARD, sources)
        return scan(window, start, (known, *self._flow.steps), reverse=backward)

    def forward(self, v: Variables, damped: Array) -> tuple[Float[Array, "d c"], Any]:
        def column(_: None, row: tuple) -> tuple[None, tuple]:
            forces = (self._shapes * row[0].reshape(len(v), 1, 2, -1)).sum(axis=2)
            end, (states,) = self._sweep(0 * self.size, self._flow.pushes(forces), False)
            bends = self._flow.products(self._costates, xp.concatenate([states, forces], axis=-1))[1][1]
            return None, (end, -bends / self._flow.candidate.unit**2)

        ends, bends = scan(column, None, (xp.moveaxis(v, -1, 0),))[1]
        return ends.T, (bends, v)

    def backward(self, end: Float[Array, "d c"], loads: Any = None) -> Variables:
        flow = self._flow

        def column(end: State, bends: Array) -> Array:
            pulls = flow.demands(self._sweep(end, bends[..., : flow.d], True)[1][0]) + bends[..., flow.d :]
            return ((self._widths * WEIGHTS[:, None] * pulls)[:, :, None] * self._shapes).sum(1).reshape(len(pulls), -1)

        bends, by_own = loads or (xp.broadcast_to(0 * flow.points, (end.shape[1], *flow.points.shape)), 0)
        return by_own + xp.moveaxis(each(column, end.T, bends), 0, -1)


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
        fresh = _length(vectors) > by_precision(*_EXHAUSTED) * size
        vectors = xp.where(fresh, ratio(vectors, _length(vectors)), 0)
        basis, images = put(basis, (slice(None), i), vectors), multiply(vectors)
        row = xp.where(fresh, (basis @ images[..., None])[..., 0], xp.arange(_PRODUCTS) == i)
        return basis, images, put(lower, (slice(None), i), row)

    c, n = starts.shape
    lower = fori_loop(0, _PRODUCTS, extend, (xp.zeros((c, _PRODUCTS, n)), starts, xp.zeros((c, _PRODUCTS, _PRODUCTS))))[
        2
    ]
    return lower + xp.tril(lower, -1).mT


def curvatures(flow: Flow, costates: Array, end: Ending) -> tuple[Scalar, Scalar | None]:
    """The least δ²effort/|δF|² at fixed τ, which is 1 for a linear problem; and τ²·effort″(τ)/effort if τ is free."""
    candidate, count = flow.candidate, len(costates)
    if candidate.model.equalities is not None:
        end = end._replace(jacobian=xp.where(binding(candidate, end)[:, None], end.jacobian, 0))
    jacobian, tau = end.jacobian[:, 1:] * candidate.scale, candidate.duration
    windows = _Regulated(flow, costates, jacobian) if isinstance(flow, Dense) else _OpenLoop(flow, costates)
    size = candidate.scale * windows.size
    rows, lengths = _unit_rows(jacobian * windows.size)
    final = end.hessian[1:, 1:] * size * size[:, None] / candidate.unit**2

    def flat(v: Variables) -> Float[Array, "c n"]:
        return v.reshape(-1, v.shape[-1]).T

    def multiply(vectors: Array, damped: Any, pull: Any = 0) -> tuple[Array, Array]:
        dx, loads = windows.forward(vectors.T.reshape(count, -1, len(vectors)), damped)
        return flat(windows.backward(product(final, dx) + pull, loads)), dx

    normals = flat(windows.backward(rows.T))
    finite = xp.isfinite(normals).all()
    inverse = xp.linalg.pinv(xp.where(finite, normals, 0), rtol=by_precision(*_REDUNDANT)).T

    def tangent(vectors: Array) -> Array:
        return vectors - product(vectors @ normals.T, inverse)

    starts = xp.asarray(np.random.RandomState(1).standard_normal((1, normals.shape[1])))
    if end.rate is not None and end.pull is not None:
        # The end runs on for δτ = τ, and δF puts it back on the target.
        move = tau * xp.concatenate([xp.ones(1), end.rate])
        swerve = (end.hessian @ move - tau * end.pull) / candidate.unit**2
        cross = (swerve[1:] * size)[:, None]
        particular = -ratio(end.jacobian @ move, lengths)[None] @ inverse
        slope, dx = multiply(particular, 0, cross)
        bend = (particular * slope).sum() + (cross * dx).sum() + swerve @ move
        starts = xp.concatenate([starts, tangent(slope)])
    hessians = _lanczos(lambda vectors: multiply(vectors, np.arange(len(starts)) == 0)[0], tangent, starts)
    finite = finite & xp.isfinite(hessians).all() & xp.isfinite(final).all() & xp.isfinite(costates).all()
    values, vectors = xp.linalg.eigh(xp.where(finite, hessians, 0))
    least = xp.where(finite, values[0, 0], xp.nan)
    if end.rate is None:
        return least, None
    relief = (starts[1] ** 2).sum() * (vectors[1, 0] ** 2 / xp.maximum(values[1], by_precision(*_FLAT))).sum()
    return least, xp.where(finite, 2 * (bend - relief), xp.nan)
