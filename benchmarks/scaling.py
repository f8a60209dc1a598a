"""How jaxres scales, and how long it takes to start. Each measurement runs in a fresh process.

python benchmarks/scaling.py [--output output] [measurement ...]
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import timing

QUICKSTART = Path(__file__).parents[1] / "examples" / "quickstart.py"


def setup(cores):
    timing.use_cores(cores)
    import jax
    import numpy as np

    import jaxres

    jax.config.update("jax_enable_x64", True)
    return jax, np, jaxres


def time_sweep(points, cores=1, verify=False):
    _, np, jaxres = setup(cores)

    def sweep(count):
        return jaxres.sweep(jaxres.systems.duffing, {"omega": np.linspace(1, 2, count)}, verify=verify, progress=False)

    sweep(300)
    swept, seconds = timing.timed(lambda: sweep(points), 3 if points < 10**5 else 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"µs a point": 1e6 * seconds / points, "peak MB": peak / 1e6, "of which results": swept.nbytes / 1e6}


def time_curve():
    _, np, jaxres = setup(1)
    plant, grid = jaxres.systems.harmonic(), {"omega": np.linspace(1.8, 2.2, 1000)}
    return timing.timed(lambda: jaxres.resonance_curve(jaxres.systems.harmonic, grid, plant, progress=False), 4)[1]


def time_gradient(states, segments, lanes):
    """Microseconds for the path and its derivative, on a ring of Duffing oscillators."""
    jax, np, jaxres = setup(1)
    from jaxres._direct.method import DEFAULT_SOLVER
    from jaxres._direct.rollout import Constraint, linearise
    from jaxres._problem import as_model

    def ring(t, x, _):
        q, v = x[: states // 2], x[states // 2 :]
        return jax.numpy.concatenate([v, -0.3 * v - q - q**3 / 2 + 0.1 * jax.numpy.roll(q, 1)])

    model = as_model(jaxres.Problem(ring, np.ones(states), lambda t, x, _: x[0], 1, forced=[-1]))
    times, force = np.linspace(0, segments / 5, segments + 1), np.zeros((lanes, segments, 5, 1))
    gradient = jax.jit(
        jax.vmap(
            lambda f: linearise(DEFAULT_SOLVER, model.field, Constraint(model.terminal), times, model.x0, f).by_force
        )
    )
    return 1e6 * timing.timed(lambda: gradient(force), 50)[1] / lanes


def fresh(call):
    """The value of `call`, an expression in this module's functions, in a new process."""
    code = f"from scaling import *; print(json.dumps({call}))"
    return json.loads(
        subprocess.run(
            [sys.executable, "-c", code], cwd=Path(__file__).parent, check=True, stdout=subprocess.PIPE
        ).stdout
    )


def first_answer(*flags, **environment):
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, QUICKSTART, *flags], stdout=subprocess.PIPE, env=os.environ | environment
    ) as process:
        process.stdout.readline()
        seconds = time.perf_counter() - start
        process.kill()
    return seconds


def start_up():
    imports = min(
        timing.timed(lambda: subprocess.run([sys.executable, "-c", "import diffrax"], check=True))[1] for _ in range(2)
    )
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        cached = [first_answer(**cache) for _ in range(3)]
    return {
        "cold s": first_answer(),
        "float32 s": first_answer("--float32"),
        "cached s": min(cached[1:]),
        "importing diffrax s": imports,
    }


def ratio(slow, fast):
    return {"slow": slow, "fast": fast, "ratio": slow / fast}


def per_point(arguments):
    return fresh(f"time_sweep({arguments})")["µs a point"]


MEASUREMENTS = {
    "start-up": start_up,
    "points": lambda: {points: fresh(f"time_sweep({points})") for points in (10**4, 10**5, 10**6)},
    "cores": lambda: ratio(per_point("50_000, 1"), per_point("50_000, 2")),
    "verify": lambda: ratio(per_point("4096, verify=True"), per_point("4096")),
    "curve": lambda: {"seconds": fresh("time_curve()")},
    "gradient": lambda: {"µs in a batch": fresh("time_gradient(2, 16, 64)")},
    "horizon": lambda: ratio(fresh("time_gradient(2, 640, 1)"), fresh("time_gradient(2, 64, 1)")),
    "states": lambda: ratio(fresh("time_gradient(1000, 16, 1)"), fresh("time_gradient(100, 16, 1)")),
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
