"""Whole calls of jaxres.sweep against warm-started IPOPT and Fatrop: same accuracy, same cores, one run.

    python benchmarks/peers.py [workload ...] [--points 1e3 1e5]

Each call has a new process and no compilation cache, and its clock starts after the imports. A peer has its better form
at each size: interpreted, or compiled with the compiler's time counted. The first run also tunes the peers, and keeps
that in the system's temporary folder. Needs the extra `bench`, a C compiler and an idle Linux or macOS machine.
"""

import argparse
import sys

import numpy as np
import timing
import whole_call
from casadi_peers import Shooting
from judging import ACCURACY, Judge
from timing import figure
from whole_call import fresh
from workloads import WORKLOADS

PEERS = "Fatrop", "IPOPT"


def sampled(judge, solver, points, compiled):
    """A peer's set-up and rate, on stretches of neighbours all over the grid, and the whole call that they predict."""
    workload = judge.workload
    settings = {"name": workload.name, "solver": solver, "compiled": compiled, **judge.tuning(solver, points)}
    if compiled:  # So that the timed process finds the library in the cache, and counts the compiler only once.
        Shooting(workload, settings["intervals"], solver).compile()
    setup, found, seconds = fresh(whole_call.peer_sample, settings, *judge.stretches(points))
    right = judge.errors(points, found[:, -1])[0] <= ACCURACY
    if workload.free and right.any():  # Where it stops on a shelf it is not timed, nor ever where it hangs.
        seconds = seconds[right]
    efforts, (lines, places) = np.ma.masked_all(workload.lines(points).shape[:2]), judge.sample(points)
    efforts[lines, places[:, 1:]] = found
    rate = np.nanmean(seconds) / found.shape[1] / timing.cores()
    cell = {"settings": settings, "setup": setup, "rate": rate, "efforts": efforts}
    return cell | {"extrapolated": True, "whole": setup + rate * efforts.size}


def peer_cell(judge, solver, points, smaller, budget):
    """The better form, run in full if that fits the `budget`. The steady rate is always that of the compiled form."""
    forms = [sampled(judge, solver, points, compiled=True)]
    if not (smaller and smaller["settings"]["compiled"]):  # Once compiling pays, it pays at every larger size.
        forms.append(sampled(judge, solver, points, compiled=False))
    cell, rate = min(forms, key=lambda form: form["whole"]), forms[0]["rate"]
    fits = cell["whole"] - cell["setup"] <= budget and not judge.workload.free
    if fits and (found := fresh(whole_call.peer_sweep, cell["settings"], points)):  # It gives None if it hangs.
        cell = cell | found | {"extrapolated": False}
        rate = min(rate, (found["whole"] - found["setup"]) / found["efforts"].size)
    return cell | {"rate": rate}


def measure(name, sizes, budget):
    """For each size, each solver's times and the verdict on its efforts. Only the largest gives jaxres's rate."""
    judge, found, cells = Judge(WORKLOADS[name]), {}, {}
    for points in sizes:
        peers = {solver: peer_cell(judge, solver, points, cells.get(solver), budget) for solver in PEERS}
        cells = {"jaxres": fresh(whole_call.jaxres_sweep, name, points, points == sizes[-1]), **peers}
        found[points] = {solver: cell | judge.verdict(points, cell["efforts"]) for solver, cell in cells.items()}
        print(f"{name}, {points:,} points: {whole_calls(cells)}", file=sys.stderr, flush=True)
    return found


def whole_calls(cells):
    return " / ".join("~" * cell.get("extrapolated", False) + figure(cell["whole"]) for cell in cells.values())


def times(name, found):
    ours, fatrop = (found[max(found)][solver]["rate"] for solver in ("jaxres", "Fatrop"))
    calls = {f"{points:,} points, in s": whole_calls(cells) for points, cells in found.items()}
    rates = {"steady µs a point": f"{figure(1e6 * ours)} / {figure(1e6 * fatrop)}", "ratio": figure(fatrop / ours)}
    return {"workload": name, **calls, **rates}


def answers(name, found):
    def worst(mark):
        shares = (max(cells[solver][mark] for cells in found.values()) for solver in ("jaxres", *PEERS))
        return " / ".join(figure(100 * share) for share in shares)

    marks = {"failed": "no answer, in %", "missed": "inaccurate, in %", "not least": "a higher minimum, in %"}
    return {"workload": name, **{heading: worst(mark) for mark, heading in marks.items()}}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)} (default: all)")
    add("--points", nargs="+", type=lambda text: int(float(text)), default=[1000, 100_000])
    add("--cores", type=int, default=2, help="for every solver (default: 2)")
    add(
        "--peer-seconds", type=float, default=1.5, help="of solving, beyond which a peer is extrapolated (default: 1.5)"
    )
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"unknown workloads {sorted(unknown)}: choose from {', '.join(WORKLOADS)}")
    if min(options.points) < 16 or options.cores < 1:
        parser.error("--points must be at least 16, and --cores at least 1")
    timing.use_cores(options.cores)
    timing.forget_compilation_cache()
    sizes = sorted(options.points)
    results = {name: measure(name, sizes, options.peer_seconds) for name in options.workloads or WORKLOADS}
    for row in times, answers:
        print(timing.markdown([row(name, found) for name, found in results.items()]))


if __name__ == "__main__":
    main()
