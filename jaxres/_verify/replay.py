"""Joins the windows: x and ε forward, and G backward.

An unstable path magnifies any error, the check's own too. So x and G each take up the solution's value before that has
gone far, and the gaps that they leave there are added up.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import Scalar, epsilon
from .._numerics.driver import put, scan, xp
from .._problem.model import State
from .algebra import qr
from .flow import Dense, Flow
from .lobatto import product

FULL_BASIS = 64  # A limit on work, which `Report` documents: above this many states or inputs, ε is sampled
_SAMPLED = 4  # by this many vectors.
# The most that an error may grow before a restart. F is promised to 1e-4 and checked to 2e-3, which leaves room for it.
_GROWTH_LIMIT = np.log(10)
_PROBES = 3  # Random errors at once, since any one may happen to miss the mode that grows.


class Tangents(NamedTuple):
    values: Float[Array, "w q d r"]  # ε, in units of the state's size.
    triangles: Float[Array, "w r r"]  # R in the QR factorisation of ε across each window,
    turn: Float[Array, "r r"]  # and the last Q in terms of the first.
    full: bool

    @property
    def growth(self) -> Float[Array, " w"]:
        """The logarithm of how much the fastest-growing ε grows across each window."""
        return xp.log(xp.maximum(xp.abs(self.triangles[:, 0, 0]), epsilon()))  # A map may lose ε altogether.


def tangents(flow: Flow) -> Tangents:
    """The states that the model adds take no part in the basis. Their ε starts at zero, and gathers what others add."""
    model = flow.candidate.model
    d, gathered = model.size, flow.d - model.size
    full = max(d, model.field.inputs) <= FULL_BASIS
    # A generic basis, so that its first vector finds the fastest growth even where the states are uncoupled.
    first = np.linalg.qr(np.random.RandomState(0).standard_normal((d, d if full else min(d, _SAMPLED))))[0]

    def window(carry: tuple[Array, Array, Array], step: tuple) -> tuple[tuple[Array, Array, Array], tuple]:
        (basis, stretch, total), start = carry, product(*carry[:2])
        moved = flow.across(step, xp.concatenate([basis, 0 * total]) if gathered else basis)
        new_basis, triangle = qr(moved[:d])
        if gathered:
            start, total = xp.concatenate([start, total]), total + product(moved[d:], stretch)
        return (new_basis, product(triangle, stretch), total), (start, triangle)

    stretch = xp.asarray(first.T if full else np.eye(first.shape[1]))
    start = xp.asarray(first), stretch, xp.zeros((gathered, len(stretch)))
    (last, *_), (starts, triangles) = scan(window, start, flow.steps)
    return Tangents(flow.tangents(starts), triangles, product(first.T, last), full)


def _restarts(growth: Float[Array, " w"], forced: Bool[Array, " w"]) -> Bool[Array, " w"]:
    """The windows before which to take up the solution's value: the `forced` ones, and as often as `growth` demands."""

    def window(grown: Scalar, row: tuple) -> tuple[Scalar, tuple]:
        restart = row[1] | (grown + row[0] > _GROWTH_LIMIT)
        return xp.maximum(xp.where(restart, 0, grown) + row[0], 0), (restart,)

    return put(scan(window, xp.zeros(()), (growth, forced))[1][0], 0, False)


def states(flow: Flow, growth: Float[Array, " w"]) -> tuple[Float[Array, "w q d"], Scalar]:
    """The replay less the solution's state, and the sum of its gaps. It restarts at each of the solution's segments.

    The part of a gap that may be rounding is carried on. So noise cancels, however long the mesh, and a drift adds up.
    """
    candidate, windows = flow.candidate, flow.windows
    starts, mesh = windows.edges[:-1], candidate.mesh
    on_mesh = mesh[xp.minimum(xp.searchsorted(mesh, starts), len(mesh) - 1)] == starts
    restarts = _restarts(growth, on_mesh) & (windows.widths > 0)
    first = (candidate.model.starting(candidate.chosen) - windows.states[0, 0]) / candidate.scale

    def window(arrived: State, row: tuple) -> tuple[State, tuple]:
        limit, own, *step = row
        start = xp.minimum(xp.maximum(arrived, -limit), limit)
        return flow.across(step, start[:, None])[:, 0] + own, (start, arrived - start)

    limits = xp.where(restarts[:, None], flow.rounding, np.inf)
    last, (carried, dropped) = scan(window, first, (limits, flow.gaps[:, -1], *flow.steps))
    gaps = flow.gaps + flow.tangents(carried[..., None])[..., 0]
    total = xp.abs(first).max() + xp.abs(dropped).max(axis=1).sum() + xp.abs(last).max()
    return gaps, total + xp.abs(gaps).max() ** 2  # The square is what linearising leaves out.


def costates(flow: Flow, growth: Float[Array, " w"], final: State) -> tuple[Float[Array, "w q d"], Scalar]:
    """G from its terminal condition, and its gap from the solution's G, which has only the user's own components."""
    claimed, widths = flow.windows.costates * flow.candidate.scale, flow.windows.widths
    inner = flow.windows.edges[1:] < flow.windows.edges[-1]
    planned = _restarts(growth[::-1], xp.zeros(len(widths), bool))[::-1]
    # One displacement's `growth` misses a mode that shrinks and then grows. Random errors in each window do not.
    draws = np.random.RandomState(0).standard_normal((len(widths), _PROBES if isinstance(flow, Dense) else 1, flow.d))
    size = flow.candidate.model.size
    draws[..., size:] = 0
    errors = xp.asarray(draws / np.abs(draws).max(axis=2, keepdims=True)) * (widths > 0)[:, None, None]

    def window(carry: tuple[State, Array, Scalar], row: tuple) -> tuple[tuple[State, Array, Scalar], tuple]:
        (arrived, error, count), (planned, inner, own, added, jump, *step) = carry, row
        arrived = arrived + jump
        restart = (planned | (xp.abs(error).max() > np.exp(_GROWTH_LIMIT) * xp.sqrt(count))) & inner
        end, error = xp.where(restart & flow.own, own, arrived), xp.where(restart, 0, error) + added
        error = xp.stack([xp.where(flow.own, flow.back(step, part), 0) for part in error])
        gap = xp.abs(arrived - own)[:size].max()
        return (flow.back(step, end), error, xp.where(restart, 0, count) + inner), (end, gap, restart)

    jumps = xp.zeros(claimed[1:].shape) if flow.windows.jumps is None else flow.windows.jumps * flow.candidate.scale
    start, rows = (final, 0 * errors[0], xp.ones(())), (planned, inner, claimed[1:], errors, jumps, *flow.steps)
    (first, *_), (ends, gaps, restarts) = scan(window, start, rows, reverse=True)
    largest = xp.maximum(gaps.max(), xp.abs(first - claimed[0])[:size].max())
    return flow.costates(ends), xp.maximum(largest, xp.where(restarts, gaps, 0).sum())
