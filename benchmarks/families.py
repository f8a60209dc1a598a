"""Families of seeded problems, and the command line of a benchmark that counts how they turn out."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import timing

import jaxres


class Family(NamedTuple):
    drift: Callable  # (x, a, xp) -> f
    forced: list[int]
    draw: Callable  # uniform -> a, x0, the target of the leading states, τ
    detours: tuple = ()  # Bends of further starts for IPOPT, which lead round the hill between x0 and the target.

    def problem(self, a, x0, goal, duration):
        return jaxres.Problem(
            lambda t, x, p: self.drift(x, p[0], jnp),
            x0,
            lambda t, x, p: x[: len(p[1])] - p[1],
            duration,
            forced=self.forced,
            args=(np.array(a), np.array(goal)),
        )


def ring(x, a, xp):
    """Down a ring-shaped valley with two wells, whose passes `a` raises and tilts."""
    radial = 4 * (x[0] ** 2 + x[1] ** 2 - 1)
    return [-radial * x[0], -(radial + a[0] + 3 * a[1] * x[1]) * x[1]]


def mound(x, a, xp):
    """Down a double well, with a Gaussian hill near its pass."""
    hill = 2 * a[1] / a[2] * xp.exp(-(x[0] ** 2 + (x[1] - a[3]) ** 2) / a[2])
    return [4 * x[0] * (1 - x[0] ** 2) + hill * x[0], -a[0] * x[1] + hill * (x[1] - a[3])]


EITHER_SIDE = (0, 1), (0, -1)

FAMILIES = {
    "double well": Family(
        lambda x, a, xp: [x[1], -a[0] * x[1] + a[1] * x[0] - x[0] ** 3],
        [1],
        lambda u: ([u(0.1, 1), u(0.5, 2)], [u(-1.5, -0.5), u(-0.5, 0.5)], [u(0.5, 1.5), u(-0.5, 0.5)], u(2, 15)),
    ),
    "van der Pol": Family(
        lambda x, a, xp: [x[1], a[0] * (1 - x[0] ** 2) * x[1] - a[1] * x[0]],
        [1],
        lambda u: ([u(0.2, 2.5), u(0.5, 2)], [u(-2, 2), u(-2, 2)], [u(-2.5, 2.5), u(-2, 2)], u(2, 12)),
    ),
    "toggle switch": Family(
        lambda x, a, xp: [a[0] / (1 + x[1] ** 2) - x[0], a[1] / (1 + x[0] ** 2) - x[1]],
        [0, 1],
        lambda u: ([u(3, 6), u(3, 6)], [u(2, 5), u(0.1, 0.5)], [u(0.1, 0.5), u(2, 5)], u(3, 30)),
    ),
    "Rössler": Family(
        lambda x, a, xp: [-x[1] - x[2], x[0] + a[0] * x[1], 0.2 + x[2] * (x[0] - a[1])],
        [0],
        lambda u: ([u(0.1, 0.3), u(4, 8)], [u(-6, 3), u(-6, 6), u(0, 0.5)], [u(-8, 8), u(-8, 8)], u(2, 15)),
    ),
    "two rotors": Family(
        lambda x, a, xp: [a[0] + a[1] * xp.sin(x[1] - x[0]) - xp.sin(x[0]), a[1] * xp.sin(x[0] - x[1]) - xp.sin(x[1])],
        [0, 1],
        lambda u: ([u(0, 0.8), u(0.2, 2)], [u(-1, 1), u(-1, 1)], [u(2, 7), u(-1, 7)], u(2, 15)),
    ),
    "ring valley": Family(
        ring, [0, 1], lambda u: ([u(0.3, 2.5), u(-0.3, 0.3)], [-1.0, 0.0], [1.0, 0.0], u(4, 20)), EITHER_SIDE
    ),
    "hill on a pass": Family(
        mound,
        [0, 1],
        lambda u: ([u(1, 3), u(1, 3), u(0.1, 0.5), u(-0.05, 0.05)], [-1.0, 0.0], [1.0, 0.0], u(4, 20)),
        EITHER_SIDE,
    ),
}


def tally(name, description, families, score, count):
    """Prints and saves `score(family, count)` for each family that the command line asks for."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(families)} (default: all)")
    parser.add_argument("--count", type=int, default=count, help="problems in each family")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options, results = parser.parse_args(), {}
    for family in options.families or families:
        results[family] = counts = score(family, options.count)
        print(f"{family:14}", ", ".join(f"{mark} {value:.0f}" for mark, value in counts.items()), flush=True)
    timing.save(options.output / f"{name}.json", results)
