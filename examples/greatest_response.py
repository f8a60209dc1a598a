"""The question the other way round: how far can a given effort push an oscillator whose spring hardens?"""

import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, output

import jaxres

FRICTION, DURATION = 0.2, 10.0


def duffing(t, x, beta):
    return [x[1], -FRICTION * x[1] - x[0] - beta * x[0] ** 3]


def farthest(budget, beta):
    return jaxres.Problem(
        duffing,
        [0, 0],
        None,
        DURATION,
        forced=[1],
        terminal_cost=lambda t, x, beta: -x[0],
        effort_weight=0,
        max_effort=budget,
        args=beta,
    )


budgets, betas = np.linspace(0.1, 1, 3 if QUICK else 10) ** 2, [0.0, 0.1, 0.5]
swept = jaxres.sweep(farthest, {"beta": betas, "budget": budgets}, samples=301)
figure, (responses, waves) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for beta in betas:
    line = swept.sel(beta=beta)
    responses.plot(budgets, -line.cost, ".-", label=f"β = {beta}")
    waves.plot(DURATION * line["sample"], line.forcing.isel(budget=-1), label=f"β = {beta}")
responses.set(xlabel="effort", ylabel="displacement at the end", title="The greatest response")
waves.set(xlabel="time", ylabel="F", title="The forcing, for an effort of 1")
responses.legend()
figure.savefig(output("greatest_response.png"), dpi=120)

# A linear spring goes √(2 × effort × ∫h² dt), where h is its response to an impulse.
times, frequency = np.linspace(0, DURATION, 100_001), np.sqrt(1 - FRICTION**2 / 4)
impulse = np.exp(-FRICTION * times / 2) * np.sin(frequency * times) / frequency
exact = np.sqrt(2 * np.trapezoid(impulse**2, times))
linear = -float(swept.cost.sel(beta=0).isel(budget=-1))
print(f"With a linear spring, an effort of 1 goes {linear:.5f}  expected {exact:.5f}")
problem = farthest(1.0, betas[-1])
solution = jaxres.solve(problem)
print(f"With β = {betas[-1]} it goes {-solution.cost:.5f}; verified: {jaxres.verify(problem, solution).ok}")
