"""What confirms a sequence of junctions, or says how to change it: the signs along the arcs between them.

Off a limit, g must not be positive. On it, μ must not be negative, so the mass that is still to come can only fall, and
not below zero. A bang-bang input must be on the bound that BᵀG points to.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.adaptive import Trial, evaluate, polynomial
from ..._numerics.arrays import Scalar
from ..._numerics.events import peak, roughness
from .flow import Course, Flow, Rows
from .hamiltonian import ActiveSet
from .lanes import Each

Flagged = Float[Any, "flags lanes"]
ALLOWANCE = 10  # Tolerances by which a sign may be wrong, as a `solve` may break a limit between its nodes.
# Of a function's distance from zero: what a step's polynomial may miss of it, besides that. It is small, so that the
# steps notice the foot of a narrow obstacle.
_CLEARANCE = 1e-5


def _with_slopes(function: Callable[[list[Each]], list[Each]], rows: list[Each], units: Rows) -> list[Each]:
    """The entries of `function`, and then how far they move as each of `rows` in turn moves by its unit."""
    moves = jnp.eye(len(rows), dtype=units.dtype)[..., None] * units[None]
    values, slopes = jax.vmap(lambda move: jax.jvp(function, (rows,), (list(move),)), out_axes=(None, 0))(moves)
    return [*values, *(slope[i] for i in range(len(rows)) for slope in slopes)]


def _of_limits(flow: Flow, held: ActiveSet, unit: Rows, t: Each, y: list[Each]) -> list[Each]:
    """The mass to come; and g, with its slopes. A limit that reads F is an event of the steps, and counts as met."""
    d = flow.states

    def excess(x: list[Each]) -> list[Each]:
        values = zip(flow.excess(0, t, x + y[d:]), flow.orders, strict=True)
        return [jnp.where((order > 0) & (own != -np.inf), own, -1) for own, order in values]

    return flow.masses(t, y, held, flow.response(t, y, held)) + _with_slopes(excess, y[:d], unit[:d])


def _of_switches(flow: Flow, held: ActiveSet, unit: Rows, t: Each, y: list[Each]) -> list[Each]:
    """BᵀG, with its slopes."""
    d, response = flow.states, flow.response(t, y, held)
    return _with_slopes(lambda costate: flow.demand(t, y[:d] + costate, response), y[d:], unit[d : 2 * d])


def _size_at(fraction: Flagged, slopes: Float[Array, "q d flags lanes"]) -> Flagged:
    """The length of the gradient, or 1 if there is none."""
    there = evaluate(polynomial(jnp.moveaxis(slopes, 0, -1)), fraction[None, ..., None])[..., 0]
    size = jnp.sqrt(jnp.sum(there**2, axis=0))
    return jnp.where(size > 0, size, 1)


class Signs(NamedTuple):
    """For each flag of the mode, so far. All but the times and the `mass` are in the extremal's units."""

    excess: Flagged  # The most that asks for the flag to be turned over,
    time: Flagged  # when that is,
    reach: Flagged  # and for about how long on either side.
    mass: Flagged  # The least that has been still to come on this contact.
    fault: Flagged  # The most by which that has risen, or g has left zero on the limit.
    rests: Flagged  # Whether this contact is a landing, on which the mass may have any sign: see `arrival`.

    @classmethod
    def none(cls, flags: int, lanes: int) -> "Signs":
        zero = np.zeros((flags, lanes))
        return cls(zero - np.inf, zero, zero, zero + np.inf, zero, zero > 0)

    def after(
        self, flow: Flow, course: Course, trial: Trial, held: ActiveSet, unit: Rows, tolerance: Scalar
    ) -> tuple["Signs", Each]:
        """With a step more; and what that step may have missed of them, over what it is allowed to."""
        t, d, mode = course.run.t, flow.states, course.mode
        assert mode is not None
        function = partial(_of_switches if flow.is_bang_bang else _of_limits, flow, held, unit)
        found = flow.at_nodes(function, t, trial, 2 * d)
        found = found.reshape(len(found), -1, *mode.shape)
        masses, values, slopes = found[:, 0], found[:, -d - 1], found[:, -d:]
        may_leave = mode & ~self.rests
        wrong = jnp.where(may_leave[None], -(values if flow.is_bang_bang else masses), values)
        top, signs = peak(wrong), self
        size = _size_at(top.fraction, slopes)
        scale = 1 / size
        if not flow.is_bang_bang:
            per_mass = size / unit[2 * d][None]
            scale = jnp.where(may_leave, per_mass, scale)
            least = jnp.minimum(jax.lax.cummin(masses), self.mass[None])
            fault = jnp.maximum((masses - least).max(axis=0) * per_mass, jnp.abs(values).max(axis=0) / size)
            signs = self._replace(mass=least[-1], fault=jnp.maximum(self.fault, jnp.where(mode, fault, 0)))

        excess, width = top.value * scale, trial.width[None]
        higher = signs._replace(excess=excess, time=t[None] + top.fraction * width, reach=top.reach * width)
        missed = roughness(wrong) * scale / (ALLOWANCE * tolerance + _CLEARANCE * jnp.abs(excess))
        return jax.tree.map(partial(jnp.where, excess > self.excess), higher, signs), missed.max(axis=0)
