"""Finds the first zero of K in a block of steps, even where K only dips through zero and back within one of them."""

from math import comb
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._numerics.adaptive import NODES, StepBlock, evaluate, polynomial
from .._numerics.arrays import Flag, Scalar, by_precision, constant, dot, ratio
from .._numerics.driver import fori_loop, while_loop, xp

_DEGREE, _MIDDLE = len(NODES) - 1, len(NODES) // 2
# Of a step, in float64 and in float32. A dip that is narrower is no deeper than the step's error.
_NARROWEST = 2.0**-18, 2.0**-11
# From a polynomial's values at the nodes to its coefficients in Bernstein's basis.
_TO_BERNSTEIN = np.linalg.inv(
    [[comb(_DEGREE, k) * s**k * (1 - s) ** (_DEGREE - k) for k in range(_DEGREE + 1)] for s in NODES]
)
_SECTIONS, _ROUNDS = 16, 5  # A bracket is cut into this many parts this many times, and then a secant is exact.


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


def _brackets(gaps: Float[Array, "n q"], low: Float[Array, " n"]) -> tuple[Array, Array]:
    """The fractions of each step between which K first falls to zero after `low`. The second may be infinite.

    Over any interval, a polynomial is positive if its Bernstein coefficients are, and falls if they do. An interval of
    which neither is known is halved, and the one that follows a positive one is twice as wide.
    """
    coefficients, narrowest = polynomial(gaps), by_precision(*_NARROWEST)

    def is_open(low: Array, high: Array) -> Array:
        return (low < 1) & xp.isinf(high)

    def search(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, width = carry
        end = xp.minimum(low + width, 1)
        values = evaluate(coefficients, low[:, None] + (end - low)[:, None] * constant(NODES)[None])
        bernstein = dot(constant(_TO_BERNSTEIN)[None], values[:, None])
        is_narrow, falls = width <= narrowest, (xp.diff(bernstein, axis=1) <= 0).all(axis=1)
        starts_across = values[:, 0] <= 0  # It met zero just where the last step ended.
        crosses = is_open(low, high) & (starts_across | (values[:, -1] <= 0) & (falls | is_narrow))
        high = xp.where(crosses, xp.where(starts_across, low, end), high)
        is_clear = is_open(low, high) & (is_narrow | ~(bernstein <= 0).any(axis=1))
        return xp.where(is_clear, end, low), high, xp.where(is_clear, 2 * width, width / 2)

    start = low, xp.full_like(low, np.inf), xp.ones_like(low)
    return while_loop(lambda carry: is_open(*carry[:2]).any(), search, start)[:2]


def first_crossing(earlier: Crossing, steps: StepBlock) -> Crossing:
    taken = steps.widths > 0
    gaps = xp.where(taken[..., None], steps.values[..., 1, :], 0)  # A step that was rejected may have overflowed.
    # A K that starts at zero takes its sign from the middle of the first step in which it has one.
    signs = xp.sign(xp.where(gaps[..., 0] != 0, gaps[..., 0], gaps[..., _MIDDLE]))
    sign = xp.where(earlier.sign != 0, earlier.sign, _first(signs != 0, signs))
    was_signed = (earlier.sign != 0)[None] | (xp.cumsum(abs(signs), axis=0) > abs(signs)) | (gaps[..., 0] != 0)
    watched_from = xp.where(taken & was_signed, 0, xp.where(signs != 0, constant(NODES[_MIDDLE]), 1))

    gaps = gaps * sign[None, ..., None]
    low, high = (part.reshape(taken.shape) for part in _brackets(gaps.reshape(-1, len(NODES)), watched_from.ravel()))
    found = xp.isfinite(high)
    parts = (_first(found, part) for part in (*steps, xp.stack([low, xp.minimum(high, 1)], axis=-1)))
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
