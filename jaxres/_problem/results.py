"""How a solve or a drive ended."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .._numerics.driver import on_host, xp
from .._numerics.unstable import member_code, member_names


class RESULTS(eqx.Enumeration):
    """The outcome of a solve. `RESULTS[result]` is its message; `successful` and `duration_at_limit` are successes."""

    # Sweep stores hold these names, so none may be renamed.
    successful = "The target was met."
    duration_at_limit = "Converged, with the duration on a limit of its FreeTime. Widen the limit for less effort."
    max_steps_reached = (
        "The iteration did not converge within max_steps. Raise `max_steps`, pass a `guess`, or try `starts=16`."
    )
    stalled = (
        "No step lowers the effort, yet the optimality conditions are not met. Check that the dynamics and the "
        "target are continuous, use float64, or try `starts=16`."
    )
    mesh_too_coarse = (
        "The discretisation error is above the tolerance. Raise `segments` or `rtol`, or, if the system is stiff, "
        "use `Collocation`."
    )
    non_finite = (
        "The state, or one of the problem's functions, became infinite or NaN. Check that each has a value at all "
        "times and forcings. If the system blows up, shorten the duration or pass a `guess` that holds the state "
        "back. If it is stiff, use `Collocation`."
    )
    invalid_problem = (
        "x0, the times or the bounds are not valid, x0 breaks the path inequality, or the dynamics are not finite "
        "at the start. Solve this problem outside jit and vmap for the details."
    )
    unreachable = (
        "The target was not reached: it may not exist, its constraints may contradict each other, or the forced "
        "components may not affect it. Check `terminal` and `forced`, or try `starts=16`."
    )
    out_of_reach = "The target is out of reach within the bounds on the forcing. Widen `bounds` or the duration."
    no_finite_optimum = (
        "The effort keeps falling as the duration grows, so no finite duration is optimal. Fix the duration or set "
        "`FreeTime(guess, max=...)`. If you expect a minimum much later, raise the guess."
    )
    duration_vanishes = (
        "The effort keeps falling as the duration shrinks to zero. x0 may already be on the target: fix the "
        "duration or set `FreeTime(guess, min=...)`."
    )
    saddle = "The path is stationary but is not a minimum. Solve with `Direct`, which steps off saddles."
    not_reached = "The plant did not meet its target within the horizon. Raise `horizon` if it may do so later."
    drive_exhausted = "The drive ran out of steps before the horizon. The plant may be stiff, or the model may diverge."
    degenerate_target = (
        "`terminal` has no gradient on the target, as with 1 − fidelity = 0 or a sum of squares, so the multiplier "
        "grows without limit. Return the differences themselves, or ask for a level such as 1 − fidelity = 1e-4."
    )
    discontinuous = (
        "`dynamics` jumps as a function of x along the path, as with dry friction or a relay, so the optimality "
        "conditions do not hold there. Round the jump off, for example with `jnp.tanh(v / 0.01)` for `jnp.sign(v)`."
    )
    infeasible = (
        "No path was found that meets the inequalities together with the target and the bounds. Check their signs "
        "(every entry must be ≤ 0), loosen them, allow more time, or try `starts=16`."
    )
    better_forcing_exists = (
        "The path is stationary, but a distant forcing has a higher H, so it breaks the maximum principle. The least "
        "cost may need a forcing that switches ever faster. Leave `method` out, narrow the `bounds`, or restate the "
        "problem so that F enters linearly."
    )
    unbounded = (
        "The cost has no lower bound: it kept falling as the path grew without limit. Check the signs of the costs, "
        "give the forcing `bounds` or a larger `effort_weight`, limit any `Free` value, or shorten the duration."
    )
    not_attained = (
        "No forcing attains the least cost: it is approached only by an ever taller and narrower pulse. Give the "
        "forcing finite `bounds` on both sides, or a positive `effort_weight`."
    )


RUNNING = np.int32(-1)  # In place of a result, while an iteration goes on.
VAGUE = RESULTS.max_steps_reached, RESULTS.stalled, RESULTS.mesh_too_coarse  # Failures that name no cause.
NAMES: tuple[str, ...] = member_names(RESULTS)


def code(result: Any) -> Int[Array, "..."]:
    """The integer that stands for `result` inside kernels, and its index in `NAMES`."""
    return member_code(result)


def message(result: RESULTS) -> str:
    return RESULTS[result]  # type: ignore[misc]


def member(result: Int[ArrayLike, "..."]) -> RESULTS:
    value = result if isinstance(result, jax.Array) else np.asarray(result, np.int32)  # Equinox wants an array.
    return jax.tree.map(lambda _: value, RESULTS.successful)


def among(result: Any, *members: Any) -> Any:
    """Whether the code `result` is one of `members`. NumPy in, NumPy out."""
    found = result == code(members[0])
    for other in members[1:]:
        found = found | (result == code(other))
    return found


def succeeded(result: Any) -> Any:
    return among(result, RESULTS.successful, RESULTS.duration_at_limit)


def first(*cases: tuple[ArrayLike, Any], default: Any) -> Int[Array, ""]:
    """The code of the first (condition, result) pair whose condition holds."""
    if on_host() and not any(np.ndim(condition) for condition, _ in cases):
        return xp.asarray(code(next((result for condition, result in cases if condition), default)))
    chosen = code(default)
    for condition, result in reversed(cases):
        chosen = xp.where(condition, code(result), chosen)
    return chosen
