"""A resonance curve written with your own `vmap`, its peak found by `grad`, and the whole batch cross-checked.

Each trial frequency gets its optimal forcing, which is played on a plant of unknown frequency. The plant's effort is
least where the model is right.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import QUICK, output

import jaxres
from jaxres.systems import harmonic

PLANT = harmonic(omega=2.0)


def trial(omega):
    solution = jaxres.solve(harmonic(omega), throw=False)
    return jaxres.drive(PLANT, solution).effort, solution


# One compiled program designs every forcing, and plays it.
omegas = np.linspace(1.8, 2.2, 16 if QUICK else 128)
efforts, solutions = jax.jit(jax.vmap(trial))(omegas)
print(f"{solutions.success.sum()} of {len(omegas)} trials solved")

# Gradient descent on the plant's effort, through both `solve` and `drive`. So few calls do not repay `jit`.
effort_and_slope = jax.value_and_grad(trial, has_aux=True)
omega, climb = 1.82, []
for step in range(12):
    (effort, _), slope = effort_and_slope(omega)
    climb.append((omega, effort))
    print(f"step {step:2}: trial {omega:.6f}, effort {effort:.8f}, slope {slope:+.1e}")
    omega -= 0.2 * float(slope)
print(f"the peak is at {omega:.5f}  expected 2.0")

# The adjoint in closed form is G = 2η(ω²x, ẋ), along the exact motion. It is held against the solver's G, and against
# the one that `verify` integrates for itself.
reports = jax.jit(jax.vmap(lambda omega, solution: jaxres.verify(harmonic(omega), solution)))(omegas, solutions)
costates = jax.vmap(jaxres.Solution.effective_forcing)(solutions, reports.times)
exact = np.array(
    [jaxres.analytic.harmonic(omega).effective_forcing(t) for omega, t in zip(omegas, reports.times, strict=True)]
)
errors = {
    name: jnp.abs(found - exact).max(axis=(1, 2)) / jnp.abs(exact).max(axis=(1, 2))
    for name, found in (("solve", costates), ("verify", reports.effective_forcing))
}
print("verified:", reports.ok.all())
for name, error in errors.items():
    print(f"G from {name} is within {error.max():.1e} of the closed form")
print(f"share of the batch within 1e-4: {(jnp.maximum(*errors.values()) < 1e-4).mean():.2f}  expected 1")

figure, (curve, check) = plt.subplots(1, 2, figsize=(9, 3.2), sharex=True, layout="constrained")
curve.plot(omegas, 1 / efforts, label="vmap")
curve.plot(*np.transpose([(omega, 1 / effort) for omega, effort in climb]), "o", label="steps of grad")
curve.set(xlabel="trial ω", ylabel="1 / the plant's effort", title="Resonance curve")
check.semilogy(omegas, errors["solve"], label="solve")
check.semilogy(omegas, errors["verify"], ".", label="verify")
check.set(xlabel="trial ω", ylabel="relative error", title="G against the closed-form adjoint")
curve.legend()
check.legend()
figure.savefig(output("resonance_by_vmap.png"), dpi=90)
