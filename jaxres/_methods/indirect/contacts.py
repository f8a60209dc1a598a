"""Reads the junctions off a path that another method has found, and the orders of a model's limits. On the host."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._numerics.arrays import epsilon
from ..._numerics.mesh import gauss, quadrature, within
from ..._problem.model import Model
from ..._problem.solution import Outcome
from .junctions import NONE, Junctions
from .lanes import flags, limits_at_end

_SAMPLES = 8  # Of each segment; and states at which the orders are read.
_ROUNDINGS = 1e3  # Within so many of its terms, a sum counts as zero.
_NEAR, _RESTING = 1e-3, 1e-4  # Of the range of g: how near to its limit the path is on a contact, and on a landing.
_TAIL = 0.01  # Of a contact's mass: what lies before its start, and after its end.
_SLIGHT = 1e-5  # Of the cost: a contact whose mass is worth less over the range of g is the barrier's.
_BRIEF = 0.03  # Of τ. A briefer contact of the second order is first tried as a touch.


def orders_of(model: Model) -> tuple[int, ...]:
    """0 for a limit that reads F, 1 if its rate does, and otherwise 2. Of a higher order, only touches can be shot."""
    if model.field.inequality is None:
        return ()
    random, d = np.random.RandomState(0), model.x0.size
    t, force = model.duration * random.uniform(size=_SAMPLES), np.tile(model.idle, (_SAMPLES, 1))
    x = model.x0 + np.where(model.x0 == 0, 1, model.x0) * random.uniform(0, 0.5, (_SAMPLES, d))
    orders = []
    for normal, is_on_state in zip(
        model.excess(t, x, force).by_state.swapaxes(0, 1), model.field.state_limits, strict=True
    ):
        own, terms = (model.rates(t, x, force, row).demand for row in (normal, normal * random.normal(size=x.shape)))
        orders.append(int(is_on_state) * (1 if np.any(np.abs(own) > _ROUNDINGS * epsilon() * np.abs(terms)) else 2))
    return tuple(orders)


class _Found(NamedTuple):
    time: float
    flag: int
    is_touch: bool = False
    jumps: Any = (0, 0)


def _runs(is_in: Bool[np.ndarray, " k"]) -> list[slice]:
    changes = np.flatnonzero(np.diff(is_in, prepend=False, append=False))
    return [slice(*ends) for ends in changes.reshape(-1, 2)]


def _switches(model: Model, outcome: Outcome, s: Float[np.ndarray, " k"]) -> tuple[Any, list[_Found]]:
    assert model.bounds is not None
    is_upper = outcome.path.forcing(model, s) > model.bounds.mean(axis=0)
    changes = np.argwhere(np.diff(is_upper, axis=0))
    return is_upper[0], [_Found((s[k] + s[k + 1]) / 2, flag) for k, flag in changes]


def _contacts(
    model: Model, outcome: Outcome, s: np.ndarray, spans: np.ndarray, orders: tuple
) -> tuple[Any, list[_Found]]:
    path, first, found = outcome.path, np.zeros(len(orders), bool), []
    excess = model.excess(path.duration * s, path.state(model, s), path.forcing(model, s)).value
    at_start = model.target(0 * path.duration, path.states[0]).value[limits_at_end(model)]
    at_end = outcome.multiplier[limits_at_end(model)]
    for flag in np.flatnonzero(orders).tolist():
        values, masses = excess[:, flag], spans * path.density(model, s)[:, flag]
        size = np.abs(values).max()
        for run in _runs(values > -_NEAR * size):
            mass = masses[run].sum()
            if not mass * size > _SLIGHT * outcome.size:
                continue
            shares = np.cumsum(masses[run]) / mass
            start, end = (s[run][np.argmax(shares > share)] for share in (_TAIL, 1 - _TAIL))
            moment = masses[run] @ (s[run] - start)
            if orders[flag] == 1:
                stays = end >= s[-_SAMPLES] and run.stop == len(s)
            else:  # μ may be zero all along a landing.
                stays = values[s > start].min(initial=0) > -_RESTING * size
            if orders[flag] == 2 and end - start < _BRIEF and not stays:
                found.append(_Found(start + moment / mass, flag, True, (mass, 0)))
                continue
            if run.start == 0 and start <= s[_SAMPLES - 1] and at_start[flag] > -_SLIGHT * size:
                first[flag] = True
            else:
                jumps = mass + stays * at_end[flag], (orders[flag] == 2) * moment * path.duration
                found.append(_Found(start, flag, False, jumps))
            found += [] if stays else [_Found(end, flag)]
    return first, found


def junctions_of(model: Model, outcome: Outcome, orders: tuple[int, ...], slots: int | None = None) -> Junctions:
    """One lane, with so many `slots`, or as many as it needs."""
    first, found = np.zeros(flags(model), bool), list[_Found]()
    spans: Any = quadrature(outcome.path.edges, outcome.path.duration, _SAMPLES).ravel()
    s: Any = within(outcome.path.edges, gauss(_SAMPLES)[0]).ravel()[spans > 0]
    if model.weightless:
        first, found = _switches(model, outcome, s)
    elif any(orders):
        first, found = _contacts(model, outcome, s, spans[spans > 0], orders)
    slots = len(found) if slots is None else slots
    found = [*sorted(found, key=lambda own: own.time), *[_Found(1, NONE)] * slots][:slots]
    times, flag, is_touch, jumps = ([own[i] for own in found] for i in range(4))
    return Junctions(
        first=first[:, None],
        flag=np.array(flag, int)[:, None],
        is_touch=np.array(is_touch, bool)[:, None],
        times=np.array(times, float)[:, None],
        jumps=np.array(jumps, float).reshape(slots, 2, 1),
    )
