"""The forcing that tells most about a parameter for its effort, against the resonant forcing of the same effort.

The position of an oscillator is recorded under white noise, to learn its frequency ω. The Fisher information is then in
proportion to ∫s² dt, where s = ∂x/∂ω. So s and that integral are added to the state, and the target is an amount of it.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, output

import jaxres

OMEGA, ETA, DURATION = 2.0, 0.3, 15.0
NOISE, TIMES = 0.05, np.linspace(0, DURATION, 201)
TRIALS = 3 if QUICK else 50


def oscillator(t, x, omega):
    return [x[1], -ETA * x[1] - omega**2 * x[0]]


def with_sensitivity(t, x, omega):
    """The state is x, ẋ, s, ṡ and ∫s² dt."""
    return [*oscillator(t, x, omega), x[3], -ETA * x[3] - omega**2 * x[2] - 2 * omega * x[0], x[2] ** 2]


def ring_up(omega):
    def to_energy(t, x, omega):
        return (x[1] ** 2 + omega**2 * x[0] ** 2) / 2 - 1

    return jaxres.Problem(oscillator, [0, 0], to_energy, DURATION, forced=[1], args=omega)


def informing(amount):
    def to_amount(t, x, omega):
        return x[4] - amount

    return jaxres.Problem(with_sensitivity, np.zeros(5), to_amount, DURATION, forced=[1], args=OMEGA)


def information(run):
    return np.asarray(run.states[:, 4]) / (NOISE**2 * TIMES[1])


# From rest the system is linear, so a forcing can be scaled to any effort, and the information scales with that.
solutions = {"resonant": jaxres.solve(ring_up(OMEGA)), "informative": jaxres.solve(informing(1.0))}
tables = {name: solution.to_dataset(TIMES)[["forcing"]] for name, solution in solutions.items()}
tables["informative"] *= np.sqrt(float(solutions["resonant"].effort / solutions["informative"].effort))

figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
random, informations = np.random.default_rng(0), []
for name, table in tables.items():
    run = jaxres.simulate(informing(0.0), table, ts=TIMES)
    informations.append(information(run)[-1])
    fits = [
        jaxres.fit(
            ring_up,
            {"omega": (1, 3)},
            table.assign(observed=("time", np.asarray(run.states[:, 0]) + NOISE * random.normal(size=len(TIMES)))),
            observe=lambda t, x, _: x[0],
            progress=False,
        )
        for _ in range(TRIALS)
    ]
    errors = np.array([found.parameters["omega"] - OMEGA for found in fits])
    claimed = np.array([found.uncertainty["omega"] for found in fits])
    print(
        f"{name}: effort {run.effort:.4f}, Cramér-Rao bound {informations[-1] ** -0.5:.5f}, `fit` claims "
        f"{claimed.mean():.5f} and errs by {np.sqrt(np.mean(errors**2)):.5f}, "
        f"within two claims in {np.sum(abs(errors) < 2 * claimed)} of {TRIALS}"
    )
    axes[0].plot(TIMES, table.forcing, label=name)
    axes[1].plot(TIMES, information(run))
    axes[2].hist(errors, np.linspace(-3.5, 3.5, 29) * informations[0] ** -0.5, alpha=0.6)
print(f"{informations[1] / informations[0]:.2f} times the information")
steady = jaxres.simulate(informing(0.0), {"time": TIMES, "forcing": np.cos(OMEGA * TIMES)}, ts=TIMES)
scaled = information(steady)[-1] * solutions["resonant"].effort / steady.effort
print(f"{informations[1] / scaled:.2f} times that of a steady sinusoid of the same effort")

axes[0].set(xlabel="time", ylabel="forcing")
axes[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
axes[1].set(xlabel="time", ylabel="Fisher information")
axes[2].set(xlabel="error in the fitted ω", ylabel="trials")
figure.savefig(output("informative_forcing.png"), dpi=90)
