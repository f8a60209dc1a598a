"""Redraws the three figures of Gintautas and Hübler, and prints our values beside ones computed with SciPy."""

from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, output
from scipy.integrate import quad, solve_ivp

import jaxres
from jaxres import systems


def compare(name, ours, expected):
    print(f"{name:52}{ours:12.6f}  expected {expected:.6f}")


def sine_ratios(omega):
    """Optimal effort over that of A sin ωt in the same time, for both values of A that reach the energy."""
    solution = jaxres.solve(systems.harmonic(omega))
    tau = float(solution.duration)

    def end(amplitude):
        def rates(t, x):
            return [x[1], amplitude * np.sin(omega * t) - 0.3 * x[1] - omega**2 * x[0]]

        return solve_ivp(rates, (0, tau), [1, 0.01], rtol=1e-11, atol=1e-12).y[:, -1] * [omega, 1]

    free, push = end(0), end(1) - end(0)
    roots = np.roots([push @ push, 2 * push @ free, free @ free - 2 * 3.6])
    return np.sort(float(solution.effort) / (roots**2 * quad(lambda t: np.sin(omega * t) ** 2 / 2, 0, tau)[0]))


@jax.jit
@partial(jax.vmap, in_axes=(None, None, 0))
def sinusoid_effort(plant, horizon, wave):
    amplitude, frequency, phase = jnp.exp(wave[0]), jnp.exp(wave[1]), wave[2]
    return jaxres.drive(plant, lambda t: amplitude * jnp.sin(frequency * t + phase), horizon=horizon).effort


def best_sinusoid_ratio(plant):
    """The fair baseline: a search over amplitude, frequency and phase, stopping at the target whenever it comes."""
    solution, random = jaxres.solve(plant), np.random.default_rng(0)
    size = np.sqrt(4 * solution.effort / solution.duration)
    waves = random.uniform([np.log(size / 2), np.log(0.5), 0], [np.log(12 * size), np.log(5), 2 * np.pi], (128, 3))
    efforts, trials = np.full(len(waves), np.inf), waves
    for _ in range(8 if QUICK else 30):  # Differential evolution.
        found = np.asarray(sinusoid_effort(plant, 2 * solution.duration, trials))
        waves, efforts = np.where((found < efforts)[:, None], trials, waves), np.fmin(found, efforts)
        spread = random.permutation(waves) - random.permutation(waves)
        trials = waves + 0.6 * (waves[np.argmin(efforts)] - waves) + 0.5 * spread
    return float(solution.effort / efforts.min())


figure, axes = plt.subplots(2, 3, figsize=(12, 6.6), layout="constrained")

print("Figure 1: optimal effort over sinusoidal effort")
for omega, expected in [(1, (0.538765, 0.933905)), (1.5, (0.273813, 0.976016)), (2, (0.086439, 0.993555))]:
    for root, ours, value in zip(("larger", "smaller"), sine_ratios(omega), expected, strict=True):
        compare(f"  ω = {omega}, A sin ωt with the {root} |A|", ours, value)
omegas = np.linspace(1, 2.4, 3 if QUICK else 57)
fair = {omega: best_sinusoid_ratio(systems.harmonic(omega)) for omega in ([2.0] if QUICK else omegas[::14])}
axes[0, 0].plot(
    omegas, [sine_ratios(omega) for omega in omegas], label=["A sin ωt, larger |A|", "A sin ωt, smaller |A|"]
)
axes[0, 0].plot(list(fair), list(fair.values()), "ko", label="best sinusoid")
axes[0, 0].set(title="Fig. 1: harmonic oscillator", xlabel="ω", ylabel="optimal / sinusoidal effort", ylim=(0, 1.05))
axes[0, 0].legend(loc="center right")
print(f"  against the best sinusoid: {min(fair.values()):.3f} to {max(fair.values()):.3f}")

print("A Duffing oscillator, whose frequency rises as it gains energy")
betas = [4.0] if QUICK else [0, 0.5, 2, 4]
ratios = [
    best_sinusoid_ratio(systems.duffing(beta=b, eta=0.2, x0=[0.5, 0], duration=jaxres.FreeTime(15))) for b in betas
]
for beta, ratio in zip(betas, ratios, strict=True):
    print(f"  β = {beta}: optimal effort is {ratio:.3f} of the best sinusoid's")
axes[0, 1].plot(betas, ratios, "ko-")
axes[0, 1].set(title="Duffing oscillator", xlabel="nonlinearity β", ylabel="optimal / best sinusoid", ylim=(0, 1.05))

print("Figures 2 and 3: the peaks of the resonance curves")
count = 11 if QUICK else 201
for ax, title, family, name, span, height, label, expected in [
    (axes[1, 0], "Fig. 2a: k = 0", systems.harmonic, "omega", (1.96, 2.04), 1.8, "E / ∫F²", 1.8750586),
    (axes[1, 1], "Fig. 2b: k = 1", systems.isotonic, "omega", (1.96, 2.04), 1.8, "E / ∫F²", 5.0004167),
    (axes[1, 2], "Fig. 3: linear pair", systems.linear_pair, "k", (0, 1), 1.5, "target / effort", 0.076596),
]:
    response = height / jaxres.resonance_curve(family, {name: np.linspace(*span, count)}, family()).effort
    compare(f"  {title}, at {name} = {response.idxmax().item():.3f}", response.max().item(), expected)
    jaxres.plot.sweep(response.to_dataset(name=label), ax, variable=label).set_title(title)

solution = jaxres.solve(systems.isotonic())
times = np.linspace(0, solution.duration, 400)
axes[0, 2].plot(times, solution.forcing(times), linewidth=2.5, label="F")
axes[0, 2].plot(times, 0.6 * solution.state(times)[:, 1], "k:", label="2ηẋ")
axes[0, 2].set(title="The forcing for k = 1", xlabel="time")
axes[0, 2].legend()
figure.savefig(output("paper_figures.png"), dpi=100)
