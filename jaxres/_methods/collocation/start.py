"""Starts through state space: a straight line to the nearest point of the target, and random curves about it.

These find minima that no perturbation of the forcing does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.arrays import Scalar, by_precision, constant, norm, ratio
from ..._numerics.driver import fori_loop, select, solve_stack, while_loop, xp
from ..._numerics.mesh import locate
from ..._problem.model import Model, State
from ..interface import MODES, Perturbation
from .expansion import expand_waypoints, with_integral
from .radau import States, exact

_PROJECTIONS = 80  # Each at most doubles or about halves the distance, so these span any units.
_PASSES = 8  # Of Gauss and Newton's method towards the waypoints, which a start need not meet.
_MET = 1e-4  # A step this short, relative to the distance gone, is more than a start needs.
_RIDGE = 1e-8, 1e-4  # For constraints that repeat each other, in float64 and float32.


def least_multipliers(rows: Float[Array, "*k m d"], values: Float[Array, "*k m"]) -> Float[Array, "*k m"]:
    """Those of the rows whose sum is the least step that changes them by `values`."""
    weights = ratio(1, norm(rows))
    rows = rows * weights[..., None]
    gram = rows @ rows.mT
    ridge = xp.broadcast_to(by_precision(*_RIDGE) * constant(np.eye(rows.shape[-2])), gram.shape)
    return weights * solve_stack(gram + ridge, (weights * values)[..., None], definite=True)[..., 0]


def nearest_on_target(model: Model, t: Scalar, x: State, units: State) -> tuple[State, Any]:
    """By the Gauss-Newton method, in `units`. Gives `x` itself, and False, if that finds no such point."""
    number = np.arange(model.constraints)

    def project(carry: tuple[State, Any, int]) -> tuple[State, Any, int]:
        move, _, done = carry
        value, _, rows = model.target(t, with_integral(model, x + move * units, 0))
        counts = (number < model.counts[0]) | (number < model.inequalities.stop) & (value > 0)
        value, rows = xp.where(counts, value, 0), xp.where(counts[:, None], rows[:, : len(x)] * units[None], 0)
        step, lost = least_multipliers(rows, value) @ rows, xp.any((norm(rows) == 0) & (value != 0))
        length = xp.where(lost, np.nan, norm(step) / xp.maximum(norm(move), _MET))
        return move - step / xp.maximum(1, norm(step) / (1 + norm(move) ** 2)), length, done + 1

    start = 0 * x, xp.full((), np.inf, x.dtype), 0
    move, length, _ = while_loop(lambda carry: (carry[1] > _MET) & (carry[2] < _PROJECTIONS), project, start)
    return select(length <= _MET, x + move * units, x), length <= _MET


def towards_target(
    model: Model,
    duration: Scalar,
    s: Float[Array, "n stages"],
    states: States,
    units_to: Callable[[State], State],
    perturbation: Perturbation,
) -> tuple[States, State]:
    """`states`, at the fractions `s` of the duration, perturbed and bent so as to end on the target; and that point.

    `units_to` gives the units of a path that also reaches a given point.
    """
    size, end, d = perturbation.size, states[-1, -1], states.shape[2]
    modes = perturbation.states[:, :d]
    # The perturbation leaves traces on the goal that say nothing of its scale, so that comes from the plain one.
    plain, found = nearest_on_target(model, duration, end, units_to(end))
    units = units_to(plain)
    goal = nearest_on_target(model, duration, end + size * units * modes[0], units)[0]
    waves = xp.sin(s[..., None] * constant(np.pi * np.arange(1, MODES))[None, None])
    curves = (waves / constant(np.sqrt(np.arange(1, MODES)))[None, None]) @ modes[None, 1:]
    move = perturbation.step_factor * (goal - end)
    line = s[..., None] * move[None, None]
    curves = size * units_to(select(found, plain, goal))[None, None] * curves
    if model.choices is not None:  # The free values, and the start with them, take their whole move at once.
        placement, rows = exact(model.choices.placement[:d]), model.choices.rows
        line += (1 - s[..., None]) * (placement @ move[rows])[None, None]
        curves *= exact(1.0 * ((np.arange(d) < rows.start) | (np.arange(d) >= rows.stop)))[None, None]
    return states + line + curves, select(found, plain, goal)


def through_waypoints(
    model: Model, s: Float[Array, "n stages"], segments: Int[Array, " k"], states: States, units: State
) -> States:
    """`states`, bent to pass through the nearest point of each waypoint, by moves that are linear between them."""
    given = states[segments, -1]
    units = xp.where(np.arange(len(units)) < model.size, units, 0)[None]

    def project(_: int, moves: Array) -> Array:
        value, rows, _hessian = expand_waypoints(model, given + moves * units)
        rows = rows * units[None]
        step = (least_multipliers(rows, value)[:, None] @ rows)[:, 0]
        return moves - xp.where(xp.isfinite(step), step, 0)

    moves, order = fori_loop(0, _PASSES, project, xp.zeros_like(given)) * units, xp.argsort(segments)
    knots = xp.concatenate([constant([0]), s[segments[order], -1], constant([1])])
    moves, (k, fraction) = xp.pad(moves[order], ((1, 1), (0, 0))), locate(knots, s)
    return states + moves[k] + fraction[..., None] * (moves[k + 1] - moves[k])
