"""Local polynomials by least squares, each through its own centre. They serve grids and scattered points alike.

The host fits them. A `Interpolator` then evaluates them, on the host or in a compiled program.
"""

import itertools
import math
import operator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._numerics.arrays import dot
from .._numerics.driver import on_host, put, running, solve_stack, xp

Offsets = Float[np.ndarray, "centres neighbours k"]
_HIGHEST_DEGREE, _MOST_TERMS = 5, 28  # So a quadratic is used up to six parameters.
_NEIGHBOURS = 1.6  # For each term, which leaves enough over to judge the fit by.
_RIDGE = 1e-13  # Times ten to a term's degree. Where the neighbours cannot tell two terms apart, the lower is kept.
_LOCALITY = 6  # A moving plane's weights fall as this power of the distance.
_SLOPE_RIDGE = 1e-12  # It has no slope in a direction in which it has no neighbours.
# The most that the weights of an interpolation may add up to, as they multiply its errors: its Lebesgue constant.
_MOST_POLYNOMIAL_GAIN, _MOST_PLANE_GAIN = 30, 4


def highest_degree(dimensions: int) -> int:
    fitting = (
        degree for degree in range(_HIGHEST_DEGREE, 1, -1) if math.comb(degree + dimensions, degree) <= _MOST_TERMS
    )
    return next(fitting, 1)


def neighbours_for(degree: int, dimensions: int) -> int:
    """Not counting the centre."""
    return math.ceil(_NEIGHBOURS * len(_powers(degree, dimensions))) + 1


@cache
def _powers(degree: int, dimensions: int) -> Int[np.ndarray, "terms k"]:
    factors = (itertools.combinations_with_replacement(range(dimensions), d) for d in range(1, degree + 1))
    return np.array([np.bincount(term, minlength=dimensions) for term in itertools.chain(*factors)])


def _monomials(offsets: Float[np.ndarray, "... k"], degree: int) -> Float[np.ndarray, "... terms"]:
    powers = _powers(degree, offsets.shape[-1])
    each = xp.stack(list(itertools.accumulate([offsets] * degree, operator.mul, initial=xp.ones_like(offsets))))
    return xp.moveaxis(math.prod(each[powers[:, j], ..., j] for j in range(offsets.shape[-1])), 0, -1)


def moving_plane(
    offsets: Offsets, used: Bool[np.ndarray, "centres neighbours"], targets: Float[np.ndarray, "centres k"]
) -> Float[np.ndarray, "centres neighbours"]:
    """The neighbours' weights in a plane that is fitted about each target: Lancaster and Salkauskas's moving least
    squares. Between known points it is all but their mean, so a multiplier that is positive at them stays so."""
    gaps = xp.concatenate([-targets[:, None], offsets - targets[:, None]], axis=1)  # The centre is first.
    used = xp.concatenate([xp.ones((len(used), 1), bool), used], axis=1)
    distances = xp.where(used, xp.sqrt(dot(gaps, gaps)), np.inf).clip(1e-12)
    least = distances.min(axis=1, keepdims=True)
    design = xp.concatenate([xp.ones_like(distances)[..., None], gaps / least[..., None]], axis=2)
    weighted = design * (least / distances)[..., None] ** _LOCALITY
    ridge = np.diag(np.append(0, np.full(targets.shape[1], _SLOPE_RIDGE)))
    normal = dot(weighted.mT[:, :, None], design.mT[:, None]) + ridge[None]
    constant_term = solve_stack(normal, xp.broadcast_to(np.eye(len(ridge), 1), (*normal.shape[:2], 1)))
    return dot(weighted, constant_term.mT)[:, 1:]


class Fits(NamedTuple):
    """One for each centre. They act on differences from the value there."""

    radius: Float[np.ndarray, " centres"]
    operators: Float[np.ndarray, "centres terms neighbours"]  # From the neighbours' values to the coefficients.
    design: Float[np.ndarray, "centres neighbours terms"]

    @classmethod
    def through(cls, offsets: Offsets, used: Bool[np.ndarray, "centres neighbours"], degree: int) -> "Fits":
        distances = np.linalg.norm(offsets, axis=2) * used
        radius = distances.max(axis=1, initial=1e-12)
        with running(host=True):
            design = _monomials(offsets * (used / radius[:, None])[..., None], degree)
        # What a polynomial leaves out grows as a power of the distance, so the nearest neighbours count most.
        weights = used / (0.3 + distances / radius[:, None]) ** (2 * degree + 2)
        weighted = design.mT * weights[:, None]
        ridge = np.diag(_RIDGE * 10.0 ** _powers(degree, offsets.shape[2]).sum(axis=1))
        return cls(radius, np.linalg.solve(weighted @ design + ridge, weighted), design)

    def residuals(self, changes: Float[np.ndarray, "centres neighbours m"]) -> Float[np.ndarray, "centres neighbours"]:
        return np.linalg.norm(changes - self.design @ (self.operators @ changes), axis=2)

    def errors(self, changes: Float[np.ndarray, "centres neighbours m"]) -> Float[np.ndarray, "centres neighbours"]:
        """Of predicting each neighbour from the others. One that the others say nothing of has an infinite error."""
        room = 1 - np.sum(self.design * self.operators.mT, axis=2)
        return np.where(room > 1e-4, self.residuals(changes) / np.maximum(room, 1e-4), np.inf)


class Interpolator(NamedTuple):
    """Interpolates the rows of `values` about each centre: by a polynomial, or by a plane if that is safer."""

    values: Float[Any, "rows width"]
    stencils: Int[Any, "centres 1+neighbours"]  # The row of each centre, and then those of its neighbours.
    places: Float[Any, "centres k"]
    offsets: Float[Any, "centres ring k"]  # Of the nearest neighbours, which a plane goes through,
    used: Bool[Any, "centres ring"]  # where there are so many.
    radius: Float[Any, " centres"]  # As in the polynomials' `Fits`.
    operators: Float[Any, "centres neighbours terms"]
    is_curved: Bool[Any, " centres"]  # Whether the polynomial has been seen to predict better than a plane.

    def _plane(self, centres: Int[Any, " n"], targets: Float[Any, "n k"]) -> Float[Any, "n neighbours"]:
        weights = moving_plane(self.offsets[centres], self.used[centres], targets)
        weights = weights / xp.maximum(xp.abs(weights).sum(axis=1, keepdims=True) / _MOST_PLANE_GAIN, 1)
        return xp.pad(weights, [(0, 0), (0, self.operators.shape[1] - weights.shape[1])])

    def _weights(self, centres: Int[Any, " n"], places: Float[Any, "n k"]) -> Float[Any, "n neighbours"]:
        """Of the neighbours' differences from the centre."""
        targets = places - self.places[centres]
        terms: Any = _monomials(targets / self.radius[centres, None], highest_degree(places.shape[1]))
        weights = dot(self.operators[centres], terms[:, None])
        is_flat = ~self.is_curved[centres] | (xp.abs(weights).sum(axis=1) > _MOST_POLYNOMIAL_GAIN)
        if on_host():
            return put(weights, is_flat, self._plane(centres[is_flat], targets[is_flat]))
        return xp.where(is_flat[:, None], self._plane(centres, targets), weights)

    def at(self, centres: Int[Any, " n"], places: Float[Any, "n k"]) -> Float[Any, "n width"]:
        """At each place, about the centre with its number."""
        weights = self._weights(centres, places)
        weights = xp.concatenate([1 - weights.sum(axis=1, keepdims=True), weights], axis=1)
        if not on_host():
            return xp.sum(weights[..., None] * self.values[self.stencils[centres]], axis=1)
        values, order = np.empty((len(places), self.values.shape[1])), np.argsort(centres, kind="stable")
        for stencil, own in zip(self.stencils, np.split(order, np.cumsum(np.bincount(centres))[:-1]), strict=True):
            values[own] = weights[own] @ self.values[stencil]
        return values
