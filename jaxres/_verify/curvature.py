"""Minimum or saddle: the second variation of the cost along the constraint, by Hessian-vector products.

δF is linear on each window, or keeps to the waveform, so the least curvature found is an upper estimate: a negative one
proves a saddle. Vectors are the columns of arrays: each window's variables in turn, and then a move of each free value.
The cost is in units of twice its own size.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, by_precision, ratio
from .._numerics.driver import fori_loop, put, scan, xp
from .._numerics.recursion import recursion
from .._problem.model import State
from .algebra import inverse_root, least_eigenvalue, pivots, row_space
from .candidate import Candidate
from .ends import is_movable
from .flow import Dense, Flow, MatrixFree
from .forcing import Ascent
from .forms import Forms, effort_share, length, unit_rows, window_forms
from .inequalities import active_rows
from .lobatto import apply, product
from .terminus import Terminus
from .waveforms import HeldSamples
from .waypoints import Passages, by_window

_LANCZOS_STEPS = 16  # The Hessian is the identity plus a compact part, so Lanczos finds its extremes in this few.
_UNREACHED = 10  # Times the tolerance: a miss that shows that no variation can keep to the target as τ changes.
# In float64, and in float32:
_REDUNDANT = 1e-6, 1e-4  # A constraint that δF moves this much less than another repeats the others.
_BREAKDOWN = 1e-8, 1e-3  # A Lanczos vector that shrinks to this part of itself holds nothing new.

Variables = Float[Array, "w v c"]


def _placement(candidate: Candidate) -> Float[Array, "d k"]:
    """δx at the start for a move of each free value. One on a limit stays there."""
    if (choices := candidate.model.choices) is None:
        return xp.zeros((candidate.scale.size, 0))
    return choices.placement * is_movable(candidate)


def _carried(flow: Dense, forms: Forms, placement: Float[Array, "d k"]) -> tuple[Forms, Array]:
    """Makes states of the variables that a waveform's windows share, so that the same recursion serves it.

    A held level is set by the first window of its interval. The coefficients of a basis are set at the start, as free
    values are. The windows' own variables then only do the setting.
    """
    (w, d, width), amplitudes = forms.ends.shape, forms.movable.shape[1]
    placement = xp.pad(placement, ((0, width - d), (0, 0)))
    if isinstance(flow.waveform, HeldSamples):
        sets = flow.waveform.opens[:, None, None] * np.eye(width, amplitudes, -d)
        movable = flow.waveform.opens[:, None] & forms.movable
    else:
        sets, movable = xp.zeros((w, width, 1)), xp.zeros((w, 1), bool)
        placement = xp.concatenate([placement, np.eye(width, amplitudes, -d) * forms.movable.any(axis=0)], axis=1)
    chosen = xp.concatenate([np.eye(width) * (1 - sets.sum(axis=2, keepdims=True)), sets], axis=2)
    ends = xp.concatenate([product(forms.ends, chosen), chosen[:, d:]], axis=1)
    hessians, penalties = (product(chosen.mT, product(form, chosen)) for form in (forms.hessians, forms.penalties))
    doubts = xp.pad(forms.doubts, ((0, 0), (0, width - d)))
    return Forms(forms.size, ends, hessians, penalties, doubts, movable), placement


def _across(columns: Float[Array, "d c"], window: tuple) -> tuple[Float[Array, "d c"], tuple]:
    """One window of a linear recursion, which records the `columns` that enter it."""
    transition, source = window
    return product(transition, columns) + source, (columns,)


class _Regulated:
    """Windows as matrices, in variables with the feedback that keeps an unstable path's variations small.

    With the gains of a linear-quadratic regulator, those variables have the norm |δF|² + η|δx|² along the constraint,
    where η is how much an allowed error in G could change the Hessian. It matters on a path that rests on a saddle:
    there a δF far below the tolerance moves the state by its whole size, and the curvature by |δF|² alone is noise.
    """

    def __init__(self, flow: Dense, forms: Forms, jacobian: Float[Array, "m d"]):
        placement = _placement(flow.candidate)
        if flow.waveform is not None:
            forms, placement = _carried(flow, forms, placement)
        self.size, self._doubts, (_, d, width) = forms.size, forms.doubts, forms.ends.shape
        idle = xp.pad(~forms.movable, ((0, 0), (d, 0)))[..., None] * np.eye(width)  # They get a curvature of 1.
        rows = xp.pad(unit_rows(jacobian * self.size)[0], ((0, 0), (0, d - len(self.size))))
        self._close_loop(forms.ends, forms.hessians + forms.penalties + idle, forms.penalties, rows, placement)

    def _close_loop(self, ends: Array, forms: Array, penalties: Array, rows: Array, placement: Array) -> None:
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

        value, (feedback,) = scan(regulate, product(rows.T, rows), (ends, self._doubts, penalties), reverse=True)
        change = xp.concatenate([xp.broadcast_to(np.eye(d, width), (w, d, width)), feedback], axis=1)
        closed = product(ends, change)
        self._transitions, self._controls = closed[..., :d], closed[..., d:]
        self._forms = product(change.mT, product(forms, change))
        self.placement = placement
        if count := placement.shape[1]:
            self.placement = placement @ inverse_root(xp.eye(count) + placement.T @ value @ placement)

    def forward(self, start: Float[Array, "d c"], v: Variables, damped: Array) -> tuple[Float[Array, "d c"], Any]:
        """δx(τ), and the gradient of the second variation by each window's δx and v. `damped` columns count η."""
        end, (starts,) = recursion(_across, start, (self._transitions, product(self._controls, v)))
        gradients = product(self._forms, xp.concatenate([starts, v], axis=1))
        by_state = gradients[:, : len(start)] + damped * self._doubts[..., None] * starts
        return end[: len(self.size)], (by_state, gradients[:, len(start) :])

    def backward(self, end: Float[Array, "d c"], gradients: Any = None) -> tuple[Float[Array, "d c"], Variables]:
        """The gradients by δx(0) and by v, given those by δx(τ) and by each window's own variables."""
        end = xp.pad(end, ((0, len(self.placement) - len(end)), (0, 0)))
        by_state, by_own = gradients or (xp.zeros((len(self._controls), *end.shape)), 0)
        start, (ends,) = recursion(_across, end, (self._transitions.mT, by_state), reverse=True)
        return start, by_own + product(self._controls.mT, ends)


class _OpenLoop:
    """The same for a large system, in δF itself. Only the part of it that keeps to any waveform moves the state."""

    def __init__(self, flow: MatrixFree, costates: Array):
        self._flow, self._costates, self.size = flow, costates, xp.ones(flow.d)
        self._shapes, self._widths = flow.sized(flow.local_shapes), flow.windows.widths[:, None, None]
        self.placement = _placement(flow.candidate)

    def _within_waveform(self, forces: Float[Array, "w q p"]) -> Float[Array, "w q p"]:
        return forces if self._flow.waveform is None else self._flow.waveform.project(forces)

    def _sweep(self, start: State, sources: Array, backward: bool, jumps: Any = 0) -> tuple[State, tuple]:
        """`jumps` are added on entering each window."""

        def window(value: State, row: tuple) -> tuple[State, tuple]:
            nodes = self._flow.solve(row[1:], value + row[0], backward)
            return nodes[0 if backward else -1], (nodes,)

        rule = self._flow.windows.rule
        known = self._widths * product(rule.backward if backward else rule.forward, sources) + jumps
        return scan(window, start, (known, *self._flow.steps), reverse=backward)

    def _waypoint_products(self, states: Float[Array, "w q d"]) -> Float[Array, "w 1 d"]:
        """The gradient of the second variation of κ·W, by δx at the end of each window."""
        candidate, arrivals = self._flow.candidate, self._flow.windows.arrivals
        if candidate.waypoints is None or arrivals is None:
            return 0 * states[:, :1]
        products = apply(candidate.waypoints.hessians, states[arrivals, -1] * candidate.scale) * candidate.scale
        return by_window(len(states), arrivals, products / candidate.curvature_unit)[:, None]

    def forward(self, start: Float[Array, "d c"], v: Variables, damped: Array) -> tuple[Float[Array, "d c"], Any]:
        candidate = self._flow.candidate

        def column(_: None, row: tuple) -> tuple[None, tuple]:
            forces = self._within_waveform((self._shapes * row[1].reshape(self._shapes[:, :1].shape)).sum(axis=2))
            end, (states,) = self._sweep(row[0], self._flow.input_terms(forces), False)
            hessian_products = self._flow.products(self._costates, xp.concatenate([states, forces], axis=-1))[1][1]
            return None, (end, -hessian_products / candidate.curvature_unit, self._waypoint_products(states))

        ends, *products = scan(column, None, (start.T, xp.moveaxis(v, -1, 0)))[1]
        return ends.T, (*products, effort_share(candidate) * v)

    def _pull_back(self, end: State, by_point: Float[Array, "w q d+p"], jumps: Any) -> tuple[State, Array]:
        """One column of `backward`."""
        flow = self._flow
        start, (costates,) = self._sweep(end, by_point[..., : flow.d], True, jumps)
        by_force = self._within_waveform(flow.input_gradients(costates) + by_point[..., flow.d :])
        by_force = flow.windows.weights[..., None] * by_force
        return start, (by_force[:, :, None] * self._shapes).sum(1).reshape(len(by_force), -1)

    def backward(self, end: Float[Array, "d c"], gradients: Any = None) -> tuple[Float[Array, "d c"], Variables]:
        points, count = self._flow.points, end.shape[1]
        *products, by_own = gradients or (xp.broadcast_to(0 * points, (count, *points.shape)), xp.zeros(count), 0)
        starts, by_force = scan(lambda _, row: (None, self._pull_back(*row)), None, (end.T, *products))[1]
        return starts.T, by_own + xp.moveaxis(by_force, 0, -1)

    def waypoint_normals(self, waypoints: Passages) -> tuple[Float[Array, "d m"], Variables]:
        """The gradients of their rows. With no regulator to carry a penalty, they join those of the target."""
        flow, arrivals = self._flow, self._flow.windows.arrivals
        assert arrivals is not None

        def column(_: None, row: tuple) -> tuple[None, tuple]:
            arrival, normal = row
            jumps = (xp.arange(len(flow.points)) == arrival)[:, None, None] * normal
            return None, self._pull_back(0 * normal, 0 * flow.points, jumps)

        normals = unit_rows(waypoints.jacobian * flow.candidate.scale)[0]
        starts, by_force = scan(column, None, (arrivals[waypoints.owners], normals))[1]
        return starts.T, xp.moveaxis(by_force, 0, -1)


def _lanczos(multiply: Callable, tangent: Callable, starts: Float[Array, "c n"]) -> Float[Array, "c k k"]:
    """The Hessian along the constraint, restricted to the Krylov space of each start."""

    def extend(i: Array, carry: tuple) -> tuple:
        basis, vectors, lower = carry
        size = length(vectors)
        for _ in range(2):
            vectors = tangent(vectors - ((basis @ vectors[..., None]).mT @ basis)[:, 0])
        fresh = length(vectors) > by_precision(*_BREAKDOWN) * size
        vectors = xp.where(fresh, ratio(vectors, length(vectors)), 0)
        basis, images = put(basis, (slice(None), i), vectors), multiply(vectors)
        row = xp.where(fresh, (basis @ images[..., None])[..., 0], xp.arange(_LANCZOS_STEPS) == i)
        return basis, images, put(lower, (slice(None), i), row)

    c, n = starts.shape
    start = xp.zeros((c, _LANCZOS_STEPS, n)), starts, xp.zeros((c, _LANCZOS_STEPS, _LANCZOS_STEPS))
    lower = xp.triu(fori_loop(0, _LANCZOS_STEPS, extend, start)[2], -1)
    return lower + xp.tril(lower, -1).mT


class _SecondVariation:
    """Products with the Hessian of the Lagrangian, and the constraint's normals, for vectors that are rows."""

    def __init__(self, flow: Flow, windows: _Regulated | _OpenLoop, end: Terminus):
        candidate, self._windows, self._count = flow.candidate, windows, len(flow.rates)
        self.size = candidate.scale * windows.size
        self.rows, self.lengths = unit_rows(end.jacobian[:, 1:] * self.size)
        self.final = end.hessian[1:, 1:] * self.size * self.size[:, None] / candidate.curvature_unit
        self._fixed = (windows.placement == 0).all(axis=0)
        self.normals = self._flat(*windows.backward(self.rows.T))
        if isinstance(windows, _OpenLoop) and candidate.waypoints is not None:
            self.normals = xp.concatenate([self.normals, self._flat(*windows.waypoint_normals(candidate.waypoints))])
        self.space = row_space(xp.where(xp.isfinite(self.normals).all(), self.normals, 0), by_precision(*_REDUNDANT))

    def _flat(self, start: Float[Array, "d c"], v: Variables) -> Float[Array, "c n"]:
        return xp.concatenate([v.reshape(-1, v.shape[-1]), self._windows.placement.T @ start]).T

    def multiply(
        self, vectors: Float[Array, "c n"], damped: Any, adjoint: Any = 0, stretch: int = 0
    ) -> tuple[Array, Float[Array, "d c"], Float[Array, " c"]]:
        """Also gives δx(τ), and the gradient by θ. `adjoint` is a further gradient by δx(τ), and `stretch` is θ."""
        split = vectors.shape[1] - len(self._fixed)
        v, moves = vectors[:, :split].T.reshape(self._count, -1, len(vectors)), vectors[:, split:]
        start = self._windows.placement @ moves.T
        dx, gradients = self._windows.forward(put(start, -1, stretch) if stretch else start, v, damped)
        by_start, by_own = self._windows.backward(product(self.final, dx) + adjoint, gradients)
        return self._flat(by_start, by_own) + xp.pad(moves * self._fixed, ((0, 0), (split, 0))), dx, by_start[-1]

    def tangent(self, vectors: Float[Array, "c n"]) -> Float[Array, "c n"]:
        return vectors - product(vectors @ self.space.basis.T, self.space.basis)


def _duration_variation(flow: Flow, form: _SecondVariation, end: Terminus) -> tuple[Scalar, Float[Array, "1 n"]]:
    """The second variation for δτ = τ, with the least δF that puts the end back on the target; and its gradient.

    The end runs on, or with a waveform the whole path stretches. It is infinite if no δF can, as for a
    deadline, or a bang-bang forcing with no switch to spare.
    """
    assert end.rate is not None and end.rate_gradient is not None
    candidate, stretch = flow.candidate, int(flow.stretch is not None)
    runs_on = candidate.duration * (1 - stretch)
    move = xp.concatenate([candidate.duration[None], runs_on * end.rate])
    end_gradient = (end.hessian @ move - runs_on * end.rate_gradient) / candidate.curvature_unit
    cross, drift = (end_gradient[1:] * form.size)[:, None], end.jacobian @ move
    misses = ratio(drift, form.lengths)
    if stretch:
        misses = misses + (form.rows @ form.multiply(0 * form.normals[:1], 0, stretch=1)[1])[:, 0]
    particular = -misses[None] @ form.space.inverse[: len(misses)]
    slope, dx, by_stretch = form.multiply(particular, 0, cross, stretch)
    second_variation = (particular * slope).sum() + (cross * dx).sum() + end_gradient @ move + stretch * by_stretch[0]
    residual = xp.abs(drift + form.lengths * (form.rows @ dx)[:, 0])
    allowed = candidate.end_units(end) + xp.maximum(xp.abs(drift), xp.abs(misses) * form.lengths)
    unreached = (residual > _UNREACHED * candidate.shape_tolerance * allowed).any()
    return xp.where(unreached, np.inf, second_variation), form.tangent(slope)


def curvatures(
    flow: Flow, costates: Array, hessians: Array | None, found: Ascent, end: Terminus
) -> tuple[Scalar, Scalar | None]:
    """The least δ²cost at fixed τ, which is 1 for the effort of a linear problem; and τ²·cost″(τ)/cost if τ is free.

    `hessians` are those of G·rate, which a dense flow has.
    """
    candidate = flow.candidate
    if candidate.model.equalities is not None:
        end = end._replace(jacobian=xp.where(active_rows(candidate, end)[:, None], end.jacobian, 0))
    if isinstance(flow, MatrixFree):
        form = _SecondVariation(flow, _OpenLoop(flow, costates), end)
    else:
        assert hessians is not None
        windows = _Regulated(flow, window_forms(flow, costates, hessians, found), end.jacobian[:, 1:] * candidate.scale)
        form = _SecondVariation(flow, windows, end)
    starts = xp.asarray(np.random.RandomState(1).standard_normal((1, form.normals.shape[1])))
    varies_duration = candidate.model.free and (isinstance(flow, Dense) or flow.stretch is None)
    if varies_duration:
        second_variation, slope = _duration_variation(flow, form, end)
        starts = xp.concatenate([starts, slope])
    reduced = _lanczos(lambda vectors: form.multiply(vectors, np.arange(len(starts)) == 0)[0], form.tangent, starts)
    finite = xp.stack([xp.isfinite(part).all() for part in (form.normals, reduced, form.final, costates)]).all()
    reduced = xp.where(finite, reduced, 0)
    least = xp.where(finite, least_eigenvalue(reduced[0]), xp.nan)
    if not varies_duration:
        return least, None
    # The Schur complement: what the other variations can save. A curvature near zero is raised to the tolerance.
    shift = xp.minimum(least_eigenvalue(reduced[1]) - candidate.shape_tolerance, 0)
    reduction = (starts[1] ** 2).sum() / pivots(reduced[1], shift[None])[0, 0]
    return least, xp.where(finite, 2 * (second_variation - reduction), xp.nan)
