"""Starts through state space: a straight line to the nearest point of the target, and random curves about it.

These find minima that no perturbation of the forcing does.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar, by_precision, constant, norm, ratio
from ..._numerics.driver import linear_solve, select, while_loop, xp
from ..._problem.model import Model, State
from ..interface import MODES, Perturbation
from .radau import States
from .scaling import extent, natural_force, state_units

_PROJECTIONS = 80  # Each at most doubles or about halves the distance, so these span any units.
_MET = 1e-4  # A step this short, relative to the state, is more than a start needs.
_RIDGE = 1e-8, 1e-4  # For constraints that repeat each other, in float64 and float32.


def nearest_on_target(model: Model, t: Scalar, x: State, units: State) -> tuple[State, Any]:
    """By the Gauss-Newton method, in `units`. Gives `x` itself, and False, if that finds no such point."""
    ridge = by_precision(*_RIDGE) * constant(np.eye(model.constraints))

    def project(carry: tuple[State, Any, int]) -> tuple[State, Any, int]:
        y, _, done = carry
        value, _, rows = model.target(t, y * units)
        if model.equalities is not None:
            number = np.arange(model.constraints)
            counts = model.equalities | (number < model.inequalities.stop) & (value > 0)
            value, rows = xp.where(counts, value, 0), xp.where(counts[:, None], rows, 0)
        rows = rows * units[None]
        weights = ratio(1, norm(rows))
        rows = rows * weights[:, None]
        step = linear_solve(rows @ rows.T + ridge, (weights * value)[:, None])[:, 0] @ rows
        length = xp.where(xp.any((weights == 0) & (value != 0)), np.nan, norm(step) / xp.maximum(norm(y), _MET))
        return y - step / xp.maximum(1, norm(step) / (1 + norm(y))), length, done + 1

    start = x / units, xp.full((), np.inf, x.dtype), 0
    y, length, _ = while_loop(lambda carry: (carry[1] > _MET) & (carry[2] < _PROJECTIONS), project, start)
    return select(length <= _MET, y * units, x), length <= _MET


def towards_target(
    model: Model,
    duration: Scalar,
    s: Float[Array, "n stages"],
    states: States,
    reach: State,
    least: Scalar,
    perturbation: Perturbation,
) -> States:
    """`states`, at the fractions `s` of the duration, perturbed and bent so as to end on the target.

    Their units allow for a forcing of at `least` this size.
    """
    size, lead = perturbation.size, perturbation.lead

    def units(*points: State) -> State:
        sizes = extent(model, xp.concatenate([states[:, -1], xp.stack([model.x0, *points])])[None])
        return state_units(sizes, reach, natural_force(sizes, reach, least))

    # The perturbation leaves traces on the goal that say nothing of its scale, so that comes from the plain one.
    end = states[-1, -1]
    plain, found = nearest_on_target(model, duration, end, units())
    goal = nearest_on_target(model, duration, end + size * units(plain) * perturbation.states[0], units(plain))[0]
    waves = xp.sin(s[..., None] * constant(np.pi * np.arange(1, MODES))[None, None])
    curves = (waves / constant(np.sqrt(np.arange(1, MODES)))[None, None]) @ perturbation.states[None, 1:]
    return (
        states
        + lead * s[..., None] * (goal - end)[None, None]
        + size * units(select(found, plain, goal))[None, None] * curves
    )
