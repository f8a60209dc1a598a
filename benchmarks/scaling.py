"""How jaxres scales. Each measurement runs in a fresh process.

python benchmarks/scaling.py [measurement ...] [--workloads duffing ...] [--points 1e5 ...] [--output output]
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import timing
from workloads import WORKLOADS


def setup(cores):
    timing.use_cores(cores)
    import jax
    import numpy as np

    import jaxres

    jax.config.update("jax_enable_x64", True)
    return jax, np, jaxres


def sweeper(cores, workload, verify=False):
    """A function that sweeps a workload at about a given number of points."""
    jaxres, workload = setup(cores)[2], WORKLOADS[workload]
    return lambda points: jaxres.sweep(workload.family, workload.grid(points), verify=verify, progress=False)


def time_memory(workload, points):
    """The first call of a process, on two cores."""
    swept, seconds = timing.timed(partial(sweeper(2, workload), points))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": seconds,
        "peak MB": peak / 1e6,
        "less the results": (peak - swept.nbytes) / 1e6,
        "failed": int((~swept.success).sum()),
    }


def time_verify():
    checked, plain = timing.raced([partial(sweeper(1, "duffing", verify), 4096) for verify in (True, False)], 20)
    return {"µs a point": 1e6 * plain / 4096, "solves that verify adds": checked / plain - 1}


def serve(cores, first, workload, points):
    """Sweeps once for each line of input."""
    timing.use_cores(cores, first)
    sweep = sweeper(cores, workload)
    print(flush=True)
    for _ in sys.stdin:
        sweep(points)
        print(flush=True)


def time_cores(workload, points):
    """One sweep on two cores; and as the most that this machine can give, a separate process on each."""
    with ExitStack() as stack:
        one, other, both = (
            stack.enter_context(
                subprocess.Popen(**python(f"serve{(*cores, workload, points)}"), stdin=subprocess.PIPE, bufsize=0)
            )
            for cores in ((1, 0), (1, 1), (2, 0))
        )

        def run(ask, *servers):
            for server in servers:
                server.stdin.write(ask)
            if not all(server.stdout.readline() for server in servers):
                raise RuntimeError("A sweep's process has died.")

        timing.timed(partial(run, b"", one, other, both))  # Waits out their imports, and this process's own.
        runs = [partial(run, b"\n", *servers) for servers in ([one], [both], [one, other])]
        first_alone, first_threads = (timing.timed(call)[1] for call in runs[:2])
        alone, threads, apart = timing.raced(runs, 10)
    return {
        "first call": {"seconds on one": first_alone, "two cores over one": first_alone / first_threads},
        "later calls": {"seconds on one": alone, "two cores over one": alone / threads},
        "two processes over one": 2 * alone / apart,
    }


def time_curve():
    _, np, jaxres = setup(1)
    plant, grid = jaxres.systems.harmonic(), {"omega": np.linspace(1.8, 2.2, 1000)}
    return timing.timed(lambda: jaxres.resonance_curve(jaxres.systems.harmonic, grid, plant, progress=False), 4)[1]


def ring_gradient(states, segments):
    """The path and its derivative, on a ring of Duffing oscillators."""
    jax, np, jaxres = setup(1)
    import anatomy

    def ring(t, x, coupling):
        q, v = x[: states // 2], x[states // 2 :]
        return jax.numpy.concatenate([v, -0.3 * v - q - q**3 / 2 + coupling * jax.numpy.roll(q, 1)])

    def family(coupling):
        return jaxres.Problem(ring, np.ones(states), lambda t, x, _: x[0], segments / 5, forced=[-1], args=coupling)

    return anatomy.gradient(family, ["coupling"], np.array([[0.1]]), segments)


def time_gradients(large, small):
    slow, fast = timing.raced([ring_gradient(*large), ring_gradient(*small)], 20)
    return {"large µs": 1e6 * slow, "small µs": 1e6 * fast, "ratio": slow / fast}


def time_field(points, constraints, decay):
    """Processor seconds to solve a field on a ring, forced at every point, with this fastest rate times τ."""
    jax, np, jaxres = setup(1)

    def rate(t, x, _):
        return decay / 4 * (jax.numpy.roll(x, 1) + jax.numpy.roll(x, -1) - 2 * x) + x - x**3

    watched = np.arange(constraints) * (points // constraints)
    goal = 0.3 * np.sin(2 * np.pi * watched / points) - 0.5
    problem = jaxres.Problem(rate, -np.ones(points), lambda t, x, _: x[watched] - goal, 1.0)
    start = time.process_time()
    solution = jaxres.solve(problem)
    return {"seconds": time.process_time() - start, "method": solution.method, "steps": int(solution.stats["steps"])}


FIELDS = (1000, 1, 4), (1000, 8, 4), (64, 64, 4), (128, 128, 4), (256, 256, 4), (64, 64, 10**4), (128, 128, 10**4)


def python(call):
    """The arguments of a new process that makes `call`, an expression in this module's functions."""
    command = [sys.executable, "-c", f"from scaling import *; {call}"]
    return {"args": command, "cwd": Path(__file__).parent, "stdout": subprocess.PIPE}


def fresh(call):
    return json.loads(subprocess.run(**python(f"print(json.dumps({call}))"), check=True).stdout)


def over_sweeps(measure, sizes, options):
    return {name: {points: measure(name, points) for points in options.points or sizes} for name in options.workloads}


MEASUREMENTS = {
    "memory": partial(over_sweeps, lambda *sweep: fresh(f"time_memory{sweep}"), (10**4, 10**5, 10**6)),
    "cores": partial(over_sweeps, time_cores, (10**4, 10**5)),
    "verify": lambda _: fresh("time_verify()"),
    "curve": lambda _: {"seconds": fresh("time_curve()")},
    "horizon": lambda _: fresh("time_gradients((2, 640), (2, 64))"),
    "states": lambda _: fresh("time_gradients((1000, 16), (100, 16))"),
    "sizes": lambda _: {str(field): fresh(f"time_field{field}") for field in FIELDS},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("measurements", nargs="*", help=f"any of {', '.join(MEASUREMENTS)} (default: all)")
    add("--workloads", nargs="+", choices=WORKLOADS, default=["duffing"], help="for memory and cores")
    add("--points", nargs="+", type=lambda text: int(float(text)), help="for memory and cores")
    add("--output", type=Path, default=Path("output"))
    options, results = parser.parse_args(), {}
    if unknown := set(options.measurements) - set(MEASUREMENTS):
        parser.error(f"unknown measurements {sorted(unknown)}: choose from {', '.join(MEASUREMENTS)}")
    if "cores" in (options.measurements or MEASUREMENTS) and timing.cores() < 2:
        parser.error("the measurement `cores` needs two cores, but this process has one")
    timing.forget_compilation_cache()
    for name in options.measurements or MEASUREMENTS:
        results[name] = json.loads(
            json.dumps(MEASUREMENTS[name](options)), parse_float=lambda text: float(f"{float(text):.3g}")
        )
        print(f"{name:10}{results[name]}", flush=True)
    timing.save(options.output / "scaling.json", results)
