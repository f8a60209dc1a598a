"""Writes an optimal forcing as a CSV file for a function generator.

The resonator rings at 1 kHz, and is stated in SI units. The waveform runs on past the design's duration, in case the
real device is late.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import output

import jaxres

SAMPLE_RATE = 100_000  # Hz
VOLTS_PER_FORCE = 0.02  # V per m/s²: the actuator's calibration.

omega = 2 * np.pi * 1000
problem = jaxres.systems.duffing(
    omega, beta=2e14, eta=500, energy=(omega * 1e-4) ** 2 / 2, x0=[3e-5, 0], duration=jaxres.FreeTime(4e-3)
)
solution = jaxres.solve(problem)
print(solution)
times = np.arange(round(1.2 * float(solution.duration) * SAMPLE_RATE)) / SAMPLE_RATE
volts = VOLTS_PER_FORCE * solution.continued_forcing(times)[:, 0]
np.savetxt(output("waveform.csv"), np.column_stack([times, volts]), "%.8g", ",", header="time_s,voltage_V", comments="")
print(f"{len(times)} samples at {SAMPLE_RATE} Hz, peak {abs(volts).max():.3f} V")

figure, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
ax.plot(1e3 * times, volts)
ax.axvspan(1e3 * solution.duration, 1e3 * times[-1], color="0.9", label="past the design's duration")
ax.set(xlabel="time (ms)", ylabel="voltage (V)")
ax.legend()
figure.savefig(output("waveform.png"), dpi=90)
