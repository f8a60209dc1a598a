"""Changes the sequence of an extremal's junctions, as a step of Newton's method or a wrong sign asks.

Few lanes need that, so the host takes each by itself, as a list. The nodes of a phase that is new, or whose ends have
changed, are left as NaN, for the next march to fill in.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from ..._numerics.driver import xp
from .extremals import Extremals
from .junctions import NONE
from .lanes import Each
from .march import March
from .signs import ALLOWANCE, Signs

_DOUBT = 10  # Times the length of Newton's step: how wrong a sign may be only for want of that step.


class _Phase(NamedTuple):
    """With the junction at its start, which for the first phase is none."""

    time: float
    flag: int
    is_touch: bool
    jumps: Any
    nodes: Any

    def respaced(self) -> "_Phase":
        nodes = self.nodes.copy()
        nodes[1:] = np.nan
        return self._replace(nodes=nodes)


class _Lane:
    """`orders` has that of each flag's limit, or 0 for an input."""

    def __init__(self, extremals: Extremals, index: int, orders: tuple[int, ...]):
        self.extremals, self.index, self.orders = extremals, index, orders
        self.first, flags, touches, times, jumps = (part[..., index] for part in extremals.junctions)
        nodes = np.split(extremals.nodes[..., index].copy(), len(flags) + 1)
        later = map(_Phase, times.tolist(), flags.tolist(), touches.tolist(), jumps.copy(), nodes[1:])
        self.phases = [_Phase(0, NONE, False, None, nodes[0]), *(phase for phase in later if phase.flag != NONE)]

    def store(self) -> None:
        """Junctions for which there is no slot are left out, and the signs then stay wrong."""
        junctions, i = self.extremals.junctions, self.index
        unused = _Phase(1, NONE, False, np.zeros(2), np.zeros_like(self.phases[0].nodes))
        phases = [*self.phases, *[unused] * len(junctions.flag)][: len(junctions.flag) + 1]
        self.extremals.nodes[..., i] = np.concatenate([phase.nodes for phase in phases])
        times, flags, touches, jumps, _ = zip(*phases[1:], strict=True)
        junctions.times[:, i], junctions.flag[:, i] = times, flags
        junctions.is_touch[:, i], junctions.jumps[..., i] = touches, jumps

    def _is_on(self, flag: int, k: int) -> bool:
        """In the phase `k`."""
        turns = sum(phase.flag == flag and not phase.is_touch for phase in self.phases[: k + 1])
        return bool(self.first[flag]) != turns % 2

    def _new(self, time: float, flag: int, is_touch: bool = False) -> _Phase:
        return _Phase(time, flag, is_touch, np.zeros(2), np.full_like(self.phases[0].nodes, np.nan))

    def _replace(self, start: int, stop: int, phases: list[_Phase]) -> None:
        self.phases[start - 1 : stop] = [self.phases[start - 1].respaced(), *phases]

    def turn_over(self, flag: int, time: float, reach: float) -> None:
        """About `time`. A contact with a limit starts with no length, since its conditions are regular there."""
        k = sum(phase.time <= time for phase in self.phases)
        order = 0 if self._is_on(flag, k - 1) else self.orders[flag]
        if order == 2:
            self._replace(k, k, [self._new(time, flag, is_touch=True)])
        else:
            reach = 0 if order else reach
            self._replace(k, k, [self._new(time - reach, flag), self._new(time + reach, flag)])

    def open_touch(self, k: int) -> None:
        """Into a boundary arc of no length."""
        entry = self.phases[k]._replace(is_touch=False)
        self.phases[k : k + 1] = [entry._replace(nodes=np.nan * entry.nodes), entry._replace(jumps=np.zeros(2))]

    def _close(self, k: int) -> None:
        """The phase `k`, which ends before it starts."""
        early, late = self.phases[k : k + 2]
        middle = (early.time + late.time) / 2
        if k == 0:
            self.first[late.flag] ^= not late.is_touch
            nodes = np.where(np.isnan(late.nodes[0, 0]), early.nodes, late.nodes)
            self.phases[:2] = [early._replace(nodes=nodes).respaced()]
        elif early.flag != late.flag:
            self._replace(
                k, k + 2, [late._replace(nodes=np.nan * late.nodes), early._replace(nodes=np.nan * late.nodes)]
            )
        elif early.is_touch or late.is_touch:
            kept = late if early.is_touch else early
            self._replace(k, k + 2, [kept._replace(nodes=late.nodes).respaced()])
        elif self.orders[early.flag] == 2 and self._is_on(early.flag, k):
            self.phases[k : k + 2] = [_Phase(middle, early.flag, True, early.jumps * [1, 0], late.nodes)]
        else:
            self._replace(k, k + 2, [])

    def tidy(self) -> None:
        """Drops what has passed τ, touches that pull, and phases of a negative length."""
        while True:
            phases = self.phases
            pulling = [k for k, phase in enumerate(phases) if phase.is_touch and phase.jumps[0] < 0]
            negative = [k for k in range(len(phases) - 1) if phases[k + 1].time < phases[k].time]
            if pulling:
                self._replace(pulling[0], pulling[0] + 1, [])
            elif negative:
                self._close(negative[0])
            elif phases[-1].time > 1:
                self._replace(len(phases) - 1, len(phases), [])
            else:
                return


def is_untidy(extremals: Extremals) -> Bool[Any, " n"]:
    junctions = extremals.junctions
    pulls = junctions.is_touch & (junctions.jumps[:, 0] < 0)
    return pulls.any(axis=0) | (xp.diff(junctions.edges(1), axis=0) < 0).any(axis=0)


def tidied(extremals: Extremals, orders: tuple[int, ...]) -> Extremals:
    if not len(lanes := np.flatnonzero(is_untidy(extremals)).tolist()):
        return extremals
    extremals = jax.tree.map(np.copy, extremals)
    for index in lanes:
        lane = _Lane(extremals, index, orders)
        lane.tidy()
        lane.store()
    return extremals


class JunctionVerdict(NamedTuple):
    signs: Signs
    is_right: Bool[np.ndarray, " n"]  # The signs hold after the step too.
    is_wrong: Bool[np.ndarray, " n"]  # Some sign is, by more than the step could mend.
    bends_outward: Bool[np.ndarray, "slots n"]
    changes: Bool[np.ndarray, " n"]  # The next pass has other junctions.


def judged(marched: March, moved: Extremals, length: Each, rtol: float) -> JunctionVerdict:
    """On the junctions of a march, from which a step of this `length` has led to `moved`."""
    signs, allowance = marched.last.signs, ALLOWANCE * rtol
    assert signs is not None
    excess = signs.excess.max(axis=0)
    is_wrong = excess > allowance + _DOUBT * length
    bends_outward = xp.array([passage.bends_outward for passage in marched.passages], bool).reshape(-1, len(length))
    changes = is_wrong | bends_outward.any(axis=0) | is_untidy(moved)
    is_right = (excess + length <= allowance) & (signs.fault.max(axis=0) <= allowance) & ~changes
    return JunctionVerdict(signs, is_right, is_wrong, bends_outward, changes)


def amended(extremals: Extremals, orders: tuple[int, ...], verdict: JunctionVerdict) -> Extremals:
    """Opens a touch that bends outward, or else turns over the flag that is the most wrong."""
    extremals, signs = jax.tree.map(np.copy, extremals), verdict.signs
    for index in np.flatnonzero(verdict.is_wrong | verdict.bends_outward.any(axis=0)).tolist():
        lane = _Lane(extremals, index, orders)
        if verdict.bends_outward[:, index].any():
            lane.open_touch(int(np.argmax(verdict.bends_outward[:, index])) + 1)
        else:
            flag, duration = int(np.argmax(signs.excess[:, index])), extremals.duration[index]
            lane.turn_over(flag, signs.time[flag, index] / duration, signs.reach[flag, index] / duration)
        lane.store()
    return extremals
