"""Designs a system by gradient descent through `solve`.

Only the second of two coupled oscillators can be forced. Which frequency and coupling let it excite the first most
cheaply, when a stiff spring has a price?
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from common import QUICK, output

import jaxres


def cost(design):
    effort = jaxres.solve(jaxres.systems.coupled_oscillators(**jax.tree.map(jnp.exp, design))).effort
    return effort + 0.3 * jnp.exp(design["coupling"]), effort


design = {"omega2": jnp.log(1.6), "coupling": jnp.log(0.3)}  # Logarithms keep both positive.
optimiser = optax.adam(0.05, b1=0.6)
state, gradient = optimiser.init(design), jax.jit(jax.value_and_grad(cost, has_aux=True))
history = []
for step in range(11 if QUICK else 81):
    (value, effort), slope = gradient(design)
    history.append([value, effort, jnp.exp(design["omega2"]), jnp.exp(design["coupling"])])
    if step % 10 == 0:
        values = ", ".join(f"{name} {jnp.exp(log):.3f}" for name, log in design.items())
        print(f"step {step:2}: cost {value:.4f}, effort {effort:.4f}, {values}")
    update, state = optimiser.update(slope, state)
    design = optax.apply_updates(design, update)

figure, axes = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
axes[0].plot([row[:2] for row in history], label=["effort and the spring's price", "effort"])
axes[1].plot([row[2:] for row in history], label=["second frequency", "coupling"])
for ax in axes:
    ax.set_xlabel("step")
    ax.legend()
figure.savefig(output("design_by_gradient.png"), dpi=90)
