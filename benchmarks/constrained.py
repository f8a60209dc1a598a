"""How often a plain `solve` is right on seeded problems with inequalities, costs, bounds and free ends, beside IPOPT.

    python benchmarks/constrained.py [--count 100] [--output output] [family ...]

IPOPT solves each problem from a straight line, and again from jaxres's answer, on a finer mesh. A success is false if
that moves its cost by more than `FALSE`, both from IPOPT's own first barrier, which can push a path into another
minimum, and from a small one. A verdict of infeasibility is false if IPOPT finds a path. `verify` is wrong if it
rejects a true success, or passes the answer to another problem of the family.
"""

import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from families import tally
from general_peer import Peer

import jaxres
from jaxres import RESULTS, Free, FreeTime

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.standard import Standard, elapsed, standard

jax.config.update("jax_enable_x64", True)
LEAST = 1e-3  # Within this share of the least known cost counts as finding it.
FALSE = 1e-3  # IPOPT's even mesh is itself off by up to a tenth of this, where the forcing switches.
SEGMENTS = 40, 120


class Family(NamedTuple):
    case: Standard  # Its `args` are drawn, and None in `x0` is free.
    ranges: list
    end: Callable  # Of IPOPT's straight line, from the `args`.


def family(ranges, end, *statement, **options):
    return Family(standard("", np.nan, *statement, **options), ranges, end)


def duffing(xp, t, x, F, a):
    return [x[1], F[0] - a[0] * x[1] - x[0] - a[1] * x[0] ** 3]


FAMILIES = {
    "speed limit": family(  # A double well, with a bound on the force. Some draws are infeasible.
        [(0.1, 0.5), (0.6, 1.2), (0.7, 3), (0.7, 1.3)], lambda a: [a[3], 0],
        lambda xp, t, x, F, a: [x[1], a[2] * F[0] - a[0] * x[1] + x[0] - x[0] ** 3], [-1, 0], 3.5,
        lambda xp, t, x, a: [x[0] - a[3], x[1]], bounds=(-1, 1), path_inequality=lambda xp, t, x, F, a: [x[1] - a[1]],
    ),
    "obstacle": family(  # In a current, to a disc, at a price on time.
        [(-0.4, 0.4), (0.4, 1), (-0.5, 0.5), (0.3, 3)], lambda a: [2, 0],
        lambda xp, t, x, F, a: [F[0] + a[2] * x[1], F[1]], [-2, 0], FreeTime(3.0), inputs=2,
        running_cost=lambda xp, t, x, F, a: a[3],
        terminal_inequality=lambda xp, t, x, a: [(x[0] - 2) ** 2 + x[1] ** 2 - 0.04],
        path_inequality=lambda xp, t, x, F, a: [a[1] ** 2 - x[0] ** 2 - (x[1] - a[0]) ** 2],
    ),
    "least time": family(
        [(0, 0.5), (0, 1), (0.3, 0.8), (1, 3)], lambda a: [a[2], 0],
        lambda xp, t, x, F, a: duffing(xp, t, x, [a[3] * F[0]], a), [-0.5, 0], FreeTime(3.0),
        lambda xp, t, x, a: [x[0] - a[2], x[1]], bounds=(-1, 1), terminal_cost=elapsed, effort_weight=0,
    ),
    "periodic": family(  # Tracking a sinusoid, with a bound on the force.
        [(0.05, 0.5), (0, 2), (1, 10), (0.3, 1.5)], lambda a: [0, 0], duffing, [None, None], np.pi, bounds=(-2, 2),
        running_cost=lambda xp, t, x, F, a: a[2] * (x[0] - a[3] * xp.sin(2 * t)) ** 2,
        boundary=lambda xp, t, start, end, a: [end[0] - start[0], end[1] - start[1]],
    ),
    "free start": family(  # Anywhere on a circle, to a soft target.
        [(0.05, 0.5), (0, 1), (0.3, 1), (1, 10)], lambda a: [1.5, 0], duffing, [None, None], 3.0,
        terminal_cost=lambda xp, t, x, a: a[3] * ((x[0] - 1.5) ** 2 + x[1] ** 2),
        boundary=lambda xp, t, start, end, a: [start[0] ** 2 + start[1] ** 2 - a[2] ** 2],
    ),
}  # fmt: skip


def problem_of(case, args):
    x0 = [Free(0.5) if value is None else value for value in case.x0]
    return case._replace(x0=x0, options=case.options | {"args": args}).problem()


def score(name, count):
    (case, ranges, end), random = FAMILIES[name], np.random.default_rng(list(name.encode()))
    coarse, fine = (Peer(case, segments, len(ranges)) for segments in SEGMENTS)
    warm = Peer(case, SEGMENTS[1], len(ranges), mu_init=1e-6, bound_push=1e-6)
    counts, previous = Counter(problems=count), None
    for i, args in enumerate(random.uniform(*np.transpose(ranges), (count, len(ranges)))):
        problem, start = problem_of(case, args), time.perf_counter()
        solution = jaxres.solve(problem, throw=False)
        counts["seconds"] += time.perf_counter() - start
        solved, ours = bool(solution.success), float(solution.cost) if solution.success else np.nan
        theirs = coarse.from_line(np.array([0.5 if x is None else x for x in case.x0]), np.array(end(args)), args)[0]
        polished = fine.from_solution(solution, args)[0] if solved else np.nan
        moved = solved and not abs(polished - ours) <= FALSE * abs(ours)
        false = moved and not abs(warm.from_solution(solution, args)[0] - ours) <= FALSE * abs(ours)
        infeasible = any(solution.result == r for r in (RESULTS.infeasible, RESULTS.out_of_reach, RESULTS.unreachable))
        least = np.fmin.reduce([ours, theirs, polished if moved else np.nan]) * (1 + LEAST)
        marks = {
            "solved": solved,
            "least": ours <= least,
            "false success": false,
            "infeasible": infeasible,
            "false infeasible": infeasible and np.isfinite(theirs),
            "verify rejects": solved and not false and not jaxres.verify(problem, solution).ok,
            "verify passes another's": previous is not None and jaxres.verify(problem, previous).ok,
            "IPOPT solved": np.isfinite(theirs),
            "IPOPT least": theirs <= least,
        }
        counts.update({mark: int(bool(value)) for mark, value in marks.items()})
        previous = solution if solved else None
        wrong = "false success", "false infeasible", "verify rejects", "verify passes another's"
        if faults := [mark for mark in wrong if marks[mark]] + ["no verdict"] * (not solved and not infeasible):
            print(f"{name} {i}: {', '.join(faults)} ({ours:.7g}; IPOPT {theirs:.7g}, {polished:.7g})", flush=True)
    return counts


if __name__ == "__main__":
    tally("constrained", __doc__, FAMILIES, score, 100)
