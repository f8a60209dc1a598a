"""Waveforms, maps and waypoints on nonlinear problems, beside CasADi and IPOPT. Neither is given a guess.

    python benchmarks/stages.py

A first call includes stating the problem, and compiling or expanding it. IPOPT's mesh is the coarsest of a doubling
series on which its cost moves by less than `ACCURACY`, and is chosen off the clock. jaxres's time includes its search.
"""

import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from timing import figure, markdown, timed

import jaxres

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.stages import CASES, RING, at, by_ipopt

jax.config.update("jax_enable_x64", True)
ACCURACY = 1e-5
SLALOM = tuple((time, at(place)) for time, place in enumerate(np.random.default_rng(0).normal(0, 0.5, 199), 1))
# With IPOPT's first mesh, which has an edge on each sample and waypoint.
PROBLEMS = {
    "Duffing, 12 samples": (CASES["held"], 12),
    "the same, 4,000 samples": (RING._replace(held=4000), 4000),
    "pendulum, 12 samples, bounds and a speed limit": (CASES["held-speed"], 12),
    "Duffing, 6 tones": (CASES["basis-tones"], 12),
    "Duffing, 199 waypoints": (RING._replace(duration=200.0, waypoints=SLALOM), 800),
    "kicked rotor, 20 steps, bounds and a speed limit": (CASES["map-limits"], 20),
    "Hénon map, 8 steps": (CASES["map-henon"], 8),
}


def fine_enough(peer, segments):
    cost = peer(segments=segments)()
    while abs((finer := peer(segments=2 * segments)()) / cost - 1) > ACCURACY:
        segments, cost = 2 * segments, finer
    return segments


def compared(name, case, fewest):
    def ours():
        return float(jaxres.solve(case.problem()).cost)

    jax.clear_caches()
    (cost, first), again = timed(ours), timed(ours, 2)[1]
    peer = partial(by_ipopt, case, substeps=1)
    segments = fine_enough(peer, fewest)
    theirs, building = timed(lambda: peer(segments=segments))
    (their_cost, their_first), their_again = timed(theirs), timed(theirs, 2)[1]
    return {
        "problem": name,
        "cost": f"{cost:.6g}",
        "IPOPT's": f"{their_cost:.6g}",
        "first call, s": figure(first),
        "CasADi's": figure(building + their_first),
        "again, s": figure(again),
        "CasADi's again": figure(their_again),
    }


if __name__ == "__main__":
    print(markdown([compared(name, *problem) for name, problem in PROBLEMS.items()]))
