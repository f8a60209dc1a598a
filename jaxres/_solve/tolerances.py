"""How large each kind of discretisation error may be, in a single solve and at each point of a sweep."""

from typing import NamedTuple

from jaxtyping import Array, Float

from .._numerics.arrays import by_precision
from .._numerics.driver import xp

_RESOLVED = 1e-6, 1e-2  # Of its size, in float64 and float32: a state that moves less is at rest but for rounding.


class Tolerances(NamedTuple):
    """Most are multiples of `rtol`. Together they keep an answer inside the limits of `verify`."""

    effort: float = 0.5
    state: float = 10  # On the sum of the errors at the edges,
    loosest_state: float = 1e-3  # but no more than this, beyond which the linearised estimates mean little.
    inside_state: float = 3  # Times that, between the edges, where errors do not add up along the path.
    # These two are on squares, since errors in F and G cost effort at second order.
    forcing: float = 0.01
    costate: float = 0.25
    inside_costate: float = 5  # G is held this much tighter between edges, as a replay may magnify its error there.
    junction_costate: float = 0.1  # In place of that, with a path inequality: G may jump inside a segment.
    # A breach of the path inequality, in what moving the state, or the forcing, by its own size does to g.
    breach_by_state: float = 2
    breach_by_force: float = 10

    def of_state(self, rtol: float) -> float:
        return min(self.state * rtol, self.loosest_state)


TOLERANCES = Tolerances()


def state_scale(states: Float[Array, "n d ..."], size: Float[Array, "d ..."]) -> Float[Array, "d ..."]:
    """What each component's errors are measured against: its `size`, or less if it stays far from its origin."""
    span, offset = xp.max(states, axis=0) - xp.min(states, axis=0), xp.min(xp.abs(states), axis=0)
    return xp.where(offset > span, xp.maximum(2 * span, by_precision(*_RESOLVED) * size), size)
