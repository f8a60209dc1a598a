"""Which finds an oscillator's frequency better: optimal forcing, or a sweep of sinusoids?

Both measure the same thing, the effort spent until the target energy is first met, with the same 1% noise and an
unknown gain. Both fit the true model. The sweep may spend the same total effort as `identify` did.
"""

from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, output

import jaxres

NOISE, BOUNDS, HORIZON = 0.01, (1.5, 2.5), 20.0
CANDIDATES = np.linspace(*BOUNDS, 2001)
RUNS = 3 if QUICK else 40


def optimal_forcing(family, omega, random):
    """The estimate, and the total effort spent."""
    plant, spent = family(omega), []

    def experiment(solution):
        effort = float(jaxres.drive(plant, solution, horizon=HORIZON).effort)
        wasted = (
            np.mean(solution.continued_forcing(np.linspace(0, HORIZON, 1000)) ** 2) * HORIZON / 2
            if np.isnan(effort)
            else 0
        )
        spent.append(np.nansum([effort, wasted]))
        return effort * (1 + NOISE * random.normal())

    return jaxres.identify(family, {"omega": BOUNDS}, experiment, horizon=HORIZON).parameters["omega"], sum(spent)


def sinusoid_sweep(family):
    """Its amplitude and phase are those of the optimal forcing for the middle of the range."""
    design = jaxres.solve(family(np.mean(BOUNDS)))
    amplitude, frequencies = jnp.sqrt(4 * design.effort / design.duration), np.linspace(*BOUNDS, 15)

    @jax.jit
    def efforts(omega):
        def one(frequency):
            return jaxres.drive(family(omega), lambda t: -amplitude * jnp.sin(frequency * t), horizon=HORIZON).effort

        return jax.vmap(one)(frequencies)

    table = np.log([efforts(omega) for omega in CANDIDATES[:: 20 if QUICK else 1]])

    def estimate(omega, budget, random):
        true = np.asarray(efforts(omega))
        order = np.concatenate([random.permutation(len(frequencies)) for _ in range(20)])
        order = order[np.cumsum(np.nan_to_num(true, nan=amplitude**2 * HORIZON / 4)[order]) <= budget]
        measured = np.log(true[order] * (1 + NOISE * random.normal(size=len(order))))
        gaps = np.ma.masked_invalid(measured - table[:, order])
        misfit = ((gaps - gaps.mean(1, keepdims=True)) ** 2).sum(1).filled(0)
        misfit += np.sum(np.isnan(measured) != np.isnan(table[:, order]), axis=1)
        return np.linspace(*BOUNDS, len(table))[np.argmin(misfit)]

    return estimate


FAMILIES = {
    "harmonic": jaxres.systems.harmonic,
    "Duffing": partial(jaxres.systems.duffing, beta=0.5, duration=jaxres.FreeTime(2)),
}
figure, axes = plt.subplots(1, 2, figsize=(8, 2.8), sharey=True, layout="constrained")
for ax, (name, family) in zip(axes[: 1 if QUICK else None], FAMILIES.items(), strict=False):
    sweep, errors = sinusoid_sweep(family), []
    for seed in range(RUNS):
        random = np.random.default_rng(seed)
        omega = random.uniform(1.8, 2.2)
        found, budget = optimal_forcing(family, omega, random)
        errors.append([found - omega, sweep(omega, budget, random) - omega])
    optimal, sinusoidal = np.sqrt(np.mean(np.square(errors), axis=0))
    winner = "optimal forcing" if optimal < sinusoidal else "the sinusoidal sweep"
    print(f"{name}, RMS error in ω over {RUNS} runs: optimal {optimal:.4f}, sinusoids {sinusoidal:.4f}; {winner} wins")
    ax.plot(np.sort(np.abs(errors), axis=0), ".-", label=["optimal forcing", "sinusoids"])
    ax.set(title=name, xlabel="runs, in order of error")
axes[0].set_ylabel("error in ω")
axes[0].legend()
figure.savefig(output("identification_study.png"), dpi=90)
