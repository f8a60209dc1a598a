"""What confirms a sequence of junctions, or says how to change it: the signs along the arcs between them.

Off a limit, g must not be positive. On it, μ must not be negative, so the mass that is still to come can only fall, and
not below zero. A bang-bang input must be on the bound that BᵀG points to.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._numerics.adaptive import Trial
from ..._numerics.arrays import Scalar, ratio
from ..._numerics.events import peak, roughness
from .flow import Course, Flow, Rows
from .hamiltonian import Held
from .lanes import Each

Flagged = Float[Any, "flags lanes"]
ALLOWANCE = 10  # Tolerances by which a sign may be wrong, as a `solve` may break a limit between its nodes.
_CLEARANCE = 0.1  # Of a function's distance from zero: what a step's polynomial may miss of it, besides that.


def _with_sizes(function: Any, rows: list[Each], units: Rows) -> list[Each]:
    """The entries of `function`, and then how far each moves as `rows` move by their `units`."""
    moves = jnp.eye(len(rows), dtype=units.dtype)[..., None] * units[None]
    values, slopes = jax.vmap(lambda move: jax.jvp(function, (rows,), (list(move),)), out_axes=(None, 0))(moves)
    return [*values, *(jnp.sqrt(jnp.sum(slope**2, axis=0)) for slope in slopes)]


def _of_limits(flow: Flow, held: Held, unit: Rows, t: Each, y: list[Each]) -> list[Each]:
    """g, its unit, and the mass to come. A limit that reads F is an event of the steps, and counts as met."""
    d, is_on_state = flow.states, [order > 0 for order in flow.orders] * 3
    found = _with_sizes(lambda x: flow.excess(0, t, x + y[d:]), y[:d], unit[:d])
    found += flow.masses(t, y, held, flow.response(t, y, held))
    clear = np.repeat([-1, 0, 0], len(flow.orders))
    return [
        jnp.where(counts & (own != -np.inf), own, other)
        for counts, own, other in zip(is_on_state, found, clear, strict=True)
    ]


def _of_switches(flow: Flow, held: Held, unit: Rows, t: Each, y: list[Each]) -> list[Each]:
    """BᵀG, and its unit."""
    d, response = flow.states, flow.response(t, y, held)
    return _with_sizes(lambda costate: flow.demand(t, y[:d] + costate, response), y[d:], unit[d : 2 * d])


class Signs(NamedTuple):
    """For each flag of the mode, so far. All but the times and the `mass` are in the extremal's units."""

    excess: Flagged  # The most that asks for the flag to be turned over,
    time: Flagged  # when that is,
    reach: Flagged  # and for about how long on either side.
    mass: Flagged  # The least that has been still to come on this contact.
    fault: Flagged  # The most by which that has risen, or g has left zero on the limit.

    @classmethod
    def none(cls, flags: int, lanes: int) -> "Signs":
        zero = np.zeros((flags, lanes))
        return cls(zero - np.inf, zero, zero, zero + np.inf, zero)

    def after(
        self, flow: Flow, course: Course, trial: Trial, held: Held, unit: Rows, tolerance: Scalar
    ) -> tuple["Signs", Each]:
        """With a step more; and what that step may have missed of them, over what it is allowed to."""
        t, d, mode = course.run.t, flow.states, course.mode
        assert mode is not None
        function = partial(_of_switches if flow.is_bang_bang else _of_limits, flow, held, unit)
        values, sizes, *rest = jnp.split(flow.at_nodes(function, t, trial, 2 * d), 3 - flow.is_bang_bang, axis=1)
        signs = self
        if flow.is_bang_bang:
            wrong = ratio(jnp.where(mode[None], -values, values), sizes.max(axis=0)[None])
        else:
            # The unit of g is taken where the path comes nearest to the limit.
            size = jnp.where(values == values.max(axis=0)[None], sizes, 0).max(axis=0)
            size = jnp.where(size > 0, size, jnp.abs(values).max(axis=0))
            values, (masses,) = ratio(values, size[None]), rest
            per_mass = size / unit[2 * d][None]
            least = jnp.minimum(jax.lax.cummin(masses), self.mass[None])
            fault = jnp.maximum((masses - least) * per_mass[None], jnp.abs(values)).max(axis=0)
            signs = self._replace(mass=least[-1], fault=jnp.maximum(self.fault, jnp.where(mode, fault, 0)))
            wrong = jnp.where(mode[None], -masses * per_mass[None], values)
        top = peak(wrong)
        new = signs._replace(
            excess=top.value, time=t[None] + top.fraction * trial.width[None], reach=top.reach * trial.width[None]
        )
        missed = roughness(wrong) / (ALLOWANCE * tolerance + _CLEARANCE * jnp.abs(top.value))
        return jax.tree.map(partial(jnp.where, top.value > self.excess), new, signs), missed.max(axis=0)
