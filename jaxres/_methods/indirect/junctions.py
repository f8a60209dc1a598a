"""The times between which an extremal is smooth: where it meets, touches or leaves a limit, or an input switches.

Each junction but a touch turns over one flag of the mode. The parts of the path between them are its phases. Every lane
has a sequence of its own, and the slots that it does not use come last, at τ.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

NONE = -1  # The flag of a slot that is not used.


def mode_in(modes: Bool[np.ndarray, "phases flags n"], phase: int) -> Any:
    """As a kernel takes it."""
    return modes[phase] if modes.shape[1] else None


class Junctions(NamedTuple):
    first: Bool[np.ndarray, "flags n"]  # The mode at the start.
    flag: Int[np.ndarray, "slots n"]
    is_touch: Bool[np.ndarray, "slots n"]
    times: Float[np.ndarray, "slots n"]  # As fractions of τ.
    jumps: Float[np.ndarray, "slots 2 n"]  # Of the costate, in multiples of the gradients of g and of ġ.

    @property
    def used(self) -> int:
        """The most slots that a lane uses."""
        return int(np.count_nonzero((self.flag != NONE).any(axis=1)))

    @property
    def chosen(self) -> Bool[np.ndarray, "slots flags n"]:
        return self.flag[:, None] == np.arange(len(self.first))[:, None]

    @property
    def modes(self) -> Bool[np.ndarray, "phases flags n"]:
        return np.logical_xor.accumulate(np.concatenate([self.first[None], self.chosen & ~self.is_touch[:, None]]))

    def on_arcs(self, values: Float[np.ndarray, "slots n"], last: Float[np.ndarray, " n"], arcs: int) -> np.ndarray:
        """At the edges of so many equal `arcs` in each phase: what is 0 at the start, these `values`, and `last`."""
        ends = np.concatenate([0 * last[None], np.where(self.flag == NONE, last, values), last[None]])
        inside = ends[:-1, None] + np.diff(ends, axis=0)[:, None] * (np.arange(arcs) / arcs)[:, None]
        return np.concatenate([*inside, last[None]])

    def edges(self, arcs: int) -> Float[np.ndarray, "edges n"]:
        return self.on_arcs(self.times, np.ones(self.flag.shape[1]), arcs)

    @staticmethod
    def width(flags: int, slots: int) -> int:
        """Of their `rows`."""
        return flags + 5 * slots

    def structure(self) -> Float[np.ndarray, "numbers n"]:
        """What two extremals must share for one to be interpolated from the other."""
        return np.concatenate([self.first, self.flag, self.is_touch], dtype=float)

    def rows(self) -> Float[np.ndarray, "numbers n"]:
        return np.concatenate([self.structure(), self.times, *self.jumps])

    @classmethod
    def of_rows(cls, rows: Float[np.ndarray, "numbers n"], flags: int, slots: int) -> "Junctions":
        first, flag, is_touch, times, jumps = np.split(rows, flags + slots * np.arange(4))
        flag = np.where(np.isfinite(flag), np.round(flag), NONE).astype(int)
        return cls(first > 1 / 2, flag, is_touch > 1 / 2, times, jumps.reshape(slots, 2, rows.shape[1]))
