"""What a resonant drive loses as the generator's sample rate falls.

Each rate has a design of its own, with `Held`. Holding samples of the smooth optimum instead falls short of the target.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, output

import jaxres

CYCLES, ENERGY = 6, 20.0


def oscillator(waveform=None):
    """Its period is 1 at small amplitudes, and it stiffens."""
    stiffness = (2 * np.pi) ** 2
    return jaxres.Problem(
        lambda t, x, _: [x[1], -0.3 * x[1] - stiffness * (x[0] + 0.2 * x[0] ** 3)],
        x0=[0.2, 0],
        terminal=lambda t, x, _: x[1] ** 2 / 2 + stiffness * (x[0] ** 2 / 2 + 0.05 * x[0] ** 4) - ENERGY,
        duration=CYCLES,
        forced=[1],
        waveform=waveform,
    )


def energy_when_held(solution, count):
    """The energy reached by holding the forcing's value at the middle of each interval."""
    edges = np.linspace(0, CYCLES, count + 1)
    levels = solution.forcing((edges[:-1] + edges[1:]) / 2)[:, 0]
    steps = {"time": np.repeat(edges, 2)[1:-1], "forcing": np.repeat(levels, 2)}
    return ENERGY + float(jaxres.simulate(oscillator(), steps).terminal[0])


smooth = jaxres.solve(oscillator())
counts = np.array([18, 48] if QUICK else [15, 18, 21, 24, 30, 36, 48, 72, 96])
designs = {count: jaxres.solve(oscillator(jaxres.Held(int(count)))) for count in counts}
efficiency = np.array([smooth.effort / design.effort for design in designs.values()])
reached = np.array([energy_when_held(smooth, count) / ENERGY for count in counts])
for count, ratio, share in zip(counts, efficiency, reached, strict=True):
    verified = jaxres.verify(oscillator(jaxres.Held(int(count))), designs[count]).ok
    print(f"{count / CYCLES:4.1f} samples a cycle: {1 / ratio:.3f} times the effort, verified: {verified}.", end=" ")
    print(f"The smooth design, held, reaches {share:.0%} of the energy.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.6), layout="constrained")
times = np.linspace(0, CYCLES, 600)
left.plot(times, smooth.forcing(times), "k", linewidth=1, label="smooth")
left.stairs(designs[18].coefficients[:, 0], np.linspace(0, CYCLES, 19), baseline=None, lw=2, label="3 samples a cycle")
left.set(xlabel="time (cycles)", ylabel="forcing")
left.legend(loc="upper left")
rates = np.linspace(2.4, 16, 200)
right.plot(counts / CYCLES, efficiency, "o", label="designed for it: least effort / its effort")
right.plot(counts / CYCLES, reached, "s", markerfacecolor="none", label="smooth design, held: energy / target")
right.plot(rates, np.sinc(1 / rates) ** 2, "k:", label="sinc²(π / rate), for a linear spring")
right.set(xlabel="samples a cycle", ylim=(0, 1.05))
right.legend(loc="lower right")
figure.savefig(output("sample_rate.png"), dpi=110)
