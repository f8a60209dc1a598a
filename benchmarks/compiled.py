"""When `jit` repays its wait: the first call and a later one, for a step of a training loop and for a batch.

    python benchmarks/compiled.py

Each row is timed in a process of its own, on `systems.duffing`, with no compilation cache. Needs an idle machine.
"""

import multiprocessing

import timing

timing.forget_compilation_cache()

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxres  # noqa: E402
from jaxres.systems import duffing  # noqa: E402

jax.config.update("jax_enable_x64", True)


def plain():
    return lambda omega: jaxres.solve(duffing(omega), throw=False).effort


def shot():
    """The guess is 0.5% away for a step of training, and up to 5% in a batch."""
    guess = jaxres.solve(duffing(1.05))
    return lambda omega: jaxres.solve(duffing(omega), jaxres.Indirect(), guess=guess, throw=False).effort


BATCH = np.linspace(1, 1.1, 256)
ROWS = {
    "`grad` of the effort, with the search": (plain, [jax.grad], 1.055),
    "`jit` of that": (plain, [jax.grad, jax.jit], 1.055),
    "`jit` of `vmap` over 256 values": (plain, [jax.vmap, jax.jit], BATCH),
    "the same, by `Indirect()` from a nearby solution": (shot, [jax.vmap, jax.jit], BATCH),
}


def measure(label):
    solver, transformations, argument = ROWS[label]
    function = solver()
    for transform in transformations:
        function = transform(function)
    (found, first), (_, later) = (timing.timed(lambda: function(argument), repeats) for repeats in (1, 5))
    assert np.isfinite(found).all()
    return {"": label, "first call, in s": timing.figure(first), "a later call, in ms": timing.figure(1e3 * later)}


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as processes:
        print(timing.markdown(processes.map(measure, ROWS, chunksize=1)))
