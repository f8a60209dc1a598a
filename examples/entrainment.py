"""The least power that entrains a van der Pol oscillator to another period, beside that of the best sinusoid."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, output

import jaxres
from jaxres import Free

MU = 1.5


def oscillator(t, x, force, args):
    """In polar coordinates, so that the boundary can ask for one whole turn. Rest at the origin is periodic too."""
    radius, angle = x
    q, v = radius * jnp.cos(angle), -radius * jnp.sin(angle)
    acceleration = MU * (1 - q**2) * v - q + force[0]
    return [v * (q + acceleration) / radius, (v**2 - q * acceleration) / radius**2]


def one_turn(t, start, end, args):
    return end - start - jnp.array([0, 2 * jnp.pi])


def entrained(period):
    return jaxres.Problem(oscillator, [Free(2.0, min=1.0), 0.0], None, period, inputs=1, boundary=one_turn)


def sinusoid(t, args):
    phase = 2 * jnp.pi * t / args["period"]
    return args["amplitudes"] @ jnp.array([jnp.cos(phase), jnp.sin(phase)])


def by_a_sinusoid(period):
    """The unknowns are the two amplitudes, and the cost is their effort. F itself does nothing, and so is zero."""
    return jaxres.Problem(
        lambda t, x, force, args: oscillator(t, x, [sinusoid(t, args)], args),
        [Free(2.0, min=1.0), 0.0],
        None,
        period,
        inputs=1,
        boundary=one_turn,
        running_cost=lambda t, x, force, args: sinusoid(t, args) ** 2 / 2,
        args={"amplitudes": Free([0.0, 0.0]), "period": period},
    )


periods = np.linspace(6.2, 8.6, 3 if QUICK else 13)
figure, (powers, waves) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
slowest = []
for label, family, style in ("optimal", entrained, ".-"), ("best sinusoid", by_a_sinusoid, "--"):
    solution, costs = None, []
    for period in periods:
        solution = jaxres.solve(family(period), guess=solution)
        costs.append(solution.cost)
    powers.plot(periods, 2 * np.array(costs) / periods, style, label=label)
    slowest.append(solution)
powers.set(xlabel="period", ylabel="mean of F²", title="The least power that entrains")
powers.legend()

best, plain = slowest
report = jaxres.verify(entrained(periods[-1]), best)
print(f"At a period of {periods[-1]}, the optimum takes {best.cost / plain.cost:.2f} of the best sinusoid's power.")
# The least power lies on the very edge of locking, where one multiplier is 1.
print(f"Floquet multipliers {np.abs(report.floquet_multipliers).round(3)}; verified: {report.ok}")
times = np.linspace(0, periods[-1], 400)
waves.plot(times, best.forcing(times), label="optimal")
waves.plot(times, sinusoid(times, plain.args), "--", label="best sinusoid")
waves.set(xlabel="time", ylabel="F", title=f"One period of {periods[-1]}")
waves.legend()
figure.savefig(output("entrainment.png"), dpi=120)
