"""The least forcing that lifts a damped oscillator to a given energy. Pass --float32 for single precision."""

import sys

import jax
import jax.numpy as jnp

import jaxres

jax.config.update("jax_enable_x64", "--float32" not in sys.argv)


def dynamics(t, x, omega):
    return jnp.array([x[1], -0.3 * x[1] - omega**2 * x[0]])


def terminal(t, x, omega):
    return (x[1] ** 2 + omega**2 * x[0] ** 2) / 2 - 3.6


problem = jaxres.Problem(dynamics, [1.0, 0.01], terminal, jaxres.FreeTime(2.0), forced=[1], args=2.0)
solution = jaxres.solve(problem)
print(solution, flush=True)
print(jaxres.verify(problem, solution))
