"""Moves activity from one module of a brain-like network to another, with and without a cost on the state.

The network is synthetic: three modules of six regions, with saturating links. The cost keeps the third module quiet.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import output

import jaxres

MODULE = np.repeat(np.arange(3), 6)
DURATION = 4.0
random = np.random.default_rng(0)
links = np.triu(random.random((18, 18)) < np.where(MODULE[:, None] == MODULE, 0.8, 0.2), 1)
WEIGHTS = 1.5 * (links + links.T) / np.linalg.norm(links + links.T, 2)


def transition(price):
    return jaxres.Problem(
        lambda t, x, price: -x + WEIGHTS @ jnp.tanh(x),
        1.0 * (MODULE == 0),
        lambda t, x, price: [x[:6].mean(), x[6:12].mean() - 1],
        DURATION,
        running_cost=lambda t, x, F, price: price * x[12:] @ x[12:],
        args=price,
    )


times = np.linspace(0, DURATION, 200)
figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
for ax, price in zip(axes, [0.0, 10.0], strict=True):
    problem = transition(price)
    solution = jaxres.solve(problem)
    activity = solution.state(times)
    print(f"price {price:g}: effort {solution.effort:.4f}, third module's peak {abs(activity[:, 12:]).max():.3f}")
    print("verified:", jaxres.verify(problem, solution).ok)
    lines = [ax.plot(times, activity[:, module == MODULE], f"C{module}", linewidth=1)[0] for module in range(3)]
    ax.set(title=f"price {price:g}: effort {solution.effort:.2f}", xlabel="time")
axes[0].set_ylabel("activity of each region")
figure.legend(lines, ["switched off", "switched on", "bystander"], title="module", loc="outside right center")
figure.savefig(output("brain_network.png"), dpi=90)
