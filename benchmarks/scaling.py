"""How jaxres scales. Each measurement runs in a fresh process.

python benchmarks/scaling.py [--output output] [measurement ...]
"""

import argparse
import json
import resource
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import timing


def setup(cores):
    timing.use_cores(cores)
    import jax
    import numpy as np

    import jaxres

    jax.config.update("jax_enable_x64", True)
    return jax, np, jaxres


def ready_sweep(cores, verify=False, system="duffing"):
    """A sweep of a given number of points, compiled and ready to time."""
    _, np, jaxres = setup(cores)

    def sweep(count):
        grid = {"omega": np.linspace(1, 2, count)}
        return jaxres.sweep(getattr(jaxres.systems, system), grid, verify=verify, progress=False)

    sweep(2000)
    return sweep


def time_sweep(points):
    swept, seconds = timing.timed(partial(ready_sweep(1), points), 3 if points <= 10**5 else 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"µs a point": 1e6 * seconds / points, "peak MB": peak / 1e6, "of which results": swept.nbytes / 1e6}


def time_verify():
    checked, plain = timing.raced([partial(ready_sweep(1, verify), 4096) for verify in (True, False)], 20)
    return {"µs a point": 1e6 * plain / 4096, "solves that verify adds": checked / plain - 1}


def serve(cores, first, system):
    """Sweeps as many points as each line of input asks for."""
    timing.use_cores(cores, first)
    sweep = ready_sweep(cores, system=system)
    print(flush=True)
    for line in sys.stdin:
        sweep(int(line))
        print(flush=True)


def time_cores(system):
    """One sweep on two cores; and as the most that this machine can give, a separate process on each."""
    with ExitStack() as stack:
        one, other, both = (
            stack.enter_context(subprocess.Popen(**python(f"serve{job}"), stdin=subprocess.PIPE, bufsize=0))
            for job in ((1, 0, system), (1, 1, system), (2, 0, system))
        )

        def run(ask, *servers):
            for server in servers:
                server.stdin.write(ask)
            return [server.stdout.readline() for server in servers]

        def ratios(points, seconds):
            runs = [partial(run, b"%d\n" % points, *servers) for servers in ([one], [both], [one, other])]
            alone, threads, apart = timing.raced(runs, seconds)
            return {"two cores over one": alone / threads, "two processes over one": 2 * alone / apart}

        run(b"", one, other, both)
        return {points: ratios(points, seconds) for points, seconds in ((4096, 10), (20_000, 30), (100_000, 60))}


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


def python(call):
    """The arguments of a new process that makes `call`, an expression in this module's functions."""
    command = [sys.executable, "-c", f"from scaling import *; {call}"]
    return {"args": command, "cwd": Path(__file__).parent, "stdout": subprocess.PIPE}


def fresh(call):
    return json.loads(subprocess.run(**python(f"print(json.dumps({call}))"), check=True).stdout)


MEASUREMENTS = {
    "points": lambda: {points: fresh(f"time_sweep({points})") for points in (10**4, 10**5, 10**6)},
    "cores": lambda: {system: time_cores(system) for system in ("duffing", "harmonic")},
    "verify": lambda: fresh("time_verify()"),
    "curve": lambda: {"seconds": fresh("time_curve()")},
    "horizon": lambda: fresh("time_gradients((2, 640), (2, 64))"),
    "states": lambda: fresh("time_gradients((1000, 16), (100, 16))"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measurements", nargs="*", help=f"any of {', '.join(MEASUREMENTS)} (default: all)")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options, results = parser.parse_args(), {}
    for name in options.measurements or MEASUREMENTS:
        results[name] = json.loads(
            json.dumps(MEASUREMENTS[name]()), parse_float=lambda text: float(f"{float(text):.3g}")
        )
        print(f"{name:10}{results[name]}", flush=True)
    timing.save(options.output / "scaling.json", results)
