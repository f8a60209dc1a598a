"""The README's figure: an optimal forcing, the motion that it drives, and the resonance curve that it gives."""

import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, output

import jaxres

plant = jaxres.systems.harmonic(omega=2.0)
curve = jaxres.resonance_curve(jaxres.systems.harmonic, {"omega": np.linspace(1.8, 2.2, 15 if QUICK else 201)}, plant)
figure, axes = plt.subplots(1, 4, figsize=(13, 3.1), layout="constrained")
jaxres.plot.solution(jaxres.solve(plant), axes[:3])
jaxres.plot.resonance_curve(curve, axes[3]).set_xlabel("trial ω")
for ax, title in zip(axes, ["Least-effort forcing", "Response", "Phase portrait", "Resonance curve"], strict=True):
    ax.set_title(title)
figure.savefig(output("oscillator.png"), dpi=90)
