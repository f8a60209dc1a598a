"""The derivatives of an arrival's time and effort, by all that the plant and the forcing are made of.

With the run held to its time T, K and the effort E are smooth functions of the parameters θ, and a pass back through
the steps gives their gradients. The crossing then moves by dT = −K_θ/K_T, and the effort by E_θ + E_T dT. Both modes of
differentiation take the product with these gradients.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numerics.adaptive import Run, advance
from .._numerics.arrays import Flag, Scalar, by_precision, constant, take, zero_tangent
from .._numerics.compile import full_precision, refusing
from .._numerics.driver import eagerly_if_known, kernel
from .._numerics.unstable import reversible_while_loop
from .._solve.derivative import is_moved
from .playback import Arrival, Driven, Playback, Setup, respond

_CHECKPOINTS = 64  # A size of buffer: the states that are kept for the pass back. It integrates again between them.
# In float64, and in float32. Both are a little above the error of a step.
_GRAZING = 1e-9, 1e-5  # Of the size of K: a path that goes no further past its target may as well have missed it.
_LEAST_JUMP = 1e-9, 1e-5  # Of a component's size: a jump in its rate that moves it less in the whole run is rounding.
_ABRUPT = 4  # A rate jumps if it changes this many times as much along a step as along both of its extensions.
_only_once = refusing("`drive` has first derivatives only. For a curvature, take differences of the gradient.")


@eqx.filter_custom_vjp
def _step(both: tuple[Driven, Run]) -> Run:
    return advance(*both)[0]


@_step.def_fwd
def _step_forward(_: Any, both: tuple[Driven, Run]) -> tuple[Run, None]:
    return advance(*both)[0], None


@_step.def_bwd
def _step_back(_: None, after: Run, perturbed: PyTree, both: tuple[Driven, Run]) -> tuple[Driven, Run]:
    """A step that is rejected may have overflowed, and zero times that is not zero. So it is passed over."""
    moving, fixed = eqx.partition(both, perturbed)

    def step(moving: PyTree) -> tuple[Scalar, Array]:
        run = advance(*eqx.combine(moving, fixed))[0]
        return run.t, run.y

    (t, y), pull_back = jax.vjp(step, moving)
    by_time = jnp.zeros_like(t) if after.t is None else after.t
    by_state = jnp.zeros_like(y) if after.y is None else after.y
    is_accepted = t > both[1].t
    system, run = jax.tree.map(lambda leaf: jnp.where(is_accepted, leaf, 0), pull_back((by_time, by_state))[0])
    if run.t is not None:
        run = run._replace(t=jnp.where(is_accepted, run.t, by_time))
    if run.y is not None:
        run = run._replace(y=jnp.where(is_accepted, run.y, by_state))
    if run.until is not None and after.until is not None:
        run = run._replace(until=run.until + after.until)
    return system, run


def _crosses_jump(system: Driven, before: Run, after: Run) -> Flag:
    """Whether the rate jumps with the state in this step. The steps' derivative cannot show how such a jump moves."""
    inputs = take(system.inputs(before.t, after.t - before.t, constant([0.5])), 0)
    points = before.y[None] + constant([-1, 0, 1, 2])[:, None] * (after.y - before.y)[None]
    rates = jax.vmap(lambda y: system.rate((before.t + after.t) / 2, y, inputs))(points)
    earlier, change, later = jnp.abs(jnp.diff(rates, axis=0))
    matters = change * after.until > by_precision(*_LEAST_JUMP) * after.scale
    return (before.t > 0) & (matters & (change > _ABRUPT * (earlier + later))).any()


def _at_time(playback: Playback, until: Scalar) -> tuple[Float[Array, " 2"], tuple[Scalar, Flag]]:
    """The effort and K at `until`. Also the size of K, and whether the run has crossed a jump."""
    system, start = playback.until(until)

    def follow(carry: tuple[Run, Flag]) -> tuple[Run, Flag]:
        before, has_jumped = carry
        after = _step((system, before))
        if system.may_jump:
            has_jumped |= _crosses_jump(*jax.lax.stop_gradient((system, before, after)))
        return after, has_jumped

    end, has_jumped = reversible_while_loop(
        lambda carry: carry[0].going, follow, (start, jnp.array(False)), checkpoints=_CHECKPOINTS
    )
    size = system.size_of_gap(start, end)
    return system.observe(end.t, end.y)[:2], (size, has_jumped)


@kernel
def _gradients(moving: Setup, fixed: Setup, arrival: Arrival) -> list[Array]:
    """By each leaf of `moving`: those of the time and of the effort, along a first axis."""
    elapsed = jnp.where(jnp.isnan(arrival.time), 0, arrival.end)

    def at_time(moving: Setup, delay: Scalar) -> tuple[Float[Array, " 2"], tuple[Scalar, Flag]]:
        """The time is held on the plant's clock, so a later start makes for a shorter run."""
        setup = eqx.combine(moving, fixed)
        start = setup[0].t0
        return _at_time(Playback.of(setup), elapsed + delay - (start - jax.lax.stop_gradient(start)))

    derivatives, (size, has_jumped) = jax.jacrev(at_time, (0, 1), has_aux=True)(moving, 0 * elapsed)
    by_parameters, (power, speed) = derivatives
    exists = ~jnp.isnan(arrival.time) & (arrival.depth > by_precision(*_GRAZING) * size) & ~has_jumped

    def gradients(at_fixed_time: Float[Array, "2 ..."]) -> Float[Array, "2 ..."]:
        effort, gap = at_fixed_time
        delay = -gap / speed
        return jnp.where(exists, jnp.stack([delay, effort + power * delay]), np.nan)

    return [gradients(leaf) for leaf in jax.tree.leaves(by_parameters)]


@jax.custom_jvp
def respond_with_slopes(setup: Setup) -> tuple[Flag, Arrival]:
    """As `respond`, with the derivatives of the time and the effort."""
    return respond(*setup)


@partial(respond_with_slopes.defjvp, symbolic_zeros=True)
@full_precision  # JAX traces a rule when it needs it, after the caller's own setting has ended.
def _moved_response(primals: tuple[Setup], tangents: tuple[Setup]) -> tuple[tuple, tuple]:
    setup, moves = _only_once(primals[0]), filter(is_moved, jax.tree.leaves(tangents))
    with eagerly_if_known(setup):
        reached, arrival = respond(*setup)
        gradients = _gradients(*eqx.partition(setup, jax.tree.map(is_moved, tangents[0])), arrival)
    time, effort = _changes(gradients, list(moves))
    return (reached, arrival), (zero_tangent(reached), zero_tangent(arrival)._replace(time=time, effort=effort))


@jax.jit
def _changes(gradients: list[Array], moves: list[Array]) -> tuple[Scalar, Scalar]:
    terms = (jnp.tensordot(slope, move, move.ndim) for slope, move in zip(gradients, moves, strict=True))
    time, effort = sum(terms, constant([0, 0]))
    return time, effort
