"""A day at the bench with a MEMS beam, in SI units: from recorded traces to a waveform that is checked under noise.

The beam rings at about 100 kHz and stiffens as it swings. It is driven through an amplifier of finite bandwidth. The
simulated `device` stands in for the hardware, and its parameters are used for nothing else.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import QUICK, output

import jaxres

MASS, NEWTONS_PER_VOLT, BANDWIDTH = 1e-10, 1e-6, 250e3  # kg, N/V, and Hz for the amplifier.
SWING, DURATION = 1e-6, 1e-4 if QUICK else 3e-4  # m, s.
SAMPLE_RATE, READOUT_NOISE = 2e6, 2e-8  # Hz and m, of the scope.
FORCE_NOISE = 2e-10  # N/√Hz.
SLEW = 2e-6  # s. The effort counts volts, and volts per this time.


def dynamics(t, x, F, p):
    """The input is the generator's slew, so that its voltage is a state, which can start and end at zero."""
    omega = 2 * np.pi * p["frequency"]
    spring = omega**2 * (x["position"] + p["hardening"] * x["position"] ** 3)
    return {
        "position": x["velocity"],
        "velocity": NEWTONS_PER_VOLT * x["amplifier"] / MASS - omega / p["quality"] * x["velocity"] - spring,
        "amplifier": 2 * np.pi * BANDWIDTH * (x["generator"] - x["amplifier"]),
        "generator": F[0] / SLEW,
    }


def energy(position, velocity, p):
    spring = (2 * np.pi * p["frequency"]) ** 2 * (position**2 / 2 + p["hardening"] * position**4 / 4)
    return MASS * (velocity**2 / 2 + spring)


def shortfall(t, x, p):
    return energy(x["position"], x["velocity"], p) / energy(SWING, 0.0, p) - 1


def design(**p):
    """From rest to the energy of the swing, with the generator back at zero."""
    return jaxres.Problem(
        dynamics,
        dict.fromkeys(["position", "velocity", "amplifier", "generator"], 0.0),
        lambda t, x, p: [shortfall(t, x, p), x["generator"]],
        DURATION,
        inputs=1,
        running_cost=lambda t, x, F, p: x["generator"] ** 2 / 2,
        args=p,
    )


def bench(**p):
    """The same beam and amplifier, as the generator sees them: the input is its voltage."""

    def driven(t, x, volts, p):
        rates = dynamics(t, x | {"generator": volts[0]}, jnp.zeros(1), p)
        return {name: rates[name] for name in x}

    rest = dict.fromkeys(["position", "velocity", "amplifier"], 0.0)
    return jaxres.Problem(driven, rest, shortfall, DURATION, inputs=1, args=p)


device = bench(frequency=101.3e3, quality=400.0, hardening=2.7e10)

# 1. Record the response to a burst, and fit the model to it.
times = np.arange(round(3 * DURATION * SAMPLE_RATE)) / SAMPLE_RATE
burst = 3 * np.sin(2 * np.pi * 1e5 * times) * np.exp(-(((times - 6e-5) / 2.5e-5) ** 2))
trace = pd.DataFrame({"time": times, "forcing": burst})
swing = jaxres.simulate(device, trace, ts=times).states["position"]
trace["observed"] = swing + READOUT_NOISE * np.random.default_rng(0).normal(size=len(times))
bounds = {"frequency": (80e3, 120e3), "quality": (20, 1e4), "hardening": (0, 1e11)}
found = jaxres.fit(bench, bounds, trace, observe=lambda t, x, p: x["position"])
print(found)

# 2. Design the ring-up for that model, and write the generator's voltage at even times.
solution = jaxres.solve(design(**found.parameters))
saved = solution.to_dataset()
volts = saved.state.sel(component="generator", drop=True).to_series().rename("forcing")
volts.to_csv(path := output("ring_up.csv"))
print(f"{len(volts)} samples, peak {volts.abs().max():.3f} V, ends {abs(volts.iloc[[0, -1]]).max():.6f} V")

# 3. Play the file on the device, under a noisy force.
waveform, noise = pd.read_csv(path), {"position": 0, "velocity": FORCE_NOISE / MASS, "amplifier": 0}
keys = jax.random.split(jax.random.key(0), 50 if QUICK else 500)
runs = jax.vmap(lambda key: jaxres.simulate(device, waveform, noise=noise, key=key, ts=[DURATION]))(keys)
energies = 1 + np.asarray(runs.terminal[:, 0])
print(f"energy over target: {energies.mean():.3f} ± {energies.std():.3f}")
print(f"within 10% in {np.mean(abs(energies - 1) < 0.1):.0%} of {len(keys)} runs")

model = jaxres.simulate(bench(**found.parameters), trace[["time", "forcing"]], ts=times).states["position"]
figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
axes[0].plot(1e6 * times, 1e6 * trace["observed"], linewidth=0.5, label="recorded")
axes[0].plot(1e6 * times, 1e6 * (trace["observed"] - model), linewidth=0.5, label="less the fit")
axes[0].set(xlabel="time (µs)", ylabel="position (µm)")
axes[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
axes[1].plot(1e6 * volts.index, volts, linewidth=0.8)
axes[1].set(xlabel="time (µs)", ylabel="generator (V)")
axes[2].hist(energies, 25)
axes[2].set(xlabel="final energy over target", ylabel="runs")
figure.savefig(output("mems_bench.png"), dpi=90)
