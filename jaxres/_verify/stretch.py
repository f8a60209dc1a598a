"""A change of a free τ under a waveform, which cannot simply run on for longer: held samples all move with τ.

So time is stretched instead. As τ grows by the part θ, each time t moves to t + θ·shift. The shift is linear on each
window. At an edge it is t itself, or zero if that is a jump or a waypoint, which stays where it is. The rate and the
running cost are then multiplied by 1 + θ·d(shift)/dt. If nothing reads t, the cost's slope by τ is minus the mean of H.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, ratio
from .._numerics.driver import kernel, xp
from .._problem.model import Model, State
from .lobatto import NODES, apply
from .nodes import scaled
from .waveforms import Combinations, Values

if TYPE_CHECKING:
    from .flow import Dense, Flow


@kernel
def _by_time(shared: tuple[Model, State], *rows: Array) -> tuple[Array, ...]:
    """The derivatives by t of the rate, of the gradient of G·rate by (x, F) and by t, and of any path inequality."""
    model, scale = shared

    def node(given: Array, point: Array, costate: State) -> tuple[Array, ...]:
        def rate(later: Scalar, point: Array) -> State:
            moved = given.at[0].add(later) if given.ndim else given + later
            return scaled(model, scale, moved)(point[: scale.size], point[scale.size :])

        def first(later: Scalar) -> tuple[Array, ...]:
            value, pull_back = jax.vjp(rate, later, point)
            by_time, by_point = pull_back(costate)
            if not given.ndim:
                return value, by_point, by_time, value[:0]
            excess = model.field.excess(given[0] + later, point[: scale.size] * scale, point[scale.size :])
            return value, by_point, by_time, jnp.where(excess == -np.inf, 0, excess)

        return jax.jvp(first, (jnp.zeros((), point.dtype),), (jnp.ones((), point.dtype),))[1]

    return jax.vmap(node)(*rows)


class Stretch:
    """All is for θ = 1.

    Attributes:
        shifts: Of the time at each node.
        strains: d(shift)/dt.
        forces: The change in F. A basis is a function of t, and does not stretch.
        source: What drives the change in x.
        excess: The change in a path inequality through its own dependence on t.
    """

    def __init__(self, flow: "Flow"):
        self._flow, windows = flow, flow.windows
        edges = windows.edges
        shifts = xp.where(flow.candidate.stays(edges) & (edges < edges[-1]), 0, edges)
        self.shifts = (shifts[:-1, None] + xp.diff(shifts)[:, None] * NODES)[..., None]
        self.strains = ratio(xp.diff(shifts), windows.widths)[:, None, None]
        self.forces = self.shifts * self._force_derivative(0)
        self._rates, _, _, excess = self._by_time(0 * windows.states)
        self.excess = self.shifts * excess
        self.source = self.strains * flow.rates + self.shifts * self._rates + flow.input_terms(self.forces)

    def _force_derivative(self, index: int) -> Values:
        basis, forces = self._flow.waveform, self._flow.windows.forces
        return basis.derivatives[index] @ basis.coefficients(forces) if isinstance(basis, Combinations) else 0 * forces

    def _by_time(self, costates: Float[Array, "w q d"]) -> tuple[Array, ...]:
        flow, windows = self._flow, self._flow.windows
        if flow.candidate.model.field.reads_time:
            return flow.at_nodes(_by_time, windows.given, flow.points, costates)
        return 0 * costates, 0 * flow.points, 0 * windows.times, 0 * windows.times[..., None]

    def hamiltonian_terms(self, costates: Array, gaps: Array, slopes: Values) -> Float[Array, " 2"]:
        """What stands for H(τ) in the free-time condition, in two parts: without the forcing, and its share.

        `slopes` are ∂H/∂F.
        """
        flow, windows = self._flow, self._flow.windows
        efforts = flow.candidate.model.effort_weight * windows.forces**2 / 2
        hamiltonian = (costates * flow.rates_at(gaps)).sum(axis=-1) - efforts.sum(axis=-1)
        in_time = (self.shifts * costates * self._rates).sum(axis=-1) + (slopes * self.forces).sum(axis=-1)
        total = windows.integral(self.strains[..., 0] * hamiltonian + in_time)
        share = windows.integral(flow.input_gradients(costates) * windows.forces - efforts).sum()
        return xp.stack([total - share, share]) / flow.candidate.duration

    def coupling(self, flow: "Dense", costates: Array, slopes: Values, moves: Array) -> Float[Array, "w k"]:
        """b, where the second variation of ∫H has the terms 2θ·b·y beside those of the Hessian of H in (x, F).

        `moves` are δx and δF at each node for each of a window's variables y, of which θ is the last.
        """
        _, gradient_rates, accelerations, _ = self._by_time(costates)
        gradients = xp.concatenate([apply(flow.jacobians.mT, costates), slopes], axis=-1)
        through_moves = apply(moves.mT, self.shifts * gradient_rates + self.strains * gradients)

        through_basis = 0 * through_moves[..., flow.d : -1]
        if isinstance(flow.waveform, Combinations):
            rates = flow.candidate.unit * self.shifts * flow.waveform.derivatives[0]
            through_basis = (rates[..., None] * slopes[:, :, None]).reshape(through_basis.shape)

        bends = accelerations[..., None] + (slopes * self._force_derivative(1)).sum(axis=-1, keepdims=True)
        in_time = (costates * self._rates).sum(axis=-1, keepdims=True)
        own = self.shifts * (self.shifts * bends / 2 + self.strains * in_time)
        terms = through_moves + xp.concatenate([0 * costates, through_basis, own], axis=-1)
        return (flow.windows.weights[..., None] * terms).sum(axis=1)
