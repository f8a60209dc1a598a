"""P = ε·G on the chaotic Lorenz system: for the tangent ε, and for real nearby trajectories.

ε and G each change ten-thousandfold while their product does not. For a real neighbour that holds until the
separation stops being small.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import output
from scipy.integrate import solve_ivp

import jaxres

problem = jaxres.systems.lorenz(duration=3.0)
solution = jaxres.solve(problem)
report = jaxres.verify(problem, solution)
print(report)
times, costate = np.asarray(report.times), np.asarray(report.effective_forcing)


def rates(t, flat):
    x, y, z = flat.reshape(3, -1)
    return np.ravel([10 * (y - x), x * (28 - z) - y + float(solution.forcing(t)[0]), x * y - 8 / 3 * z])


# The path and its neighbours are integrated together, so that they share their integration error.
offsets = np.array([0, 1e-4, 1e-2, 1])
starts = problem.x0[:, None] + np.outer([1, 0, 0], offsets)
paths = solve_ivp(rates, (0, 3), starts.ravel(), "DOP853", times, rtol=1e-10, atol=1e-10).y.reshape(3, len(offsets), -1)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.semilogy(times, np.linalg.norm(report.displacement[:, :, 0], axis=1), label="|ε|")
left.semilogy(times, np.linalg.norm(costate, axis=1), label="|G|")
right.semilogy(times[1:], abs(report.conserved[1:, 0] / report.conserved[0, 0] - 1), "k", label="tangent ε")
for i, offset in enumerate(offsets[1:], 1):
    conserved = np.sum((paths[:, i] - paths[:, 0]).T * costate, axis=1)
    drift = abs(conserved[1:] / conserved[0] - 1)
    print(f"a neighbour {offset:g} away: P drifts by {drift.max():.1e}")
    right.semilogy(times[1:], drift, label=f"neighbour at {offset:g}")
left.set(xlabel="time")
right.set(xlabel="time", ylabel="|P(t) / P(0) − 1|")
left.legend()
figure.legend(*right.get_legend_handles_labels(), loc="outside right center")
figure.savefig(output("lorenz_invariant.png"), dpi=120)
