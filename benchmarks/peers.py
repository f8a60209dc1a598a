"""Whole calls of jaxres.sweep against warm-started IPOPT and Fatrop: same accuracy, same cores, one run.

    python benchmarks/peers.py                            # everything
    python benchmarks/peers.py escape --solvers jaxres    # one part again; the rest is kept from earlier runs
    python benchmarks/peers.py --draw                     # only the tables and the figure

Each call has a new process and no compilation cache, and its clock starts after the imports. A peer has its better form
at each size: interpreted, or compiled with the compiler's time counted. The first run also tunes the peers, and keeps
that in the system's temporary folder. Needs the extra `bench`, a C compiler and an idle Linux or macOS machine.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import report
import timing
import whole_call
from casadi_peers import SOLVERS, Shooting
from judging import ACCURACY, Judge
from whole_call import fresh
from workloads import VAN_DER_POL, WORKLOADS

PILOTED = 10_000  # Below this size the pilot is most of a sweep, so its time says little about a larger one.
REPEATED = 60  # Seconds. A sweep that takes longer is not called again, and its rate includes its compilation.


def least(repeats, function, *arguments):
    """The fastest of several new processes, or None if the first runs out of time."""
    first = fresh(function, *arguments)
    others = [fresh(function, *arguments) for _ in range(repeats - 1 if first else 0)]
    return first and min(filter(None, [first, *others]), key=lambda found: found["whole"])


def jaxres_cell(workload, points, smaller, options):
    """`smaller` holds the cells that were measured at smaller sizes. The last two predict this one."""
    count, limit, expected = workload.lines(points)[..., 0].size, options.seconds, 0
    if len(smaller) > 1 and smaller[-1]["points"] > PILOTED / 2:
        first, last = smaller[-2:]
        rate = (last["whole"] - first["whole"]) / (last["points"] - first["points"])
        expected = last["whole"] + rate * (count - last["points"])
    arguments = workload.name, points, limit, REPEATED
    if expected <= 2 * limit and (found := least(options.repeats, whole_call.jaxres_sweep, *arguments)):
        return {"points": count, "extrapolated": False, **found}
    return {
        "points": count,
        "extrapolated": True,
        "stopped": expected < limit,
        "whole": max(expected, limit),
        "rate": None,
    }


def sampled(judge, solver, points, compiled, cold=False):
    """A peer's set-up and rate, on stretches of neighbours all over the grid, and the whole call that they predict."""
    workload = judge.workload
    settings = {"name": workload.name, "solver": solver, "compiled": compiled, **judge.tuning(solver, points, cold)}
    if compiled:  # So that the timed process finds the library in the cache, and counts the compiler only once.
        Shooting(workload, settings["intervals"], solver).compile()
    setup, found, seconds = fresh(whole_call.peer_sample, settings, *judge.stretches(points), cold)
    right = judge.errors(points, found[:, -1])[0] <= ACCURACY
    if workload.free and right.any():  # Where it stops on a shelf it is not timed, nor ever where it hangs.
        seconds = seconds[right]
    efforts, (lines, places) = np.ma.masked_all(workload.lines(points).shape[:2]), judge.sample(points)
    efforts[lines, places[:, 1:]] = found
    rate = np.nanmean(seconds) / found.shape[1] / timing.cores()
    cell = {"points": efforts.size, "settings": settings, "setup": setup, "rate": rate, "efforts": efforts}
    return cell | {"extrapolated": True, "whole": setup + rate * efforts.size}


def peer_cell(judge, solver, points, smaller, options):
    """The better form, run in full if that fits the budget. The steady rate is always that of the compiled form."""
    forms = [sampled(judge, solver, points, compiled=True)]
    if not (smaller and smaller[-1]["settings"]["compiled"]):  # Once compiling pays, it pays at every larger size.
        forms.append(sampled(judge, solver, points, compiled=False))
    cell = min(forms, key=lambda form: form["whole"])
    cell = cell | {"own rate": cell["rate"], "rate": forms[0]["rate"]}
    fits = cell["own rate"] * cell["points"] <= options.peer_seconds and not judge.workload.free
    if fits:
        if not (found := least(options.repeats, whole_call.peer_sweep, cell["settings"], points)):
            return cell | {"hung": True}
        own = (found["whole"] - found["setup"]) / cell["points"]
        cell |= found | {"extrapolated": False, "own rate": own, "rate": min(own, cell["rate"])}
    return cell


def measure(options, results, folder):
    """Fills `results`, yielding after each cell."""
    if "jaxres" in options.solvers and "escape" in (options.workloads or WORKLOADS):  # The two calls given in units.
        results["unit"] = min(whole_call.import_seconds() for _ in range(3))
        found = least(3, whole_call.jaxres_sweep, VAN_DER_POL.name, 201, options.seconds, 0)
        results["van der Pol"] = found and {"whole": found["whole"], "failed": np.isnan(found["efforts"]).mean()}
        yield
    for name in options.workloads or WORKLOADS:
        judge, smaller = Judge(WORKLOADS[name]), {solver: [] for solver in options.solvers}
        entry = results.setdefault("workloads", {}).setdefault(name, {"sizes": {}})
        for points in sorted(options.points):
            cells = entry["sizes"].setdefault(str(points), {})
            for solver in options.solvers:
                if solver == "jaxres":
                    cell = jaxres_cell(judge.workload, points, smaller[solver], options)
                else:
                    cell = peer_cell(judge, solver, points, smaller[solver], options)
                file = report.efforts_file(folder, name, points, solver)
                file.unlink(missing_ok=True)
                if "efforts" in cell:
                    efforts = cell.pop("efforts")
                    cell |= judge.verdict(points, efforts)
                    np.save(file, np.ma.filled(efforts, np.nan))
                    smaller[solver].append(cell)
                cells[solver] = cell
                print(f"{name}, {points:,} points, {solver}: {report.whole(cell)} s", flush=True)
                yield
        if "Fatrop" in options.solvers and judge.workload.cold:
            cell = sampled(judge, "Fatrop", 1000, compiled=True, cold=True)
            entry["cold"] = {"rate": cell["rate"], **judge.verdict(1000, cell["efforts"])}
            yield


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add, solvers = parser.add_argument, ["jaxres", *SOLVERS]
    add("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)} (default: all)")
    add("--points", nargs="+", type=lambda text: int(float(text)), default=[100, 1000, 10_000, 100_000])
    add("--solvers", nargs="+", choices=solvers, default=solvers)
    add("--cores", type=int, default=2, help="for every solver; each number has its own results (default: 2)")
    add("--seconds", type=int, default=500, help="after which a jaxres sweep is stopped (default: 500)")
    add("--peer-seconds", type=float, default=8, help="beyond which a peer is extrapolated from a sample (default: 8)")
    add("--repeats", type=int, default=1, help="new processes for each whole call, of which the fastest counts")
    add("--draw", action="store_true", help="measure nothing, and show the saved results")
    add("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"unknown workloads {sorted(unknown)}: choose from {', '.join(WORKLOADS)}")
    if min(options.points) < 16 or min(options.cores, options.seconds, options.repeats) < 1:
        parser.error("--points must be at least 16, and --cores, --seconds and --repeats at least 1")
    timing.use_cores(options.cores)
    timing.forget_compilation_cache()
    folder = options.output / f"peers-{timing.cores()}-cores"
    file = folder / "results.json"
    results = json.loads(file.read_text())["results"] if file.exists() else {}
    if not options.draw:
        machine = fresh(timing.machine)
        folder.mkdir(parents=True, exist_ok=True)
        for _ in measure(options, results, folder):
            timing.save(file, results, machine)
    if "workloads" not in results:
        parser.error(f"there are no results in {folder}: run without --draw first")
    report.show(results, folder)
    report.draw(results, folder / "whole-calls.png")
    print(f"\nThe results and the figure are in {folder}.")


if __name__ == "__main__":
    main()
