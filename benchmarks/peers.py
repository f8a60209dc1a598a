"""jaxres against Fatrop, IPOPT and solve_bvp: same accuracy, same cores, one run.

    python benchmarks/peers.py [--points 4096] [--cores 1] [--output output] [workload ...]

Needs the extra `bench` and a C compiler. jaxres runs on whatever device JAX has.
"""

import argparse
import bisect
import multiprocessing
import os
import warnings
from pathlib import Path

import timing

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("workloads", nargs="*")
parser.add_argument("--points", type=int, default=4096)
parser.add_argument("--cores", type=int, default=1)
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
timing.use_cores(options.cores)
os.environ.setdefault("OMP_NUM_THREADS", str(options.cores))

import casadi_peers  # noqa: E402
import jax  # noqa: E402
import matplotlib.pyplot as plt  # noqa: E402
import numpy as np  # noqa: E402
import scipy_peer  # noqa: E402
from workloads import WORKLOADS  # noqa: E402

import jaxres  # noqa: E402

jax.config.update("jax_enable_x64", True)
ACCURACY = 1e-6
MESHES = (8, 12, 16, 20, 24, 28, 32, 36, 40, 48, 56, 64, 72, 80, 96, 112, 128, 160, 192)
CHECKED = 16  # Points at which each method's error is measured.
FEW = 128  # Points given to the slow peers.


class Judge:
    """The true effort at the minimum that a method found: a closed form, or IPOPT on a far finer mesh started there."""

    def __init__(self, workload):
        self.workload = workload
        self.fine = None if workload.exact else casadi_peers.Shooting(workload, 256, "ipopt", tolerance=1e-11)

    def truth(self, point, path):
        return (
            self.workload.exact(point) if self.fine is None else float(self.fine.solve(self.fine.pack(*path), point)[1])
        )

    def errors(self, points, efforts, paths):
        checked = range(len(points)) if self.fine is None else np.linspace(0, len(points) - 1, CHECKED).astype(int)
        return np.array(
            [abs(efforts[i] / self.truth(points[i], paths[i]) - 1) for i in checked if np.isfinite(efforts[i])]
        )


def row(method, seconds, setup, efforts, errors, best, **extra):
    """A point fails if it has no answer, or one that is plainly no minimum."""
    wrong = errors > 100 * ACCURACY
    sound = errors[~wrong & np.isfinite(errors)]
    return {
        "method": method,
        "microseconds": 1e6 * seconds / len(efforts),
        "setup": setup,
        "error": sound.max() if len(sound) else np.nan,
        "failed": 1 - np.mean(np.isfinite(efforts)) * (1 - np.mean(wrong) if len(wrong) else 0),
        "worse": np.mean(efforts > best * (1 + 1e-4)),
        **extra,
    }


def coarsest(workload, judge, points, paths):
    """The fewest intervals with which a peer, started at the answer, is within the accuracy."""
    rows = np.linspace(0, len(points) - 1, CHECKED).astype(int)
    truths = np.array([judge.truth(points[i], paths[i]) for i in rows])

    def accurate(intervals):
        peer = casadi_peers.Shooting(workload, intervals, "ipopt", tolerance=1e-9)
        efforts = np.array([float(peer.solve(peer.pack(*paths[i]), points[i])[1]) for i in rows])
        return np.abs(efforts / truths - 1).max() <= ACCURACY

    return MESHES[bisect.bisect_left(MESHES, True, hi=len(MESHES) - 1, key=accurate)]


def unless_it_hangs(function, seconds):
    """`function()` in a child process, or None: Fatrop can loop for ever once it meets a NaN."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(function()))
    with warnings.catch_warnings(action="ignore"):  # JAX warns of any fork, but the child does not use it.
        child.start()
    result = receiver.recv() if receiver.poll(seconds) else None
    child.kill()
    return result


def without_a_sweep(workload, judge, points, paths, best):
    """`solve` from cold: vmapped 128 points at a time, and compiled for one."""
    single = jax.jit(lambda omega: jaxres.solve(workload.family(omega=omega), throw=False).effort)
    for name, solve, size, chosen in [
        ("jaxres, vmap, cold", jax.jit(jax.vmap(single)), (FEW,), slice(len(points) // FEW * FEW)),
        ("jaxres, single, cold", single, (), slice(None, None, max(len(points) // FEW, 1))),
    ]:

        def run(solve=solve, omegas=points[chosen].reshape(-1, *size)):  # noqa: B008
            return np.ravel([np.asarray(solve(omega)) for omega in omegas])

        first_call = timing.timed(run)[1]
        efforts, seconds = timing.timed(run, 5)
        errors = judge.errors(points[chosen], efforts, paths[chosen])
        yield row(name, seconds, first_call - seconds, efforts, errors, best[chosen])


def compare(workload):
    grid, (order, points), judge = workload.grid(options.points), workload.path(options.points), Judge(workload)

    def sweep(**extra):
        return jaxres.sweep(workload.family, grid, progress=False, **extra)

    first_call = timing.timed(sweep)[1]
    ours = sweep(samples=129)
    best, durations, states, forces = (
        ours[name].values.reshape(len(points), -1)[order] for name in ("effort", "duration", "state", "forcing")
    )
    best, paths = best[:, 0], [(t[0], x.reshape(129, -1), f) for t, x, f in zip(durations, states, forces, strict=True)]
    intervals = coarsest(workload, judge, points, paths)
    fatrop, fatrop_setup = timing.timed(lambda: casadi_peers.Shooting(workload, intervals, "fatrop"))
    fatrop = casadi_peers.Shooting(workload, intervals, "fatrop", to_c=True)
    ipopt, ipopt_setup = timing.timed(lambda: casadi_peers.Shooting(workload, intervals, "ipopt"))

    seconds = timing.timed(sweep, 5 if first_call < 25 else 1)[1]
    rows = [
        row(
            "jaxres",
            seconds,
            first_call - seconds,
            best,
            judge.errors(points, best, paths),
            best,
            gradients=ours.steps.mean().item(),
            intervals=intervals,
        )
    ]
    # Warm peers follow a stretch of neighbours from the middle of the grid, and cold ones sample all of it.
    count, setup = min(workload.peer_points, len(points)), fatrop_setup + fatrop.compile_seconds
    first = (len(points) - count) // 2
    for name, peer, chosen, warm_from, repeats, peer_setup in [
        ("Fatrop, warm", fatrop, slice(first, first + count), paths[first], 2, setup),
        ("Fatrop, cold", fatrop, slice(None, None, len(points) // min(count, 2 * FEW)), None, 1, setup),
        ("IPOPT, cold", ipopt, slice(None, None, len(points) // min(count // 2, FEW)), None, 1, ipopt_setup),
    ]:
        run = peer.runner(points[chosen], warm_from)
        if (finished := unless_it_hangs(lambda: timing.timed(run, repeats), 60)) is None:  # noqa: B023
            print(f"{name} did not finish {workload.name} in a minute, and is left out.")
            continue
        (efforts, found), seconds = peer.answers(finished[0]), finished[1]
        rows.append(
            row(
                name,
                seconds,
                peer_setup,
                efforts,
                judge.errors(points[chosen], efforts, found),
                best[chosen],
            )
        )

    start = jaxres.solve(workload.family(**dict(zip(grid, points[first], strict=True))))
    stretch = slice(first, first + min(count, FEW))
    for tolerance in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5):
        (efforts, found), seconds = timing.timed(
            lambda t=tolerance: scipy_peer.run(workload, points[stretch], start, t)
        )
        scipy = row(
            "solve_bvp, warm", seconds, 0, efforts, judge.errors(points[stretch], efforts, found), best[stretch]
        )
        if scipy["error"] <= ACCURACY:
            break
    rows.append(scipy)

    if workload.name == "duffing":
        rows += without_a_sweep(workload, judge, points, paths, best)
    for entry in rows:
        entry["ratio"] = entry["microseconds"] / rows[0]["microseconds"]
        saving = 1e-6 * (entry["microseconds"] - rows[0]["microseconds"])
        entry["break_even"] = max(rows[0]["setup"] - entry["setup"], 0) / saving if saving > 0 else np.nan
    return rows


def show(workload, rows):
    cold, warm = workload.targets
    print(f"\n{workload.name}: targets {cold}x cold Fatrop and {warm}x warm")
    print(f"jaxres takes {rows[0]['gradients']:.1f} gradients a point; CasADi has {rows[0]['intervals']} intervals")
    print(
        f"{'':20}{'µs a point':>11}{'ratio':>8}{'error':>9}{'failed':>8}{'worse':>7}{'set-up s':>10}{'break-even':>12}"
    )
    for r in rows:
        print(
            f"{r['method']:20}{r['microseconds']:11.0f}{r['ratio']:8.1f}{r['error']:9.0e}{r['failed']:8.0%}{r['worse']:7.0%}"
            f"{r['setup']:10.1f}{r['break_even']:12.0f}",
            flush=True,
        )


def draw(results):
    figure, axes = plt.subplots(
        1, len(results), figsize=(3.2 * len(results) + 1.5, 3.2), layout="constrained", squeeze=False, sharey=True
    )
    for ax, (name, rows) in zip(axes[0], results.items(), strict=True):
        for entry, marker in zip(rows, "osD^v+x", strict=False):
            ax.loglog(entry["microseconds"], entry["error"], marker, label=entry["method"])
        ax.axhline(ACCURACY, color="grey", linestyle=":")
        ax.set(title=name, xlabel="µs a point")
    axes[0, 0].set_ylabel("worst error in the effort")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(options.output / "peers.png", dpi=110)


results = {}
for name in options.workloads or WORKLOADS:
    results[name] = compare(WORKLOADS[name])
    show(WORKLOADS[name], results[name])
    timing.save(options.output / "peers.json", results)
draw(results)
