"""The order in which the search for the least minimum tries its kinds of start."""

from enum import Enum, auto
from typing import NamedTuple


class StartKind(Enum):
    PLAIN = auto()  # The user's guess, or else the straight line to the target.
    IN_PHASE = auto()  # The path under a feedback that is locked to its phase. Only some problems have one.
    UNFORCED = auto()  # The unforced path, bent to the target. There is none if that runs away.
    RANDOM = auto()  # The plain start, with a large random curve added.
    SHIFTED = auto()  # The best path so far, shifted in time.


_CYCLE = StartKind.SHIFTED, StartKind.UNFORCED, StartKind.RANDOM  # The plain start takes the very first place.
_SIZES = 0.15, 0.5, 0.3, 0.8  # Of the random curves in each cycle in turn, relative to the path.


class Situation(NamedTuple):
    guessed: bool  # The user gave a guess.
    many_cycles: bool  # The system swings so often that only a start in phase has much hope.
    solved: bool  # Some start has succeeded.
    crowded: bool  # Minima lie so close that they may be one path, crossing a swing earlier or later.


def _cyclic_kind(number: int, situation: Situation) -> StartKind:
    kind = _CYCLE[number % len(_CYCLE)]
    if kind is StartKind.UNFORCED and situation.crowded:
        return StartKind.SHIFTED
    if (kind is StartKind.UNFORCED and situation.guessed) or (kind is StartKind.SHIFTED and not situation.solved):
        return StartKind.RANDOM
    return kind


def kinds_of_start(number: int, situation: Situation) -> list[StartKind]:
    """For the start of this `number`, from zero, in order of preference. The last is one that every problem has."""
    kinds = [StartKind.PLAIN if number == 0 else _cyclic_kind(number, situation)]
    if not situation.solved and not situation.guessed and number == (0 if situation.many_cycles else 2):
        kinds.insert(0, StartKind.IN_PHASE)
    return [*kinds, StartKind.RANDOM] if kinds[-1] is StartKind.UNFORCED else kinds


def size_of_start(number: int) -> float:
    """Of its random curve, relative to the path."""
    return _SIZES[number // len(_CYCLE) % len(_SIZES)]
