"""How often a plain `solve` succeeds, finds the least effort known, or is wrong: on seeded problems, beside IPOPT.

    python benchmarks/reliability.py [--count 20] [family ...]

Each success is replayed in NumPy. The least effort known is that of jaxres, or of IPOPT from any of several starts.
"""

import argparse
from collections import Counter

import casadi as ca
import jax
import numpy as np
import timing
from families import FAMILIES
from ipopt_peer import Collocated

import jaxres

jax.config.update("jax_enable_x64", True)
LEAST = 1.001  # Within this factor of the least known effort counts as finding it.
FALSE = 1e-4  # A success is false if its replay misses the path, the target or the effort by more.
WINDOWS, STEPS = 50, 40  # Of the replay, which restarts in each window so that unstable paths can be judged.
SEGMENTS, STARTS = 40, 3  # For IPOPT: a straight line, and then random curves.


def forced_rate(family, x, force, a, xp):
    rates = family.drift(x, a, xp)
    return [rate + (force[family.forced.index(i)] if i in family.forced else 0) for i, rate in enumerate(rates)]


def replay_error(family, solution, a, x0, goal, duration):
    """By the classical Runge-Kutta method, in all windows at once."""
    edges, h = np.linspace(0, duration, WINDOWS + 1), duration / WINDOWS / STEPS
    states = np.array(solution.state(edges)).T
    forces = np.moveaxis(np.array(solution.forcing(edges[:-1] + h / 2 * np.arange(2 * STEPS + 1)[:, None])), 2, 1)
    x, scale = np.column_stack([x0, states[:, 1:-1]]), np.abs(states).max(axis=1)
    scale = np.maximum(scale, 1e-6 * scale.max())  # A path may keep to an axis.

    def rate(i, x):
        return np.array(forced_rate(family, x, forces[i], a, np))

    for i in range(0, 2 * STEPS, 2):
        k1 = rate(i, x)
        k2 = rate(i + 1, x + h / 2 * k1)
        k3 = rate(i + 1, x + h / 2 * k2)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(i + 2, x + h * k3))
    squares = (forces**2).sum(axis=(1, 2)) / 2
    effort = h / 6 * (squares[:-1:2] + 4 * squares[1::2] + squares[2::2]).sum()
    misses = np.abs(x - states[:, 1:]).max(axis=1) / scale, np.abs(x[: len(goal), -1] - goal) / scale[: len(goal)]
    return max(*np.concatenate(misses), abs(effort / float(solution.effort) - 1))


def peer_for(family, point, segments):
    cuts = np.cumsum([0, *map(np.size, point)]).tolist()
    return Collocated(
        lambda t, x, force, p: forced_rate(family, x, force, p, ca),
        lambda t, x, p: [x[i] - p[j] for i, j in enumerate(range(cuts[2], cuts[3]))],
        lambda p: [p[i] for i in range(cuts[1], cuts[2])],
        len(family.forced),
        cuts[-1],
        segments,
    )


def by_ipopt(peers, point, random, ours, detours):
    """The effort from each start. One that would beat `ours` must stand on a mesh four times as fine."""
    (_, x0, goal, _), efforts, s = point, [], np.linspace(0, 1, 60)[:, None]
    end = np.append(goal, x0[len(goal) :])
    curves = np.sin(np.pi * s * [1, 2, 3]) @ random.normal(size=(STARTS, 3, len(x0))) * 0.3 * np.abs([x0, end]).max()
    for bends in [0, *curves[1:], *(np.sin(np.pi * s) * detour for detour in detours)]:
        effort, *path = peers[0].solve(np.hstack(point), x0 + s * (end - x0) + bends)
        efforts.append(
            peers[1].solve(np.hstack(point), *path)[0] if not effort * LEAST >= ours and effort > 0 else effort
        )
    return efforts


def score(name, count):
    family, random = FAMILIES[name], np.random.default_rng(list(name.encode()))
    points, counts = [family.draw(random.uniform) for _ in range(count)], Counter(problems=count)
    peers = [peer_for(family, points[0], segments) for segments in (SEGMENTS, 4 * SEGMENTS)]
    for i, (a, x0, goal, duration) in enumerate(points):
        problem = family.problem(a, x0, goal, duration)
        solution = jaxres.solve(problem, throw=False)
        ours = float(solution.effort) if solution.success else np.nan
        theirs = by_ipopt(peers, points[i], np.random.default_rng(i), ours, family.detours)
        least = LEAST * np.fmin.reduce([ours, *theirs])
        marks = {
            "solved": np.isfinite(ours),
            "verified": solution.success and jaxres.verify(problem, solution).ok,
            "least": ours <= least,
            "false": solution.success and not replay_error(family, solution, *points[i]) <= FALSE,
            "IPOPT solved": np.isfinite(theirs[0]),
            "IPOPT least": theirs[0] <= least,
        }
        counts.update({mark: int(bool(value)) for mark, value in marks.items()})
        if marks["false"] or not marks["verified"]:
            print(f"{name} {i}: {'a false or unverified success' if solution.success else 'not solved'}", flush=True)
    return counts


def row(name, counts):
    marks = {"solved": "solved", "verified": "verified", "false": "false", "least": "at the least known"}
    marks["IPOPT least"] = "IPOPT: at the least known"
    return {
        "family": name,
        "problems": counts["problems"],
        **{heading: counts[mark] for mark, heading in marks.items()},
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)} (default: all)")
    parser.add_argument("--count", type=int, default=20, help="problems in each family")
    options = parser.parse_args()
    scores = {name: score(name, options.count) for name in options.families or FAMILIES}
    scores["**all**"] = sum(scores.values(), Counter())
    print(timing.markdown([row(name, counts) for name, counts in scores.items()]))
