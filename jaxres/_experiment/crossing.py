"""Finds the first zero of K in a block of steps, even where K only dips through zero and back within one of them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._numerics.adaptive import NODES, Steps, evaluate, polynomial
from .._numerics.arrays import Flag, Scalar, constant, ratio
from .._numerics.driver import fori_loop, xp

_MIDDLE = len(NODES) // 2
# For the nearest approach between two nodes. Needed by test_drive_finds_the_briefest_crossing_in_a_batch.
_NEWTON_STEPS = 2
# A bracket is cut into this many parts this many times, and then a secant is exact. Needed by
# test_drive_from_a_start_on_the_target.
_SECTIONS, _ROUNDS = 16, 4


class Crossing(NamedTuple):
    """Each part may have a leading axis of lanes."""

    found: Flag
    sign: Scalar  # Of K so far; zero until it leaves zero.
    start: Scalar  # The step in which it crosses,
    width: Scalar
    values: Float[Array, "2 q"]  # the effort and K at that step's nodes,
    bracket: Float[Array, " 2"]  # and the fractions of the step between which it does.

    @classmethod
    def none(cls, like: Scalar) -> "Crossing":
        zero = xp.zeros_like(like)
        values = xp.zeros((*zero.shape, 2, len(NODES)), zero.dtype)
        return cls(zero > 0, zero, zero, zero, values, values[..., 0])


def _first(flags: Array, array: Array) -> Array:
    """The entry of `array` at the first of `flags` that holds, along the first axis of both."""
    if len(flags) == 1:
        return array[0]
    k = xp.argmax(flags, axis=0)
    return array[k] if k.ndim == 0 else array[k, xp.arange(len(k))]


def _slope(coefficients: Array) -> Array:
    powers = constant(2 * np.arange(coefficients.shape[-1] - 1, 0, -1))
    return coefficients[..., :-1] * powers[(None,) * (coefficients.ndim - 1)]


def first_crossing(earlier: Crossing, steps: Steps) -> Crossing:
    taken = steps.widths > 0
    gaps = xp.where(taken[..., None], steps.values[..., 1, :], 0)  # A step that was rejected may have overflowed.
    nodes = constant(NODES)[(None,) * (gaps.ndim - 1)]
    # A K that starts at zero takes its sign from the middle of the first step in which it has one.
    signs = xp.sign(xp.where(gaps[..., 0] != 0, gaps[..., 0], gaps[..., _MIDDLE]))
    sign = xp.where(earlier.sign != 0, earlier.sign, _first(signs != 0, signs))
    signed = (earlier.sign != 0)[None] | (xp.cumsum(abs(signs), axis=0) > abs(signs)) | (gaps[..., 0] != 0)
    past_middle = nodes[..., :-1] >= nodes[..., _MIDDLE, None]
    watched = taken[..., None] & (signed[..., None] | (signs != 0)[..., None] & past_middle)

    gaps = gaps * sign[None, ..., None]
    coefficients = polynomial(gaps)
    slope = _slope(coefficients)
    bend, low, high = _slope(slope), nodes[..., :-1], nodes[..., 1:]
    nearest = xp.broadcast_to((low + high) / 2, watched.shape)
    for _ in range(_NEWTON_STEPS):
        nearest = xp.clip(nearest - ratio(evaluate(slope, nearest), abs(evaluate(bend, nearest))), low, high)
    dips = (evaluate(coefficients, nearest) <= 0) & (nearest > low)
    crosses = watched & (dips | (gaps[..., 1:] <= 0))

    lows = xp.where(crosses, low, 1).min(axis=-1)
    highs = xp.where(crosses, xp.where(dips, nearest, high), 1).min(axis=-1)
    found = crosses.any(axis=-1)
    parts = (_first(found, part) for part in (*steps, xp.stack([lows, highs], axis=-1)))
    latest = Crossing(found.any(axis=0), sign, *parts)
    if not earlier.found.ndim:  # One lane alone stops at its crossing.
        return latest
    return Crossing(*(xp.where(earlier.found, old.T, new.T).T for old, new in zip(earlier, latest, strict=True)))


def locate(crossing: Crossing) -> tuple[Scalar, Scalar, Scalar]:
    """The time and the effort; and the depth of the parabola that has K's slope and curvature there."""
    coefficients = polynomial(crossing.values)
    gap = coefficients[..., 1, :] * crossing.sign[..., None]
    cuts = constant(np.arange(1, _SECTIONS + 1) / _SECTIONS)[(None,) * crossing.sign.ndim]

    def narrow(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, length = bracket
        before = xp.where(evaluate(gap, low + length * cuts) <= 0, cuts, 1).min(axis=-1, keepdims=True) - 1 / _SECTIONS
        return low + length * before, length / _SECTIONS

    low, length = fori_loop(0, _ROUNDS, narrow, (crossing.bracket[..., :1], xp.diff(crossing.bracket)))
    ends = evaluate(gap, xp.concatenate([low, low + length], axis=-1))
    s = low + length * xp.clip(ratio(ends[..., :1], -xp.diff(ends)), 0, 1)
    slope, bend = (evaluate(derivative, s)[..., 0] for derivative in (_slope(gap), _slope(_slope(gap))))
    depth = slope**2 / (2 * abs(bend))
    return crossing.start + s[..., 0] * crossing.width, evaluate(coefficients[..., 0, :], s)[..., 0], depth
