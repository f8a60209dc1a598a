"""When `jit` repays its wait: the first call and a later one, for a batch and for a step of a training loop.

    python benchmarks/compiled.py [--output output]

Each row is timed in a process of its own, on `systems.duffing`, with no compilation cache. Needs an idle machine.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import timing

timing.forget_compilation_cache()

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxres  # noqa: E402
from jaxres.systems import duffing  # noqa: E402

jax.config.update("jax_enable_x64", True)


def solver(name):
    """A function of ω. A guess is 0.5% away for a step of training, and up to 5% in a batch."""
    methods = {"default": None, "Direct": jaxres.Direct(), "16 segments": jaxres.Direct(segments=16)}
    if name in methods:
        return lambda omega: jaxres.solve(duffing(omega), methods[name], throw=False)
    guess = jaxres.solve(duffing(1.05))
    return lambda omega: jaxres.solve(duffing(omega), jaxres.Indirect(), guess=guess, throw=False)


def call(use, solve):
    def effort(omega):
        return solve(omega).effort

    def force(omega):
        return solve(omega).forcing(1.0)[0]

    function, argument = {
        "256 efforts": (jax.jit(jax.vmap(effort)), np.linspace(1, 1.1, 256)),
        "grad of effort": (jax.grad(effort), 1.055),
        "jit of that": (jax.jit(jax.grad(effort)), 1.055),
        "grad of F": (jax.grad(force), 1.055),
        "jit of grad of F": (jax.jit(jax.grad(force)), 1.055),
    }[use]
    return lambda: function(argument)


ROWS = [
    *(("256 efforts", name) for name in ("default", "16 segments", "Indirect")),
    *(("grad of effort", name) for name in ("default", "Direct")),
    *(("jit of that", name) for name in ("default", "Indirect")),
    ("grad of F", "Direct"),
    *(("jit of grad of F", name) for name in ("default", "Indirect")),
]


def measure(use, name):
    run = call(use, solver(name))
    (found, first), later = timing.timed(run), timing.timed(run, 10)[1]
    assert np.isfinite(found).all()
    return {"first, in s": first, "later, in ms": 1e3 * later}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--row", type=int, help="time this row alone")
    options, results = parser.parse_args(), {}
    if options.row is not None:
        sys.exit(print(json.dumps(measure(*ROWS[options.row]))))
    for number, row in enumerate(ROWS):
        done = subprocess.run([sys.executable, __file__, "--row", str(number)], check=True, capture_output=True)
        results[", ".join(row)] = times = json.loads(done.stdout)
        print(f"{', '.join(row):30}", *(f"{key}: {value:.3g}" for key, value in times.items()), flush=True)
    timing.save(options.output / "compiled.json", results)
