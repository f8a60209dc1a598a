"""The problems on which `heuristics.py` weighs each heuristic: those of the tests, and seeded random ones."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import constrained
import families
import numpy as np
from families import Family

import jaxres
from jaxres import Collocation, Direct, FreeTime, systems

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import cases, general, standard
from tests.solve import test_detours, test_hard, test_kinds, test_no_minimum, test_reported, test_resonators
from tests.solve import test_standard as hard_standard


class Task(NamedTuple):
    name: str
    problem: Callable[[], jaxres.Problem]
    options: dict = {}  # Of `solve`.  # noqa: RUF012
    searches: bool = True  # Otherwise it has one start and its restarts, as under `jit`.


def _reference() -> Iterator[Task]:
    for name, case in cases.CASES.items():
        yield Task(name, case.problem, {"starts": case.starts})
    for name, case in (general.CASES | standard.STANDARD).items():
        yield Task(name, case.problem)


def _flat() -> Iterator[Task]:
    """Where the path can shift in time at almost no cost, or the cost has shelves in τ."""
    for name in "harmonic", "isotonic", "barrier-30", "maier-stein-50", "kramers-80":
        yield Task(f"{name} by collocation", cases.CASES[name].problem, {"method": Collocation()})
    yield Task("long barrier", test_kinds.long_barrier)
    for duration in 45, 60:
        yield Task(f"slow crossing {duration}", partial(test_kinds.slow_crossing, duration))
    for tilt in 0.15, -0.1:
        yield Task(f"hilltop {tilt}", partial(test_detours.escape, tilt, np.eye(2)))


def _hard() -> Iterator[Task]:
    for shape in test_reported.SIGMOIDS:
        yield Task(f"sigmoid {shape[0]}", partial(test_reported.through_a_sigmoid, *shape))
    for problem in test_reported.fastest_gate, test_reported.several_qubits, test_reported.alp_rider:
        yield Task(problem.__name__.replace("_", " "), problem)
    for name, (problem, _) in hard_standard.FEASIBLE.items():
        yield Task(name, problem)
    yield Task("two pulses", hard_standard.cubed)
    yield Task("two peaks", hard_standard.two_peaks, {"guess": lambda t: 0.01})
    for distance in 2.4, 3.13, 4.5, 5.77:
        yield Task(f"speed limit {distance}", partial(hard_standard.speed_limited, distance))
    yield Task("seventy times its guess", partial(hard_standard.least_time, 1e4))
    yield Task("unforced arrival", partial(systems.harmonic, energy=1))
    yield Task("ring-up of 100 cycles", partial(test_resonators.beam, 100))
    weakly_damped = {"beta": 0.2, "eta": 0.005, "x0": [0.3, 0], "energy": 1}
    yield Task("200 periods", partial(systems.duffing, duration=400 * np.pi, **weakly_damped))
    yield Task("lorenz-long from 32 starts", cases.CASES["lorenz-long"].problem, {"starts": 32})
    yield Task("ring-up from a chirp", test_resonators.robust_ring_up, {"guess": test_resonators.chirp})


def _impossible() -> Iterator[Task]:
    yield Task("impulse", partial(test_no_minimum.least_time, None))
    for name, problem in test_no_minimum.UNBOUNDED.items():
        yield Task(f"unbounded {name}", problem)
    for name, (problem, _) in test_hard.IMPOSSIBLE.items():
        yield Task(name, problem)


_CHAOTIC = {
    "Lorenz": Family(
        lambda x, a, xp: [10 * (x[1] - x[0]), x[0] * (a[0] - x[2]) - x[1], x[0] * x[1] - a[1] * x[2]],
        [1],
        lambda u: ([u(20, 32), u(2, 3)], [u(-8, 8), u(-8, 8), u(15, 30)], [u(-12, 12)], u(1, 3)),
    ),
    "swing-up": Family(
        lambda x, a, xp: [x[1], -a[0] * x[1] - a[1] * xp.sin(x[0])],
        [1],
        lambda u: ([u(0.02, 0.4), u(2, 10)], [u(-0.5, 0.5), u(-0.5, 0.5)], [np.pi, 0.0], u(3, 12)),
    ),
}


def _spin_flip(frequency: float, duration: float) -> jaxres.Problem:
    """The spin keeps its length, so one of the three constraints is redundant."""
    return jaxres.Problem(
        lambda t, x, omega: [-omega * x[1], omega * x[0], 0.0],
        [0, 0, 1],
        lambda t, x, _: [x[0], x[1], x[2] + 1],
        duration,
        input_matrix=lambda t, x, _: [[0.0], [-x[2]], [x[1]]],
        args=frequency,
    )


def _random(count: int, seed: int) -> Iterator[Task]:
    """The members of a family share their kernels."""
    random = np.random.default_rng(seed)
    for name, family in (families.FAMILIES | _CHAOTIC).items():
        for i in range(count):
            problem = partial(family.problem, *family.draw(random.uniform))
            yield Task(f"{name} {i}", problem)
            yield Task(f"{name} {i}, one start", problem, {"method": Collocation()}, searches=False)
            if name in _CHAOTIC:
                yield Task(f"{name} {i}, 16 starts", problem, {"starts": 16})
            yield Task(f"{name} {i}, one descent", problem, {"method": Direct()}, searches=False)
    for name, (case, ranges, _) in constrained.FAMILIES.items():
        for i in range(count):
            yield Task(f"{name} {i}", partial(constrained.problem_of, case, random.uniform(*np.transpose(ranges))))
    for i in range(count):
        omega, eta, guess = random.uniform([1, 0.1, 0.5], [3, 0.5, 5])
        problem = partial(systems.duffing, omega, eta=eta, energy=2 * omega**2, duration=FreeTime(guess))
        yield Task(f"free duration {i}", problem)
        yield Task(f"free duration {i}, one start", problem, {"method": Collocation()}, searches=False)
    for i in range(count):
        problem = partial(_spin_flip, *random.uniform([0.5, 4], [2, 16]))
        yield Task(f"spin flip {i}", problem)
        yield Task(f"spin flip {i}, one start", problem, {"method": Collocation()}, searches=False)


GROUPS = "flat", "reference", "hard", "impossible", "random"


def tasks(groups: list[str], count: int, seed: int) -> Iterator[Task]:
    """With `count` members of each random family."""
    makers = dict(zip(GROUPS, (_flat, _reference, _hard, _impossible, partial(_random, count, seed)), strict=True))
    for group in groups:
        yield from makers[group]()
