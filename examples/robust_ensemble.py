"""One forcing that brings a whole ensemble of detuned oscillators into a band of energy, beside the nominal design.

Both forcings are then replayed with SciPy, on frequencies between and beyond those that they were designed for.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import output
from scipy.integrate import solve_ivp

import jaxres

DURATION, LOW, HIGH = 30.0, 0.9, 1.1
ENSEMBLE = np.linspace(0.85, 1.15, 9)


def dynamics(t, x, F, omega):
    return {"q": x["v"], "v": -0.05 * x["v"] - omega**2 * x["q"] + F[0]}


def energy(x, omega):
    return (x["v"] ** 2 + omega**2 * x["q"] ** 2) / 2


def outside_band(t, x, omega):
    return [LOW - energy(x, omega), energy(x, omega) - HIGH]


def replay(solution, omega):
    def rates(t, y):
        rate = dynamics(t, dict(zip("qv", y.reshape(2, -1), strict=True)), np.asarray(solution.forcing(t)), omega)
        return np.concatenate([rate["q"], rate["v"]])

    end = solve_ivp(rates, (0, DURATION), np.zeros(2 * len(omega)), "DOP853", rtol=1e-7, atol=1e-9).y[:, -1]
    return energy(dict(zip("qv", end.reshape(2, -1), strict=True)), omega)


times, omegas = np.linspace(0, DURATION, 600), np.linspace(0.75, 1.25, 201)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for name, omega in [("nominal", np.ones(1)), ("ensemble", ENSEMBLE)]:
    rest = {"q": jnp.zeros(len(omega)), "v": jnp.zeros(len(omega))}
    problem = jaxres.Problem(dynamics, rest, None, DURATION, inputs=1, terminal_inequality=outside_band, args=omega)
    solution = jaxres.solve(problem)
    reached = replay(solution, ENSEMBLE)
    print(f"{name}: effort {solution.effort:.4f}, the ensemble's energies {reached.min():.3f} to {reached.max():.3f}")
    print("verified:", jaxres.verify(problem, solution).ok)
    left.plot(times, solution.forcing(times), label=f"{name}: effort {solution.effort:.2f}")
    (line,) = right.plot(omegas, replay(solution, omegas))
    right.plot(ENSEMBLE, reached, "o", color=line.get_color(), markersize=4)
right.axhspan(LOW, HIGH, color="0.9", zorder=0)
left.set(xlabel="time", ylabel="forcing")
right.set(xlabel="ω", ylabel="final energy")
figure.legend(loc="outside upper center", ncols=2)
figure.savefig(output("robust_ensemble.png"), dpi=90)
