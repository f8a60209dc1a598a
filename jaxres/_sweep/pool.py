"""Descends on many problems with a fixed number of lanes, handing each lane a new problem as it finishes one."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays import Flag, Scalar, blank, select, take
from .._direct.descent import Descended, Descent, Loop, begin, conclude
from .._direct.scouting import scout_kick
from .._direct.settings import Settings
from .._method import Seed, draw_kicks
from .family import Family
from .lanes import AXIS, mapped, overwrite

_BUSY = 0.75  # While problems wait, the lanes are refilled once no more than this share of them are at work.
_FEW = 0.07  # The share of the lanes that count as stragglers.


class Entry(NamedTuple):
    """One descent to make; or as NumPy arrays with a leading axis, many."""

    point: Any
    seed: Seed
    warm: Any  # Otherwise the seed's duration is not one of this family.
    kicked: Any
    budget: Any  # Of passes.
    scout: Any  # As for `scout_kick`,
    gain: Any  # and so is this.


def _begin(settings: Settings, family: Family, entry: Entry) -> tuple[Descent, Loop]:
    model = family(entry.point)
    kick = take(draw_kicks(1, model.field.inputs, None, False), 0)
    kick = scout_kick(kick._replace(size=kick.size * entry.kicked), entry.scout, entry.gain)
    duration = select(entry.warm & model.free, entry.seed.duration, model.duration)
    return begin(settings, model, entry.seed._replace(duration=duration), kick)


def _empty_lane(settings: Settings, family: Family, entry: Entry) -> Loop:
    return blank(lambda: _begin(settings, family, entry)[1])


def _advance_lane(
    settings: Settings, family: Family, entry: Entry, loop: Loop, fresh: Flag, least: Scalar
) -> tuple[Loop, Flag, Descended]:
    """Goes on while more than the share `least` of the lanes are at work."""
    descent, start = _begin(settings, family, entry)

    def busy(loop: Loop) -> Flag:
        working = loop.goes_on(entry.budget)
        return working & (jax.lax.pmean(working.astype(least.dtype), AXIS) > least)

    loop = jax.lax.while_loop(busy, descent.step, select(fresh, start, loop))
    return loop, loop.goes_on(entry.budget), conclude(descent, loop)


def descend_all(settings: Settings, family: Family, entries: Entry, lanes: int, impatient: bool = False) -> Descended:
    """The result of each of the NumPy `entries`.

    If `impatient`, the last few get only half as long again as the others took. Otherwise they are independent.
    """
    count = len(entries.point)
    rows, started = np.arange(lanes) % count, min(lanes, count)
    fresh, working = np.ones((2, lanes), bool)
    loop = mapped(family, (take(entries, rows),), function=_empty_lane, options=settings)
    results: Any = None
    while working.any():
        least = _BUSY if started < count else impatient * _FEW
        span = slice(rows[0], rows[-1] + 1) if np.all(np.diff(rows) == 1) else rows  # A slice is far cheaper.
        operands = take(entries, span), loop, fresh, np.full(lanes, least, entries.gain.dtype)
        loop, unfinished, latest = mapped(family, operands, function=_advance_lane, options=settings)
        unfinished, latest = jax.tree.map(np.asarray, (unfinished, latest))
        if results is None:
            results = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), latest)
        overwrite(results, span, latest)
        if least == _FEW:
            limit = results.outcome.stats["steps"].max() * 3 // 2 + 10
            entries, impatient = entries._replace(budget=np.minimum(entries.budget, limit)), False
        fresh = ~unfinished & (np.cumsum(~unfinished) <= count - started)
        rows[fresh] = started + np.arange(fresh.sum())
        started, working = started + fresh.sum(), unfinished | fresh
    return results
