"""Each output of a solution, by each kind of input, for each kind of problem: against differences of plain solves."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import jaxres
from jaxres import Collocation, Direct, Free, FreeTime, Problem

from ..general import still, to
from ..helpers import approx
from ..standard import STANDARD

TIMES = np.array([0.1, 0.85])


def spring(t, x, a):
    return [x[1], -0.2 * x[1] - a[0] * x[0] - 0.1 * x[0] ** 3]


def swing(a, duration=2.0, **options):
    """With a parameter of the dynamics, one of the start, and one of the target."""
    return Problem(
        spring, [0.3 * a[1], 0], lambda t, x, a: [x[0] - a[2], x[1]], duration, forced=[1], args=a, **options
    )


def soft(a):
    costs = {
        "terminal_cost": lambda t, x, a: a[2] * (x[0] - 1) ** 2,
        "running_cost": lambda t, x, F, a: a[1] * x[1] ** 2,
    }
    return Problem(spring, [0, 0], None, 2 * a[3], forced=[1], args=a, effort_weight=0.5 * a[3], t0=a[1], **costs)


def periodic(a):
    options = {"boundary": lambda t, start, end, _: end - start, "forced": [1], "args": a}
    tracking = {"running_cost": lambda t, x, F, a: a[1] * (x[0] - a[2] * jnp.sin(2 * t)) ** 2}
    return Problem(spring, Free(np.zeros(2)), None, 3 * a[3], **options, **tracking)


def designed(a):
    args = {"rate": Free(1.0, min=0.1), "held": Free(2.0, max=2.5 * a[3]), "a": a}

    def price(t, x, args):
        return args["a"][0] * (args["rate"] - 2) ** 2 + 0.1 * (args["held"] - 4) ** 2

    return Problem(
        lambda t, x, p: 0.1 * p["held"] - p["rate"] * x, [a[1] - 1], to(1), a[2], args=args, terminal_cost=price
    )


def budgeted(a):
    options = {"terminal_cost": lambda t, x, _: -x[0], "effort_weight": 0, "max_effort": 0.5 * a[2]}
    return Problem(spring, [0.3 * a[1], 0], None, 2 * a[3], forced=[1], args=a, **options)


def bang_bang(a):
    """The time of the switch is for the optimum to choose."""
    costs = {"terminal_cost": lambda t, x, a: a[2] * x[1] ** 2 - x[0], "effort_weight": 0}
    return Problem(spring, [0.3 * a[1], 0], None, 4.0, forced=[1], args=a, bounds=(-a[3], 1), **costs)


def least_time(a):
    return swing(a, FreeTime(3.0), bounds=(-a[3], 1), terminal_cost=lambda t, x, _: t, effort_weight=0)


KINDS = {
    "plain, by descent": (lambda a: swing(a, 2 * a[3]), Direct),
    "plain": (lambda a: swing(a, 2 * a[3]), Collocation),
    "bounds": (lambda a: swing(a, bounds=(-2, 1.1 * a[3])), Collocation),
    "free duration": (lambda a: swing(a, FreeTime(2.0), running_cost=lambda t, x, F, a: a[3]), Collocation),
    "costs": (soft, Collocation),
    "speed limit": (lambda a: swing(a, path_inequality=lambda t, x, F, a: x[1] - 0.45 * a[3]), Collocation),
    "periodic": (periodic, Collocation),
    "design": (designed, Collocation),
    "budget": (budgeted, Collocation),
    "bang-bang": (bang_bang, Collocation),
    "least time": (least_time, Collocation),
}


def outputs(kind, a, guess=None, **options):
    family, method = KINDS[kind]
    solution = jaxres.solve(family(a), method(**options), guess=guess, throw=False)
    assert solution.method == method.__name__
    times = solution.mesh[0] + TIMES * solution.duration
    paths = solution.forcing(times), solution.state(times), solution.effective_forcing(times)
    scalars = solution.cost, solution.effort, solution.duration, solution.multiplier
    return jnp.concatenate([jnp.ravel(part) for part in (*scalars, *paths)])


def least_time_by_scipy(a):
    """The outputs, by shooting on the time of the switch, the duration and G(0)."""

    def arc(force, span, start):
        def rates(t, y):
            return [*np.add(spring(t, y, a), [0, force]), (a[0] + 0.3 * y[0] ** 2) * y[3], 0.2 * y[3] - y[2]]

        return solve_ivp(rates, span, start, "DOP853", dense_output=True, rtol=1e-12, atol=1e-13).sol

    def arcs(switch, duration, *costate):
        first = arc(1, (0, switch), [0.3 * a[1], 0, *costate])
        return first, arc(-a[3], (switch, duration), first(switch))

    def conditions(unknowns):
        at_switch, end = (path(t) for path, t in zip(arcs(*unknowns), unknowns, strict=False))
        return [at_switch[3], end[0] - a[2], end[1], end[2:] @ np.subtract(spring(0, end, a), [0, a[3]]) - 1]

    switch, duration, *costate = fsolve(conditions, [1.3, 1.8, 1, 1], xtol=1e-11)
    first, second = arcs(switch, duration, *costate)
    times, effort = TIMES * duration, (switch + a[3] ** 2 * (duration - switch)) / 2
    values = np.where(times < switch, first(times), second(times)).T
    paths = np.where(times < switch, 1, -a[3]), values[:, :2].ravel(), values[:, 2:].ravel()
    return np.hstack([duration, effort, duration, -second(duration)[2:], *paths])


@cache
def differences(kind, step=2e-3):
    if kind == "least time":  # On a mesh, G is fixed only to the width of the segments at the switch.
        return (
            np.column_stack([least_time_by_scipy(1 + h) - least_time_by_scipy(1 - h) for h in 1e-5 * np.eye(4)]) / 2e-5
        )
    near = jaxres.solve(KINDS[kind][0](np.ones(4)), KINDS[kind][1]())
    moved = [[outputs(kind, 1 + sign * step * unit, near, rtol=1e-8) for unit in np.eye(4)] for sign in (1, -1)]
    return np.subtract(*np.array(moved)).T / (2 * step)


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd], ids=["reverse", "forward"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_derivative(kind, mode):
    np.testing.assert_allclose(mode(lambda a: outputs(kind, a))(np.ones(4)), differences(kind), rtol=5e-3, atol=5e-3)


@pytest.mark.exhaustive
def test_reverse_mode_in_a_compiled_batch():
    batch = jax.jit(jax.vmap(jax.jacrev(lambda a: outputs("design", a, segments=12))))(np.ones((2, 4)))
    np.testing.assert_allclose(batch[1], differences("design"), rtol=5e-3, atol=5e-3)


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_a_second_derivative_of_the_effort():
    """The effort is a²/8."""

    def effort(a):
        return jaxres.solve(
            Problem(still, [0], None, 1, args=a, terminal_cost=lambda t, x, a: (x[0] - a) ** 2 / 2)
        ).effort

    assert jax.grad(jax.grad(effort))(1.0) == approx(0.25, rel=1e-5)


def turn(limit, speed=1.0):
    return Problem(
        lambda t, x, _: [x[1], 0.0], [0, 1], lambda t, x, a: [x[0], x[1] + a[1]], 1.0, forced=[1],
        path_inequality=lambda t, x, F, a: x[0] - a[0], args=(limit, speed),
    )  # fmt: skip


def touching(speed):
    """The effort and F(0) of `turn(0.2, speed)`: two cubics, which meet on the limit at the time that costs least."""

    def effort(time, speed):
        return 2 * speed**2 / time - 1.2 * speed / time**2 + 0.24 / time**3

    def slope(time, speed):
        return -2 * speed**2 / time**2 + 2.4 * speed / time**3 - 0.72 / time**4

    time = brentq(lambda time: slope(time, 1) - slope(1 - time, speed), 0.45, 0.55, xtol=1e-15)
    return np.array([effort(time, 1) + effort(1 - time, speed), 1.2 / time**2 - 4 / time])


@pytest.mark.exhaustive
def test_a_touch_of_a_limit_moves():
    found = jax.jacfwd(lambda speed: jaxres.solve(turn(0.2, speed)).forcing(0.0)[0])(1.1)
    assert found == approx((touching(1.10001) - touching(1.09999))[1] / 2e-5, rel=0.01)


@pytest.mark.exhaustive
def test_second_derivatives_follow_a_touch():
    def outputs(speed):
        solution = jaxres.solve(turn(0.2, speed))
        return jnp.array([solution.effort, solution.forcing(0.0)[0]])

    expected = (touching(1.1001) - 2 * touching(1.1) + touching(1.0999)) / 1e-8
    np.testing.assert_allclose(jax.jacfwd(jax.jacfwd(outputs))(1.1), expected, rtol=0.01)


@pytest.mark.exhaustive
def test_a_limit_that_holds_at_a_jump_moves_with_it():
    def cost(at):
        limit = {"path_inequality": lambda t, x, F, at: x[0] - jnp.where(t < at, 0.2, 2.0)}
        return jaxres.solve(Problem(still, [0], to(1), 2.0, jump_ts=at[None], args=at, **limit)).cost

    assert jax.jacfwd(cost)(jnp.array(1.3)) == approx(-0.02 / 1.3**2 + 0.32 / 0.7**2, rel=1e-4)


@pytest.mark.exhaustive
def test_a_boundary_arc_has_its_derivative_in_double_precision_alone():
    """Before the arc, F = −2(1 − t/3l)/3l."""
    slope = jax.jacfwd(lambda limit: jaxres.solve(turn(limit)).forcing(0.1)[0])
    assert slope(0.05) == approx(-800 / 9, rel=0.01)
    with jax.enable_x64(False):
        assert np.isnan(slope(0.05))


@pytest.mark.exhaustive
def test_a_singular_arc_has_a_derivative_of_its_cost_alone():
    def solved(start):
        case = STANDARD["catalyst"]
        solution = jaxres.solve(case._replace(x0=[start, 0.0]).problem())
        return solution.cost, solution.state(0.5)[0]

    by_cost, by_state = jax.jacfwd(solved)(1.0)
    assert by_cost == approx(1 + STANDARD["catalyst"].cost, rel=1e-5)  # The problem is linear in the state.
    assert np.isnan(by_state)
