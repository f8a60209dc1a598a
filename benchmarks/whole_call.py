"""What `peers.py` times. `fresh` runs any function here in a new process, whose clock starts after its imports."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from itertools import chain
from pathlib import Path

import numpy as np
import timing
from workloads import WORKLOADS, as_lines

CHUNK = 256  # Points in one call of a peer: enough to hide Python, and few enough that their solutions stay in cache.
LONGEST = 15  # Seconds for one such call, at most.
PATIENCE = {True: 0.15, False: 1.5}  # Seconds a solve after which Fatrop has hung: compiled, and interpreted.


def fresh(function, *arguments):
    """`function(*arguments)` in a new process."""
    with tempfile.TemporaryDirectory() as folder:
        mail = Path(folder) / "mail"
        mail.write_bytes(pickle.dumps((function, arguments)))
        subprocess.run([sys.executable, __file__, mail], check=True, stdout=sys.stderr)
        return pickle.loads(mail.read_bytes())


def import_jaxres():
    import jax

    import jaxres

    jax.config.update("jax_enable_x64", True)
    return jaxres


def jaxres_paths(name, points):
    """A plain `solve` at each point, as (duration, states, forces); None where it fails."""
    jaxres, workload = import_jaxres(), WORKLOADS[name]

    def path(point):
        solution = jaxres.solve(workload.family(**dict(zip(workload.ranges, point, strict=True))), throw=False)
        if solution.success:
            times = np.linspace(0, float(solution.duration), 513)
            return times[-1], np.asarray(solution.state(times)), np.asarray(solution.forcing(times))

    return [path(point) for point in points]


def jaxres_sweep(name, points, again):
    """The first call; and, if asked for, the rate of a second."""
    jaxres, workload, seconds = import_jaxres(), WORKLOADS[name], []
    for _ in range(1 + again):
        start = time.perf_counter()
        swept = jaxres.sweep(workload.family, workload.grid(points), progress=False)
        seconds.append(time.perf_counter() - start)
    efforts = as_lines(swept.effort.transpose(*workload.ranges).values)
    return {"whole": seconds[0], "rate": min(seconds) / efforts.size, "efforts": efforts}


def forked(function, shares):
    """`function` of all shares at once, each in a fork, as IPOPT cannot run in threads. None for one that hangs."""

    def work(share, sender):
        sender.send(function(share))

    def collect(child, receiver):
        try:
            return receiver.recv()
        except EOFError:
            child.join()
            if child.exitcode != -signal.SIGPROF:
                raise

    context, forks = multiprocessing.get_context("fork"), []
    for share in shares:
        receiver, sender = context.Pipe(duplex=False)
        forks.append((context.Process(target=work, args=(share, sender)), receiver))
        forks[-1][0].start()
        sender.close()
    return [collect(*fork) for fork in forks]


def allow(peer, solves):
    """Ends this fork if the next solves take far more processor time than their most iterations can."""
    if peer.plugin == "fatrop":  # It can loop for ever within one iteration, after a wild step.
        signal.setitimer(signal.ITIMER_PROF, min(solves * PATIENCE[peer.compiled], LONGEST))


def set_up(name, solver, intervals, tolerance, barrier, compiled):
    """The peer, and a clock that began before it was built and counts the compiler's time, even if that was cached."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Each core has a process of its own.
    from casadi_peers import Shooting

    start = time.perf_counter()
    peer = Shooting(WORKLOADS[name], intervals, solver, barrier)
    compiler = peer.compile() if compiled else 0
    for warm in (False, True):
        peer.solver(tolerance, warm)
    return peer, lambda: time.perf_counter() - start + compiler


def peer_sweep(settings, points):
    """The whole grid. Each core starts cold, and then takes each point, and each line's first, from the one before."""
    (peer, clock), tolerance = set_up(**settings), settings["tolerance"]
    setup, lines = clock(), peer.workload.lines(points)

    def walk(share):
        head, efforts = peer.cold_guess(share[0, 0]), []
        for line in share:
            allow(peer, 1)
            head, effort = peer.solve(head, line[0], tolerance, warm=bool(efforts))
            solution = head
            efforts.append([effort])
            for first in range(1, len(line), CHUNK):
                chunk = line[first : first + CHUNK]
                allow(peer, len(chunk))
                solution, found = peer.follow(solution, chunk, tolerance)
                efforts.append(found)
        return np.concatenate(efforts).reshape(share.shape[:2])

    axis = 0 if len(lines) > 1 else 1
    parts = forked(walk, np.array_split(lines, min(timing.cores(), lines.shape[axis]), axis))
    if all(part is not None for part in parts):
        return {"whole": clock(), "setup": setup, "efforts": np.concatenate(parts, axis)}


def stretches(peer, tolerance, starts, points, seconds):
    """The efforts along each stretch of `points` after its first, and the least seconds that a core took over each.

    The first point is solved from its path in `starts`, off the clock.
    Each stretch is repeated for `seconds`. One that hangs gives NaN.
    """
    count, first = points.shape[1] - 1, peer.solver(tolerance, False)
    solve = peer.chain(tolerance, count)

    def one(i):
        allow(peer, 1)
        guess = first(peer.pack(*starts[i]), points[i, 0])[0]
        operands, times = peer.operands(guess, points[i, 1:]), []
        while not times or sum(times) < seconds:
            allow(peer, count)
            start = time.thread_time()
            efforts = solve(*operands)[1]
            times.append(time.thread_time() - start)
        return efforts.full()[0], min(times)

    def in_turn(share):
        return [forked(one, [i])[0] or (np.full(count, np.nan), np.nan) for i in share]

    parts = forked(in_turn, np.array_split(np.arange(len(points)), timing.cores()))
    return [np.array(column) for column in zip(*chain(*parts), strict=True)]


def peer_sample(settings, starts, points):
    """The seconds of the set-up, and then what `stretches` gives."""
    peer, clock = set_up(**settings)
    return clock(), *stretches(peer, settings["tolerance"], starts, points, seconds=0.03)


if __name__ == "__main__":
    mail = Path(sys.argv[1])
    function, arguments = pickle.loads(mail.read_bytes())
    mail.write_bytes(pickle.dumps(function(*arguments)))
