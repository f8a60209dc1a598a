"""Most likely escape paths. With B the noise matrix, the effort is the Freidlin-Wentzell action."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import output

import jaxres


def kramers(t, x, friction):
    return jnp.array([x[1], -friction * x[1] + x[0] - x[0] ** 3])


def maier_stein(t, x, beta):
    return jnp.array([x[0] - x[0] ** 3 - beta * x[0] * x[1] ** 2, -(1 + x[0] ** 2) * x[1]])


def at_saddle(t, x, args):
    return x


# The known actions are limits of infinite duration, which a long one approaches from above.
escapes = [
    (
        "Kramers, noise on the velocity alone",
        jaxres.Problem(kramers, [-1, 0], at_saddle, 25, forced=[1], args=0.5),
        0.25,
        "velocity",
    ),
    ("Maier-Stein, β = 10", jaxres.Problem(maier_stein, [-1, 0], at_saddle, 10, args=10), 0.34, "y"),
]
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, (name, problem, known, label) in zip(axes, escapes, strict=True):
    solution = jaxres.solve(problem)
    print(f"{name}: action {solution.effort:.5f}, known {known}; verified: {jaxres.verify(problem, solution).ok}")
    ax.plot(*solution.state(np.linspace(0, solution.duration, 1000)).T)
    ax.plot([-1, 0], [0, 0], "ko")
    ax.set(title=f"{name}: {solution.effort:.4f}", xlabel="x", ylabel=label)
figure.savefig(output("escape_paths.png"), dpi=120)
