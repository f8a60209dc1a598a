"""The resonant forcing of the chaotic Hénon map, and its conserved P = ε·G.

Small kicks steer the orbit onto a line at a given step. With both components forced, G is the kick itself. The kicks
shrink as a neighbouring orbit departs, so that their product with its displacement ε stays constant.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import output

import jaxres

STEPS, START, TARGET = 14, np.array([0.1, 0.1]), -1.0


def henon(k, x, args=None):
    return [1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]]


def orbit(start, kicks):
    states = [start]
    for k, kick in enumerate(kicks):
        states.append(henon(k, states[-1]) + kick)
    return np.array(states)


problem = jaxres.Problem(henon, START, lambda k, x, _: x[0] - TARGET, jaxres.Steps(STEPS))
solution = jaxres.solve(problem)
print(solution)
print(jaxres.verify(problem, solution))

kicks, steps = np.asarray(solution.coefficients), np.arange(1, STEPS + 1)
path = orbit(START, kicks)
displacement = (orbit(START + np.array([0, 1e-9]), kicks) - path)[1:] / 1e-9  # Of a real neighbour, after each kick.
conserved = np.sum(displacement * kicks, axis=1)
print(f"P = {conserved[0]:.6g}, and drifts by {np.ptp(conserved) / abs(conserved[0]):.0e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.6), layout="constrained")
left.plot(*orbit(START, np.zeros((5000, 2)))[20:].T, ".", color="0.8", markersize=1)
left.plot(*path.T, "o", label="forced")
left.axvline(TARGET, color="k", linestyle=":", label="target")
left.plot(*orbit(START, 0 * kicks)[-1], "x", color="C3", label="end, unforced")
for name, point in (("start", START), ("end", path[-1])):
    left.annotate(name, point, (5, -10), textcoords="offset points")
left.set(xlabel="x[0]", ylabel="x[1]")
left.legend(loc="center left", framealpha=1)
right.semilogy(steps, np.linalg.norm(displacement, axis=1), "o-", label="|ε|")
right.semilogy(steps, np.linalg.norm(kicks, axis=1), "s-", label="|F|")
right.semilogy(steps, abs(conserved), "k.-", label="|P| = |ε·F|")
right.set(xlabel="step")
right.legend()
figure.savefig(output("henon_map.png"), dpi=110)
