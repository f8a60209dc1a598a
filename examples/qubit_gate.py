"""A Hadamard gate on a transmon, whose third level must stay almost empty throughout.

The state is a complex matrix: what the pulse has made of |0⟩ and of |1⟩. Time is in ns, and the drive in rad/ns.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import output

import jaxres

LOWER = np.diag(np.sqrt([1, 2]), 1)
DRIFT = np.diag([0, 0, -2 * np.pi * 0.2])  # In the frame of the qubit, with an anharmonicity of 200 MHz.
HADAMARD = np.array([[1, 1], [1, -1], [0, 0]]) / np.sqrt(2)
DURATION, MOST_LEAKAGE = 12.0, 0.02


def schroedinger(t, kets, F, args):
    drive = (F[0] + 1j * F[1]) / 2 * LOWER
    return -1j * (DRIFT + drive + drive.conj().T) @ kets


def infidelity(kets):
    return 1 - jnp.abs(jnp.vdot(HADAMARD, kets) / 2) ** 2


def leakage(kets):
    return (kets[..., 2, :] * kets[..., 2, :].conj()).real.mean(-1)


problem = jaxres.Problem(
    schroedinger,
    np.eye(3, 2, dtype=complex),
    None,
    DURATION,
    inputs=2,
    terminal_inequality=lambda t, kets, args: infidelity(kets) - 1e-3,
    path_inequality=lambda t, kets, F, args: leakage(kets) - MOST_LEAKAGE,
)
solution = jaxres.solve(problem)
times = np.linspace(0, DURATION, 600)
kets = solution.state(times)
print(f"effort {solution.effort:.5f}, fidelity {1 - infidelity(kets[-1]):.5f}, most leakage {leakage(kets).max():.5f}")
print("verified:", jaxres.verify(problem, solution).ok)

figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
axes[0].plot(times, solution.forcing(times), label=["in phase", "quadrature"])
axes[1].plot(times, abs(kets[:, :, 0]) ** 2, label=["level 0", "level 1", "level 2"])
axes[2].plot(times, leakage(kets), "C2", label="mean of both starts")
axes[2].axhline(MOST_LEAKAGE, color="black", linestyle=":", label="limit")
for ax, label in zip(axes, ["drive (rad/ns)", "population, from level 0", "population of level 2"], strict=True):
    ax.set(xlabel="time (ns)", ylabel=label)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, columnspacing=1, handlelength=1)
figure.savefig(output("qubit_gate.png"), dpi=90)
