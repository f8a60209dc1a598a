"""Sweeps on a GPU, beside the same machine's CPUs and beside `vmap` of `diffeqsolve` and optax. All is in float64.

usage: gpu.py [--largest POINTS] [--output FILE] [--host-share]

Each line is measured in a fresh process, whose clock starts once JAX has started. The whole call includes compilation,
and the steady rate is that of a second call. Whatever would end after `BUDGET` seconds is left out.
"""

import argparse
import json
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import timing

BUDGET, LONGEST = 460, 100  # Seconds: in all, and for one process.
RTOL = 1e-6  # On the effort.
CHECKED = 11  # Evenly spaced points, at which all the answers for one family are compared.


def import_jaxres():
    import jax

    import jaxres

    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(jax.device_put(0.0))
    return jaxres


def spaced(low, high, points):
    """One more than `points`, so that the `CHECKED` ones are the same at every size."""
    return np.linspace(low, high, points + 1)


def checked(efforts):
    return np.asarray(efforts)[:: (len(efforts) - 1) // (CHECKED - 1)].tolist()


def swept(jaxres, name, points):
    def speed_limit(limit):
        return jaxres.Problem(
            lambda t, x, _: [x[1], -0.3 * x[1] + x[0] - x[0] ** 3],
            [-1, 0],
            lambda t, x, _: [x[0] - 1, x[1]],
            3.0,
            forced=[1],
            path_inequality=lambda t, x, force, limit: x[1] - limit,
            args=limit,
        )

    harmonic = jaxres.systems.harmonic
    if name == "curve":
        return jaxres.resonance_curve(harmonic, {"omega": spaced(1.8, 2.2, points)}, harmonic(2.0), progress=False)
    if name == "limit":
        return jaxres.sweep(speed_limit, {"limit": spaced(0.75, 0.85, points)}, progress=False)
    return jaxres.sweep(jaxres.systems.duffing, {"omega": spaced(1, 2, points)}, progress=False)


def watch_rounds(clock=time.perf_counter):
    """A list that gains the start and the end of each round that the device runs."""
    from jaxres._sweep import bulk

    rounds, turn = [], bulk.turn_on_device

    @contextmanager
    def watched():
        with turn():
            start = clock()
            yield
            rounds.append((start, clock()))

    bulk.turn_on_device = watched
    return rounds


def busy_seconds(rounds):
    """During which any of them was under way, with its transfers."""
    total = latest = 0
    for start, end in sorted(rounds):
        total += max(end - max(start, latest), 0)
        latest = max(latest, end)
    return total


def sweep(name, points):
    jaxres, rounds = import_jaxres(), watch_rounds()
    whole = timing.timed(lambda: swept(jaxres, name, points).sizes)[1]
    rounds.clear()
    found, again = timing.timed(lambda: swept(jaxres, name, points))
    return {
        "whole": whole,
        "steady": again / points,
        "share": busy_seconds(rounds) / again,
        "failed": int((~found.success.values).sum()),
        "efforts": checked(found.effort),
    }


def host_share(name, points):
    """Processor time for each point, outside the rounds and within. One thread runs them, as the main one records."""
    from jaxres._sweep import workers

    workers.local_threads = lambda: 1
    main = time.pthread_getcpuclockid(threading.main_thread().ident)
    jaxres, rounds = import_jaxres(), watch_rounds(lambda: time.process_time() - time.clock_gettime(main))
    start = time.process_time()
    swept(jaxres, name, points)
    within = sum(end - begin for begin, end in rounds)
    return {"host": (time.process_time() - start - within) / points, "device": within / points}


def duffing_effort(omega, terms=14, steps=24, weight=0.1):
    """`systems.duffing(omega)` by hand: descent on the augmented Lagrangian, with the forcing as a Legendre series.

    The series is orthonormal, so that the effort is half the square of its coefficients. Its `terms`, and the `steps`
    of the solver, are about the fewest that meet `RTOL`.
    """
    import diffrax
    import jax
    import jax.numpy as jnp
    import optax

    duration, optimiser = 3.0, optax.sgd(0.5, momentum=0.5, nesterov=True)

    def rate(t, x, coefficients):
        s = 2 * t / duration - 1
        shapes = [1, s]
        for n in range(1, terms - 1):
            shapes.append(((2 * n + 1) * s * shapes[-1] - n * shapes[-2]) / (n + 1))
        force = sum(coefficients[n] * shape * ((2 * n + 1) / duration) ** 0.5 for n, shape in enumerate(shapes))
        return jnp.stack([x[1], force - 0.3 * x[1] - omega**2 * x[0] - 0.5 * x[0] ** 3])

    def lagrangian(coefficients, multiplier):
        problem = diffrax.ODETerm(rate), diffrax.Tsit5(), 0, duration, duration / steps, jnp.array([1, 0.01])
        adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=steps + 1)
        x, v = diffrax.diffeqsolve(*problem, coefficients, adjoint=adjoint, max_steps=steps + 1, throw=False).ys[0]
        gap = v**2 / 2 + omega**2 * x**2 / 2 + x**4 / 8 - 3.6
        return coefficients @ coefficients / 2 + multiplier * gap + weight * gap**2 / 2, gap

    def descend(carry):
        coefficients, multiplier, state, _, _, count = carry
        (value, gap), slope = jax.value_and_grad(lagrangian, has_aux=True)(coefficients, multiplier)
        change, state = optimiser.update(slope, state)
        error = (slope @ slope + gap**2) / value
        return coefficients + change, multiplier + weight * gap / 2, state, value, error, count + 1

    first = jnp.zeros(terms), 0.0, optimiser.init(jnp.zeros(terms)), 0.0, jnp.inf, 0
    return jax.lax.while_loop(lambda carry: (carry[4] > RTOL / 10) & (carry[5] < 1000), descend, first)[3]


def by_hand(name, points):
    import jax

    import_jaxres()
    efforts, omegas = jax.jit(jax.vmap(duffing_effort)), spaced(1, 2, points)
    whole = timing.timed(lambda: efforts(omegas))[1]
    found, again = timing.timed(lambda: efforts(omegas))
    return {"whole": whole, "steady": again / points, "efforts": checked(found)}


def device(*_):
    import jax

    return timing.machine() | {"platform": jax.default_backend()}


def fresh(platform, function, name="duffing", points=0, seconds=LONGEST):
    """`function(name, points)` in a new process, or None if that fails or runs out of time."""
    command = sys.executable, __file__, "--once", function.__name__, name, str(points)
    environment = os.environ | ({"JAX_PLATFORMS": "cpu"} if platform == "cpu" else {})
    try:
        done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        return None
    return json.loads(done.stdout.splitlines()[-1]) if done.returncode == 0 else None


def plan(platforms, largest):
    """The most telling come first."""
    between = [10**power for power in range(4, 8) if 10**power < largest]
    sweeps = [("duffing", points) for points in (1000, largest, *between)]
    sweeps += [("limit", 1000), ("limit", min(largest, 10**6)), ("curve", min(largest, 10**6))]
    lines = [(platform, sweep, *case) for case in dict.fromkeys(sweeps) for platform in platforms]
    by_hand_points = 100 if platforms[0] == "cpu" else min(largest, 10**5)
    lines.insert(2 * len(platforms), (platforms[0], by_hand, "duffing", by_hand_points))
    return lines


def describe(line):
    share = f"{line['share']:6.0%}" if line.get("share") else " " * 6
    faults = f"  {line['failed']} points FAILED" if line.get("failed") else ""
    return f"{line['whole']:9.2f} {1e6 * line['steady']:11.3f} {share} {line['error']:10.0e}{faults}"


def compare(results, largest):
    def ratio(key, top, bottom):
        return f"{results[top][key] / results[bottom][key]:.2f}" if {top, bottom} <= set(results) else "not measured"

    on_gpu, on_cpu = (f"{platform} sweep duffing" for platform in ("gpu", "cpu"))
    hand = f"gpu by_hand duffing {min(largest, 10**5)}"
    print("The GPU's steady rate over the CPUs':", ratio("steady", f"{on_cpu} {largest}", f"{on_gpu} {largest}"))
    print("The same over that of the design by hand:", ratio("steady", hand, f"{on_gpu} {largest}"))
    print("The GPU's time for 1,000 points over the CPUs':", ratio("whole", f"{on_gpu} 1000", f"{on_cpu} 1000"))


def main(largest, output):
    deadline, machine, results, efforts = time.perf_counter() + BUDGET, fresh(None, device), {}, {}
    platforms = list(dict.fromkeys([machine["platform"], "cpu"]))
    print(machine)
    print(f"{'':32} whole, s  steady, µs  device  disagrees")
    for platform, function, name, points in plan(platforms, largest):
        label, left = f"{platform} {function.__name__} {name} {points}", deadline - time.perf_counter()
        if left < 1 or (line := fresh(platform, function, name, points, min(left, LONGEST))) is None:
            print(f"{label:32} failed, or ran out of time", flush=True)
            continue
        first = efforts.setdefault(name, line["efforts"])
        results[label] = line | {"error": np.abs(np.divide(line["efforts"], first) - 1).max()}
        print(f"{label:32}{describe(results[label])}", flush=True)
        if output:
            timing.save(output, results, machine)
    if len(platforms) > 1:
        compare(results, largest)


if __name__ == "__main__":
    timing.forget_compilation_cache()
    if sys.argv[1:2] == ["--once"]:
        print(json.dumps(globals()[sys.argv[2]](sys.argv[3], int(sys.argv[4]))))
        sys.exit()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=10**7, choices=[10**power for power in range(3, 8)])
    parser.add_argument("--output", help="a JSON file for the results")
    parser.add_argument("--host-share", action="store_true", help="measure only the host's share, on the CPU")
    options = parser.parse_args()
    if options.host_share:
        shares = fresh("cpu", host_share, points=options.largest, seconds=None)
        print(*(f"{name}: {1e6 * seconds:.2f} µs a point." for name, seconds in shares.items()))
    else:
        main(options.largest, options.output)
