"""What a check and a slope cost, in processor time on one core.

python benchmarks/checking.py [large | batch | slopes ...]
"""

import sys
import time

import timing

timing.use_cores(1)

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import jaxres  # noqa: E402
from jaxres import Problem, systems  # noqa: E402

jax.config.update("jax_enable_x64", True)
STATES = 64


def first_and_again(function):
    """The time of the first call, and the least of three more."""
    seconds = []
    for _ in range(4):
        start = time.process_time()
        jax.block_until_ready(function())
        seconds.append(time.process_time() - start)
    return np.array([seconds[0], min(seconds[1:])])


def large_problems():
    random, rest = np.random.default_rng(0), np.zeros(STATES)

    def rod(t, x, _):
        return 100 * jnp.diff(jnp.pad(x, 1), 2) - x**3

    def chain(t, x, _):
        positions, speeds = jnp.split(x, 2)
        return jnp.concatenate([speeds, jnp.diff(jnp.pad(positions, 1), 2) - positions**3 - 0.1 * speeds])

    def rotors(t, x, rates):
        return rates + jnp.sin(x[None] - x[:, None]).mean(axis=1)

    def lorenz96(t, x, _):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 4

    def network(t, x, weights):
        return weights @ jnp.tanh(x) - x

    phases, rates, levels = random.uniform(0, 6, STATES), *random.normal(size=(2, STATES))
    weights = random.normal(size=(STATES, STATES)) / STATES**0.5
    return {
        "heated rod": Problem(rod, rest, lambda t, x, _: x.mean() - 0.1, 1, forced=[0, 1]),
        "chain of springs": Problem(chain, np.eye(STATES)[0], lambda t, x, _: x @ x - 4, 20, forced=[STATES // 2]),
        "Kuramoto": Problem(rotors, phases, lambda t, x, _: jnp.cos(x).mean() - 0.8, 3, args=0.3 * rates),
        "network": Problem(network, levels, lambda t, x, _: x[:4] - 1, 4, forced=list(range(8)), args=weights),
        "Lorenz 96": Problem(lorenz96, 4 + levels, lambda t, x, _: x[0] - 6, 1),
    }


def large():
    print("| 64 states | segments | solve, first and again | verify, first and again | ratios |\n|---|---|---|---|---|")
    for name, problem in large_problems().items():
        solving = first_and_again(lambda problem=problem: jaxres.solve(problem))
        solution = jaxres.solve(problem)
        checking = first_and_again(lambda problem=problem, solution=solution: jaxres.verify(problem, solution))
        assert jaxres.verify(problem, solution).ok
        cells = "{:.2f} s, {:.3f} s".format(*solving), "{:.2f} s, {:.3f} s".format(*checking)
        print(f"| {name}", len(solution.mesh) - 1, *cells, "{:.1f}, {:.1f} |".format(*checking / solving), sep=" | ")


def batch():
    problem, omegas = systems.duffing(), np.linspace(1, 2, 256)
    solution = jaxres.solve(problem)
    print(f"one check: {1e3 * first_and_again(lambda: jaxres.verify(problem, solution))[1]:.1f} ms")
    for points in (1000, 20_000):
        grid = {"omega": np.linspace(1, 2, points)}
        plain, checked = (
            first_and_again(lambda grid=grid, on=on: jaxres.sweep(systems.duffing, grid, verify=on, progress=False))
            for on in (False, True)
        )
        first, again = checked - plain
        print(f"a sweep of {points}: {first - again:.1f} s to compile, and {1e3 * again / points:.2f} ms a point")
    solutions = jax.jit(jax.vmap(lambda omega: jaxres.solve(systems.duffing(omega), throw=False)))(omegas)
    check = jax.jit(jax.vmap(lambda omega, solution: jaxres.verify(systems.duffing(omega), solution)))
    first, again = first_and_again(lambda: check(omegas, solutions))
    print(f"jit(vmap(verify)): {first - again:.1f} s to compile, and {1e3 * again / len(omegas):.2f} ms a point")


def slopes():
    solution, omegas = jaxres.solve(systems.harmonic(1.9)), np.linspace(1.8, 2.2, 256)

    def effort(omega):
        return jaxres.drive(systems.harmonic(omega), solution).effort

    for name, function in (("drive", effort), ("its gradient", jax.grad(effort))):
        mapped = jax.jit(jax.vmap(function))
        first, again = first_and_again(lambda mapped=mapped: mapped(omegas))
        print(f"{name}: {first - again:.1f} s to compile, and {1e3 * again / len(omegas):.2f} ms a point")


if __name__ == "__main__":
    for measurement in sys.argv[1:] or ("large", "batch", "slopes"):
        {"large": large, "batch": batch, "slopes": slopes}[measurement]()
