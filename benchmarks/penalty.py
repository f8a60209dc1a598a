"""The time of `Penalty` beside that of `Direct`, as a ratio: for a first solve, which compiles, and for a repeated one.

    python benchmarks/penalty.py [--output output] [CASE ...]

No compilation cache is used. Needs an idle machine.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import timing

timing.forget_compilation_cache()
sys.path.append(str(Path(__file__).parents[1]))

import jax  # noqa: E402

import jaxres  # noqa: E402
from tests.cases import CASES  # noqa: E402

jax.config.update("jax_enable_x64", True)
METHODS = jaxres.Direct(), jaxres.Penalty()
RIGHT = 1e-5  # The largest relative error in the effort for which a time counts.


def measure(case):
    """For each method: the seconds of a first solve and of a repeated one, and the steps."""
    solves = [partial(jaxres.solve, case.problem(), method) for method in METHODS]
    results = {}
    for method, solve in zip(METHODS, solves, strict=True):
        solution, seconds = timing.timed(solve)
        name = type(method).__name__
        if solution.method != name or abs(solution.effort / case.effort - 1) > RIGHT:
            sys.exit(f"{name} did not solve {case.name} by itself:\n{solution}")
        results[name] = {"first": seconds, "steps": int(solution.stats["steps"])}
    for result, seconds in zip(results.values(), timing.raced(solves, 2), strict=True):
        result["again"] = seconds
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=["harmonic", "isotonic", "linear-pair", "duffing"])
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    for method in METHODS:  # What the first solve in a process pays for once belongs to no case.
        jaxres.solve(jaxres.Problem(lambda t, x, _: -x, 0, lambda t, x, _: x - 1, 1), method)

    print("| problem | first solve, `Penalty` / `Direct` | repeated solve | steps of `Penalty` | of `Direct` |")
    print("|---|---|---|---|---|")
    results = {}
    for name in options.cases:
        results[name] = measure(CASES[name])
        direct, penalty = results[name].values()
        first, again = (penalty[kind] / direct[kind] for kind in ("first", "again"))
        print(f"| {name} | {first:.1f} | {again:.1f} | {penalty['steps']} | {direct['steps']} |", flush=True)
    timing.save(options.output / "penalty.json", results)


if __name__ == "__main__":
    main()
