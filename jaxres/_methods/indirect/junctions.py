"""The times between which an extremal is smooth: where it meets, touches or leaves a limit, or an input switches.

Each junction but a touch turns over one flag of the mode. The parts of the path between them are its phases. Every lane
has a sequence of its own, and the slots that it does not use come last, at τ.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._numerics.arrays import constant
from ..._numerics.driver import is_traced, xp
from ..._numerics.lanes import spread_over

NONE = -1  # The flag of a slot that is not used.


def mode_in(modes: Bool[np.ndarray, "phases flags n"], phase: int) -> Any:
    """As a kernel takes it."""
    return modes[phase] if modes.shape[1] else None


class Junctions(NamedTuple):
    first: Bool[Any, "flags n"]  # The mode at the start.
    flag: Int[Any, "slots n"]
    is_touch: Bool[Any, "slots n"]
    times: Float[Any, "slots n"]  # As fractions of τ.
    jumps: Float[Any, "slots 2 n"]  # Of the costate, in multiples of the gradients of g and of ġ.

    @classmethod
    def none(cls) -> "Junctions":
        """Of one extremal, with no axis of lanes, of a model that has no flags."""
        no_flags = np.zeros(0, bool)
        return cls(no_flags, np.zeros(0, np.int32), no_flags, constant(np.zeros(0)), constant(np.zeros((0, 2))))

    @property
    def counts(self) -> Int[Any, " n"]:
        return (self.flag != NONE).sum(axis=0)

    @property
    def used(self) -> int:
        """The most slots that a lane uses. A compiled program goes through them all."""
        if is_traced(self.flag):
            return len(self.flag)
        return int(self.counts.max(initial=0))

    @property
    def chosen(self) -> Bool[Any, "slots flags n"]:
        return self.flag[:, None] == np.arange(len(self.first))[:, None]

    @property
    def modes(self) -> Bool[Any, "phases flags n"]:
        if not len(self.flag):
            return self.first[None]
        turns = xp.concatenate([self.first[None], self.chosen & ~self.is_touch[:, None]])
        return xp.cumsum(turns, axis=0) % 2 == 1

    def resting(self, orders: tuple[int, ...]) -> Bool[np.ndarray, "flags n"]:
        """The limits of the second order on which the path ends."""
        return self.modes[-1] & np.equal(orders, 2)[:, None]

    def on_arcs(self, values: Float[Any, "slots n"], last: Float[Any, " n"], arcs: int) -> np.ndarray:
        """At the edges of so many equal `arcs` in each phase: what is 0 at the start, these `values`, and `last`."""
        ends = xp.concatenate([0 * last[None], xp.where(self.flag == NONE, last, values), last[None]])
        inside = ends[:-1, None] + xp.diff(ends, axis=0)[:, None] * spread_over(np.arange(arcs) / arcs, 1)
        return xp.concatenate([inside.reshape(-1, len(last)), last[None]])

    def edges(self, arcs: int) -> Float[Any, "edges n"]:
        return self.on_arcs(self.times, xp.ones(self.flag.shape[1]), arcs)

    @staticmethod
    def width(flags: int, slots: int) -> int:
        """Of their `rows`."""
        return flags + 5 * slots

    def first_slots(self, slots: int) -> "Junctions":
        return Junctions(self.first, self.flag[:slots], self.is_touch[:slots], self.times[:slots], self.jumps[:slots])

    def structure(self) -> Float[np.ndarray, "numbers n"]:
        """What two extremals must share for one to be interpolated from the other."""
        return xp.concatenate([self.first, self.flag, self.is_touch], dtype=self.times.dtype)

    def rows(self) -> Float[np.ndarray, "numbers n"]:
        return xp.concatenate([self.structure(), self.times, *self.jumps])

    @classmethod
    def of_rows(cls, rows: Float[np.ndarray, "numbers n"], flags: int, slots: int) -> "Junctions":
        first, flag, is_touch, times, jumps = xp.split(rows, flags + slots * np.arange(4))
        flag = xp.where(xp.isfinite(flag), xp.round(flag), NONE).astype(int)
        return cls(first > 1 / 2, flag, is_touch > 1 / 2, times, jumps.reshape(slots, 2, rows.shape[1]))
