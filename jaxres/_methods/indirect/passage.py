"""Takes an extremal and its Jacobi fields through a junction, whose own unknowns are eliminated on the spot.

| junction | its time is fixed by | and its jumps by |
|---|---|---|
| entry onto a limit of order q | c = 0 just before, so that F is continuous | g = 0, and ġ = 0 if q is 2 |
| touch | ġ = 0 | g = 0 |
| exit | η = 0 | |
| switch | BᵀG = 0 | |

A limit gives way a little to a change in its jump, as the end does. So it acts on the fields as a stiff spring, and
there are still d of them after it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import constant
from ..._numerics.driver import xp
from ..._numerics.lanes import contracted
from . import damping
from .extremals import Columns, Units
from .flow import Flow, Rows
from .hamiltonian import Mode, chosen
from .jacobi import Fields, inner
from .lanes import Batch, Each, ModelFamily, flag_orders, lane_kernel


class Junction(NamedTuple):
    """One in each lane, or none."""

    chosen: Bool[Any, "flags lanes"]
    is_touch: Bool[Any, " lanes"]
    jumps: Float[Any, "2 lanes"]


class Instant(NamedTuple):
    """The flow at one time, and the conditions of a junction there."""

    force: Float[Any, "2+2d p lanes"]  # And its derivatives, like the `slopes`.
    rates: Rows
    values: Float[Any, "d+3 lanes"]  # G after the jumps; g and ġ; and what fixes the time.
    slopes: Float[Any, "1+2d d+3 lanes"]  # By t, x and G.


@lane_kernel
def instant(family: ModelFamily, _: None, points: Array, t: Each, y: Rows, mode: Mode, junction: Junction) -> Instant:
    flow, path = Flow(family, points), list(y)
    held = flow.held(t, path, mode)[0]
    response = flow.response(t, path, held)
    respond, own = flow.newton_step(t, path, held, response), junction.chosen

    def conditions(t: Each, path: list[Each]) -> Array:
        costate, zero = path[flow.states :], jnp.zeros_like(t)
        if flow.is_bang_bang:
            return jnp.stack([*costate, zero, zero, chosen(own, flow.demand(t, path, response))])
        if not any(flow.orders):
            return jnp.stack([*costate, zero, zero, zero])
        force, prices = respond(t, path)
        excess, rate = (chosen(own, flow.excess(order, t, path)) for order in range(2))
        on_entry = jnp.where(junction.is_touch, rate, chosen(own, flow.constraints(t, path, force)))
        timing = jnp.where((own & mode).any(axis=0), chosen(own, prices), on_entry)
        sizes = [list(jnp.where(own, jump[None], 0)) for jump in junction.jumps]
        return jnp.stack([*flow.jumped(t, path, sizes), excess, rate, timing])

    def along(move: Array) -> tuple[Any, Any]:
        by_time, *by_path = (jnp.full_like(t, entry) for entry in move)
        return jax.jvp(lambda *at: (conditions(*at), jnp.stack(respond(*at).force)), (t, path), (by_time, by_path))

    (values, force), (slopes, pulls) = jax.vmap(along, out_axes=(None, 0))(constant(np.eye(1 + len(path))))
    return Instant(jnp.concatenate([force[None], pulls]), jnp.stack(flow.rates(t, path, response)), values, slopes)


def force_at(
    batch: Batch, points: np.ndarray, t: Each, y: np.ndarray, mode: np.ndarray
) -> Float[np.ndarray, "2+2d p n"]:
    """F, and then its derivatives by t, x and G."""
    none = Junction(xp.zeros_like(mode), xp.zeros(len(t), bool), xp.zeros((2, len(t))))
    return batch.call(instant, None, points, t, y, mode if len(mode) else None, none).force


class Passage(NamedTuple):
    """What comes out of it. Each change is a row of numbers, to be weighted like the columns that went in."""

    y: Float[np.ndarray, "2d n"]
    rates: Rows
    columns: Columns
    delay: Float[np.ndarray, "d+1 n"]  # The change in its time,
    jumps: Float[np.ndarray, "2 d+1 n"]  # in its jumps,
    integrals: Float[Any, "1|2 d+1 n"]  # and in the effort and any running cost.
    residual: Each
    turn: Each  # Of arg det(P + iX).
    bends_outward: Bool[np.ndarray, " n"]  # It is a touch at which g is least, and not greatest.


def pass_through(
    batch: Batch,
    points: np.ndarray,
    t: Each,
    y: Float[np.ndarray, "2d n"],
    columns: Columns,
    junction: Junction,
    mode: Bool[np.ndarray, "flags n"],
    units: Units,
    damped: Each,
) -> Passage:
    """`y`, `columns` and `mode` are those before it."""
    d, unit, is_bang_bang = len(units.states), units.pairs, batch.family.outline.weightless
    is_real, is_exit = junction.chosen.any(axis=0), (junction.chosen & mode).any(axis=0)
    before = batch.call(instant, None, points, t, y, mode, junction)
    jumped = xp.concatenate([y[:d], before.values[:d]])
    after = batch.call(instant, None, points, t, jumped, mode ^ (junction.chosen & ~junction.is_touch), junction)

    by_path = before.slopes[1:] * unit[:, None]
    by_time = before.slopes[0] + contracted(before.slopes[1:], before.rates[: 2 * d])
    # Moving a switch changes the cost by the rate of BᵀG, so that is the curvature that damping adds to.
    timing_rate = by_time[-1] * (1 + damped * is_bang_bang)
    order = (np.array(flag_orders(batch.family))[:, None] * junction.chosen).sum(axis=0)
    has_jump = np.arange(2)[:, None] < xp.where(is_exit, 0, order - junction.is_touch)
    size = xp.where(has_jump, xp.linalg.norm(by_path[:d, d:-1], axis=0), 1)
    normals = xp.where(has_jump, by_path[:d, d:-1] / size, 0)
    rate_jump = before.rates - after.rates
    by_delay = xp.concatenate([rate_jump[:d], by_time[:d] - after.rates[d : 2 * d]]) / unit

    def linearised(columns: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        changes = inner(by_path, columns)
        changes = xp.concatenate([changes[:d], changes[d:] + residuals])
        delay = xp.where(is_real, -changes[-1] / timing_rate, 0)
        breach = xp.where(has_jump[:, None], changes[d:-1] + by_time[d:-1, None] * delay, 0) / size[:, None]
        pulls = breach / damping.give()
        costates = changes[:d] / unit[d:, None] + inner(normals.swapaxes(0, 1), pulls)
        return xp.concatenate([columns[:d], costates]) + by_delay[:, None] * delay, delay, pulls

    later, delay, pulls = linearised(columns, before.values[d:, None] * np.eye(d + 1)[-1, :, None])
    if is_bang_bang:
        turn = Fields(*xp.split(columns[:, :d], 2)).turn_at_switch(Fields(*xp.split(later[:, :d], 2)))
    else:
        fields = Fields(*xp.split(columns[:, :d], 2)).softened(damping.give())
        turn = fields.turn_at_contact(linearised(xp.concatenate(fields), np.zeros(1))[0][d:])
    unmet = xp.where(has_jump, before.values[d:-1], 0) / size
    off_time = xp.where(is_real, by_delay * before.values[-1] / timing_rate, 0)
    return Passage(
        y=jumped,
        rates=after.rates,
        columns=later,
        delay=delay,
        jumps=pulls * (units.cost / size)[:, None],
        integrals=rate_jump[2 * d :, None] * delay,
        residual=xp.abs(xp.concatenate([unmet, off_time])).max(axis=0),
        turn=xp.where(is_real, turn, 0),
        bends_outward=is_real & junction.is_touch & (timing_rate > 0),
    )
