"""jaxres against Fatrop, IPOPT and solve_bvp: same accuracy, same cores, one run.

    python benchmarks/peers.py [--points 4096] [--cores 1] [--seconds 60] [--output output] [workload ...]

Needs the extra `bench` and a C compiler. jaxres runs on whatever device JAX has.
"""

import argparse
import multiprocessing
import os
import warnings
from functools import partial
from pathlib import Path

import timing

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("workloads", nargs="*")
parser.add_argument("--points", type=int, default=4096)
parser.add_argument("--cores", type=int, default=1)
parser.add_argument("--seconds", type=float, default=60, help="for which the methods take turns on each workload")
parser.add_argument("--output", type=Path, default=Path("output"))
options = parser.parse_args()
timing.use_cores(options.cores)
os.environ.setdefault("OMP_NUM_THREADS", str(options.cores))

import anatomy  # noqa: E402
import casadi_peers  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
import report  # noqa: E402
import scipy_peer  # noqa: E402
from judging import ACCURACY, Judge, coarsest, loosest  # noqa: E402
from workloads import WORKLOADS  # noqa: E402

import jaxres  # noqa: E402

jax.config.update("jax_enable_x64", True)
FEW = 128  # Points given to the slow peers.


def unless_it_hangs(function, seconds):
    """`function()` in a child process, or None: Fatrop can loop for ever once it meets a NaN."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(function()))
    with warnings.catch_warnings(action="ignore"):  # JAX warns of any fork, but the child does not use it.
        child.start()
    result = receiver.recv() if receiver.poll(seconds) else None
    child.kill()
    child.join()
    return result


def peers(judge, paths, intervals):
    """Warm peers follow a stretch of neighbours from the middle of the grid, and cold ones sample all of it."""
    workload, points = judge.workload, judge.points
    count = min(workload.peer_points, len(points))
    first = (len(points) - count) // 2

    def mapped(name, peer, setup, chosen, warm_from, tolerance):
        run, seconds = timing.timed(lambda: peer.runner(points[chosen], tolerance, warm_from))
        if (output := unless_it_hangs(run, 60)) is None:
            return print(f"{name} did not finish {workload.name} in a minute at a tolerance of {tolerance}.")
        return judge.enter(name, run, chosen, setup + seconds, *peer.answers(output))

    def guided(name, peer, setup, tolerance):
        """Each point starts from the true solution at its neighbour, and only those that then succeed are timed.

        With a free τ, a peer left to follow its own answers soon stops on a shelf in effort(τ), and stays there.
        """
        rows, solve = np.linspace(1, len(points) - 1, FEW).astype(int), peer.solver(tolerance)
        efforts = np.array(
            [unless_it_hangs(lambda i=i: float(solve(peer.pack(*paths[i - 1]), points[i])[1]), 1) for i in rows], float
        )
        found = judge.enter(name, None, rows, setup, efforts, [paths[i] for i in rows])
        solved = rows[np.isfinite(efforts)][found.errors <= ACCURACY]
        if len(solved) > 1:
            return found._replace(
                run=peer.runner(points[solved], tolerance, [paths[i - 1] for i in solved]), timed=len(solved)
            )

    fatrop, seconds = timing.timed(lambda: casadi_peers.Shooting(workload, intervals, "fatrop"))
    setup = seconds + fatrop.compile()
    ipopt, ipopt_setup = timing.timed(lambda: casadi_peers.Shooting(workload, intervals, "ipopt"))
    warm = partial(mapped, "Fatrop, warm", fatrop, setup, slice(first, first + count), [paths[first]])
    samples = [slice(None, None, len(points) // max(min(count // 8, 2 * FEW) // fewer, 1)) for fewer in (1, 4)]
    for contender_at in [
        partial(guided, "Fatrop, warm", fatrop, setup) if workload.free else warm,
        partial(mapped, "Fatrop, cold", fatrop, setup, samples[0], ()),
        partial(mapped, "IPOPT, cold", ipopt, ipopt_setup, samples[1], ()),
    ]:
        yield from loosest(contender_at, (1e-3, 1e-4, 1e-5, 1e-6, 1e-7))

    rows = (
        np.linspace(1, len(points) - 1, FEW // 4).astype(int) if workload.free else first + np.arange(min(count, FEW))
    )
    starts = [scipy_peer.start_from(workload, points[i]) for i in (rows - 1 if workload.free else rows[:1])]

    def scipy(tolerance):
        run = partial(scipy_peer.run, workload, points[rows], starts, tolerance)
        return judge.enter("solve_bvp, warm", run, rows, 0, *run())

    yield from loosest(scipy, (1e-2, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6))


def without_a_sweep(judge, paths):
    """`solve` from cold: vmapped 128 points at a time, and compiled for one."""
    points = judge.points
    single = jax.jit(lambda omega: jaxres.solve(judge.workload.family(omega=omega), throw=False).effort)
    for name, solve, size, chosen in [
        ("jaxres, vmap, cold", jax.jit(jax.vmap(single)), (FEW,), slice(len(points) // FEW * FEW)),
        ("jaxres, single, cold", single, (), slice(None, None, max(len(points) // FEW, 1))),
    ]:

        def run(solve=solve, omegas=points[chosen].reshape(-1, *size)):  # noqa: B008
            return np.ravel([np.asarray(solve(omega)) for omega in omegas])

        efforts, first_call = timing.timed(run)
        yield judge.enter(name, run, chosen, first_call - timing.timed(run)[1], efforts, paths[chosen])


def compare(workload):
    grid, (order, points) = workload.grid(options.points), workload.path(options.points)
    judge, sweep = Judge(workload, points), partial(jaxres.sweep, workload.family, grid, progress=False)
    setup = timing.timed(sweep)[1] - timing.timed(sweep)[1]
    ours = sweep(samples=513)
    best, durations, states, forces = (
        ours[name].values.reshape(len(points), -1)[order] for name in ("effort", "duration", "state", "forcing")
    )
    best, paths = best[:, 0], [(t[0], x.reshape(513, -1), f) for t, x, f in zip(durations, states, forces, strict=True)]
    intervals = coarsest(judge, paths)
    contenders = [judge.enter("jaxres", sweep, slice(None), setup, best, paths), *peers(judge, paths, intervals)]
    if workload.name == "duffing":
        contenders += without_a_sweep(judge, paths)

    rows = []
    for entry, seconds in zip(contenders, timing.raced([c.run for c in contenders], options.seconds), strict=True):
        each = seconds / entry.timed
        own = rows[0]["microseconds"] / 1e6 if rows else each
        rows.append(
            {
                "method": entry.name,
                "microseconds": 1e6 * each,
                "ratio": each / own,
                "error": max(entry.errors[entry.errors <= ACCURACY], default=np.nan),
                "failed": entry.failed,
                "worse": np.mean(entry.efforts > best[entry.chosen] * (1 + 1e-4)),
                "setup": entry.setup,
                "break_even": max(setup - entry.setup, 0) / (each - own) if each > own else np.nan,
            }
        )
    inside = anatomy.of_sweep(workload.family, workload.ranges, points[np.argsort(order)])
    return {"rows": rows, "intervals": intervals, "gradients": ours.steps.mean().item(), **inside}


results = {}
for name in options.workloads or WORKLOADS:
    results[name] = compare(WORKLOADS[name])
    report.show(WORKLOADS[name], results[name])
    timing.save(options.output / "peers.json", results)
report.draw(results, ACCURACY, options.output / "peers.png")
