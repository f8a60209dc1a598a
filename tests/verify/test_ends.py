"""`verify` on free ends, budgets and forcings that switch: each answer, right or wrong, is written by formula."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxres
from jaxres import Free, FreeTime, Problem

from ..general import still
from ..helpers import approx, failed


def answer(force, state, costate, duration=1.0, multiplier=(), corners=(), extra=0.0, weight=1.0, **more):
    """From functions of t that give lists. `corners` are the times at which F is not smooth."""

    def columns(function):
        return lambda t: jnp.stack([part + 0 * t for part in function(t)], axis=-1)

    effort = quad(lambda t: np.sum(np.square(force(np.array(t)))) / 2, 0, duration, points=corners or None)[0]
    return SimpleNamespace(
        forcing=columns(force),
        state=columns(state),
        effective_forcing=columns(costate),
        mesh=np.unique([*np.linspace(0, duration, 9), *corners]),
        duration=duration,
        multiplier=np.array(multiplier, float),
        effort=effort,
        cost=weight * effort + extra,
        **more,
    )


def verdict(problem, solution):
    """The names of the checks that fail."""
    report = jaxres.verify(problem, solution)
    return set() if report.ok else failed(report)


def mass(t, x, args):
    return [x[1], 0.0]


def test_a_start_on_a_circle():
    """Each straight line to (3, 4) is optimal for its own start. The nearest is best, and the farthest a saddle."""
    goal = np.array([3.0, 4.0])
    problem = Problem(
        still, Free([1.0, 0.2]), lambda t, x, _: x - goal, 1.0, boundary=lambda t, start, end, _: start @ start - 1
    )

    def check(turn):
        start = (np.exp(1j * turn) * np.array([0.6 + 0.8j])).view(float)
        F = goal - start
        line = answer(lambda t: F, lambda t: [start[i] + F[i] * t for i in (0, 1)], lambda t: F)
        line.multiplier = np.append(-F, F @ start / 2)
        return verdict(problem, line)

    assert not check(0.0)
    assert check(0.01) == {"start"}
    assert check(np.pi) == {"curvature"}


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_parameter(unit):
    """ẋ = q + F to 1 costs (1 − q)²/2 + a·q²/2, which is stationary at q = 1/(1 + a), and least there if a > −1."""

    def check(q, a=1.0, **limits):
        problem = Problem(
            lambda t, x, p: p["q"] / unit + 0 * x,
            [0.0],
            lambda t, x, _: x - 1,
            1.0,
            args={"q": Free(0.0, **limits), "a": a},
            terminal_cost=lambda t, x, p: p["a"] * (p["q"] / unit) ** 2 / 2,
        )
        line = answer(lambda t: [1 - q], lambda t: [t], lambda t: [1 - q], multiplier=[q - 1], extra=a * q**2 / 2)
        line.args = {"q": q * unit, "a": a}
        return verdict(problem, line)

    assert not check(0.5)
    assert check(0.505) == {"parameters"}
    assert not check(0.3, max=0.3 * unit)
    assert check(0.3, min=0.3 * unit) == {"parameters"}
    assert check(0.5, max=0.49 * unit) == {"parameters"}
    assert not check(5.0, a=-0.8)
    assert check(-5.0, a=-1.2) == {"curvature"}


def test_a_periodic_orbit_and_its_floquet_multipliers():
    """ẍ + ηẋ + 2x = F, rewarded by x·cos t. Then G₂ is the periodic solution of G̈₂ − ηĠ₂ + 2G₂ = cos t."""
    eta = 0.3
    problem = Problem(
        lambda t, x, _: [x[1], -eta * x[1] - 2 * x[0]],
        Free([0.0, 0.0]),
        None,
        2 * np.pi,
        forced=[1],
        boundary=lambda t, start, end, _: end - start,
        running_cost=lambda t, x, F, _: -x[0] * jnp.cos(t),
    )
    g = 1 / (1 - 1j * eta)

    def orbit(factor):
        x = factor * g / (1 + 1j * eta)

        def waves(*amplitudes):
            return lambda t: [(a * jnp.exp(1j * t)).real for a in amplitudes]

        costate = waves((eta - 1j) * g, g)
        parts = waves(factor * g), waves(x, 1j * x), costate
        return answer(*parts, 2 * np.pi, -np.array(costate(0.0)), extra=-np.pi * x.real)

    report = jaxres.verify(problem, orbit(1.0))
    assert report.ok, report
    exact = np.exp(2 * np.pi * np.roots([1, eta, 2]))
    np.testing.assert_allclose(sorted(report.floquet_multipliers, key=np.imag), sorted(exact, key=np.imag), rtol=1e-6)
    assert "floquet_multipliers" in repr(report)
    assert "stationarity" in verdict(problem, orbit(1.01))


@pytest.mark.parametrize("price", [1e-6, 1e3])
def test_a_budget(price):
    """ẋ = F goes farthest on an effort of ½ at F = 1."""
    problem = Problem(
        still, [0.0], None, 1.0, terminal_cost=lambda t, x, a: -a * x[0], args=price, effort_weight=0, max_effort=0.5
    )

    def check(F):
        more = {"extra": -price * F, "weight": 0, "inequality_multiplier": np.array([price / F])}
        return verdict(problem, answer(lambda t: [F], lambda t: [F * t], lambda t: [price], **more))

    assert not check(1.0)
    assert check(0.999) == {"complementarity"}
    assert "feasibility" in check(1.001)


def bang_bang(switch, costate, origin=0.0, **more):
    """A unit mass from rest, pushed by 1 until `switch`, and by −1 after."""

    def state(t):
        late = jnp.maximum(t - switch, 0)
        return [origin + t**2 / 2 - late**2, t - 2 * late]

    return answer(lambda t: [jnp.where(t < switch, 1.0, -1.0)], state, costate, corners=[switch], weight=0, **more)


def test_the_least_time():
    problem = Problem(
        mass,
        [0, 0],
        lambda t, x, _: [x[0] - 1, x[1]],
        FreeTime(3.0),
        forced=[1],
        bounds=(-1, 1),
        terminal_cost=lambda t, x, _: t,
        effort_weight=0,
    )
    assert not verdict(problem, bang_bang(1.0, lambda t: [1, 1 - t], duration=2.0, multiplier=[-1, 1], extra=2.0))
    half = 1.05  # A gentler push also arrives, but later.
    gentle = bang_bang(
        half, lambda t: [half, half * (half - t)], duration=2 * half, multiplier=[-half, half**2], extra=2 * half
    )
    force, state = gentle.forcing, gentle.state
    gentle.forcing, gentle.state, gentle.effort = lambda t: force(t) / half**2, lambda t: state(t) / half**2, half**-3
    assert "stationarity" in verdict(problem, gentle)


@pytest.mark.parametrize(("origin", "price"), [(0.0, 1.0), (1e6, 1e-5)])
def test_a_switching_time(origin, price):
    """With the cost −x + 0.3v − k(v − 0.4)²/2 at t = 1, a switch at 0.7 is stationary, and best while k < ½."""

    def cost(t, x, a):
        return a["price"] * (a["origin"] - x[0] + 0.3 * x[1] - a["k"] * (x[1] - 0.4) ** 2 / 2)

    def check(switch, k=0.0):
        args = {"origin": origin, "price": price, "k": k}
        problem = Problem(
            mass, [origin, 0], None, 1.0, forced=[1], bounds=(-1, 1), terminal_cost=cost, effort_weight=0, args=args
        )
        path = bang_bang(switch, lambda t: [price, price * (0.7 - t)], origin)
        path.cost = cost(1.0, path.state(np.array(1.0)), args)
        return verdict(problem, path)

    assert not check(0.7)
    assert "stationarity" in check(0.705)
    assert not check(0.7, k=0.45)
    assert check(0.7, k=0.6) == {"curvature"}


def test_a_singular_arc():
    """ẋ = F within ±1 at a cost of a·x²/2. From 1, the best is to reach 0 at once and stay there, unless a < 0."""

    def check(start, rest, a=1.0):
        problem = Problem(
            still,
            [start],
            None,
            2.0,
            bounds=(-1, 1),
            running_cost=lambda t, x, F, a: a * x @ x / 2,
            effort_weight=0,
            args=a,
        )
        arrival = start - rest

        def left(t):
            return jnp.maximum(arrival - t, 0)

        parts = (
            lambda t: [-1.0 * (t < arrival)],
            lambda t: [rest + left(t)],
            lambda t: [-a * (rest * (2 - t) + left(t) ** 2 / 2)],
        )
        cost = a * ((start**3 - rest**3) / 6 + rest**2 * (2 - arrival) / 2)
        return verdict(problem, answer(*parts, 2.0, corners=[arrival], extra=cost, weight=0))

    assert not check(1.0, 0.0)
    assert "stationarity" in check(1.0, 0.002)
    assert check(1.0, 0.0, a=-1.0) >= {"curvature", "stationarity"}
    assert check(0.0, 0.0, a=-1.0) == {"curvature"}


def test_a_distant_forcing_with_a_higher_hamiltonian():
    """With ẋ = F³ and a reward of a·x, doing nothing is always a local minimum. F = 1 beats it if a > ½."""

    def check(a):
        problem = Problem(
            lambda t, x, F, a: F**3,
            [0.0],
            None,
            1.0,
            inputs=1,
            bounds=(-1, 1),
            terminal_cost=lambda t, x, a: 1 - a * x[0],
            args=a,
        )
        return verdict(problem, answer(lambda t: [0.0], lambda t: [0.0], lambda t: [a], extra=1.0))

    assert not check(0.49)
    assert check(0.51) == {"maximum"}


@pytest.mark.parametrize(("origin", "unit", "weight"), [(0, 1, 1), (293, 1e-4, 1e5), (1e6, 1e3, 1e-5)])
def test_verdicts_ignore_the_origin_the_unit_and_the_scale_of_the_cost(origin, unit, weight):
    """ẋ = F from 0 to 1, under a limit that is switched off."""

    def check(speed, tilt=0.0):
        problem = Problem(
            still,
            [origin * unit],
            lambda t, x, a: x / a[1] - a[0] - 1,
            1.0,
            input_matrix=[[unit]],
            path_inequality=lambda t, x, F, a: x[0] - a[2],
            args=(float(origin), float(unit), np.inf),
            effort_weight=np.array(weight),
        )
        parts = (
            lambda t: [speed + tilt * (2 * t - 1)],
            lambda t: [unit * (origin + speed * t + tilt * t * (t - 1))],
            lambda t: [weight * speed / unit],
        )
        return verdict(problem, answer(*parts, multiplier=[-weight * speed], weight=weight))

    assert not check(1.0)
    assert check(1.001) == {"constraint"}
    assert "stationarity" in check(1.0, 0.01)


def test_jumps_on_a_unix_clock():
    """A limit rises at one jump and the drift at another, each a hair from an edge of the solution's own mesh."""
    t0, (first, second) = 1.7e9, (0.3, 0.6)
    problem = Problem(
        lambda t, x, _: 0 * x + (t - t0 > second),
        [0.0],
        lambda t, x, _: x - 1.4,
        1.0,
        t0=t0,
        jump_ts=t0 + np.array([first, second]),
        path_inequality=lambda t, x, F, _: F[0] - jnp.where(t - t0 < first, 0.3, 9.0),
    )

    def early(t):
        return t - t0 < first

    def state(t):
        return (0.3 * (t - t0) + jnp.maximum(t - t0 - first, 0) + jnp.maximum(t - t0 - second, 0))[..., None]

    path = SimpleNamespace(
        forcing=lambda t: jnp.where(early(t), 0.3, 1.3)[..., None],
        state=state,
        effective_forcing=lambda t: 1.3 + 0 * t[..., None],
        path_multiplier=lambda t: jnp.where(early(t), 1.0, 0.0)[..., None],
        inequality_multiplier=np.zeros(1),
        mesh=t0 + np.array([0, first - 1e-5, first, first + 1e-5, second - 1e-5, second, second + 1e-5, 1]),
        duration=1.0,
        multiplier=np.array([-1.3]),
        effort=(0.3**3 + 0.7 * 1.3**2) / 2,
    )
    assert not verdict(problem, path)


def test_a_large_amplification_points_to_feedback():
    problem = Problem(lambda t, x, _: 6 * x, [0.0], lambda t, x, _: x, 1.0)
    report = jaxres.verify(problem, answer(lambda t: [0.0], lambda t: [0.0], lambda t: [0.0], multiplier=[0]))
    assert report.amplification == approx(np.exp(6), rel=1e-5)
    assert "jaxres.feedback" in repr(report)


@pytest.mark.exhaustive
def test_a_compiled_batch_with_free_values_calls_no_qr_or_svd():
    problem = Problem(
        lambda t, x, q: jnp.array([-q * x[1], q * x[0]]),
        Free([1.0, 0.0]),
        lambda t, x, q: x[0] - 1,
        FreeTime(1.0),
        args=Free(1.0),
        boundary=lambda t, start, end, q: end - start,
        bounds=(-1, 1),
        effort_weight=0,
        running_cost=lambda t, x, F, q: F @ F / 2 + (q - 1) ** 2,
    )

    def check(q):
        path = answer(
            lambda t: [0.0, 0.0], lambda t: [jnp.cos(q * t), jnp.sin(q * t)], lambda t: [0.0, 0.0], multiplier=[0] * 3
        )
        vars(path).update(duration=2 * np.pi, mesh=np.linspace(0, 2 * np.pi, 9), args=q, cost=(q - 1) ** 2 * 2 * np.pi)
        report = jaxres.verify(problem, path)
        return report.ok, report.floquet_multipliers

    text = jax.export.export(jax.jit(jax.vmap(check)), platforms=["cuda"])(np.ones(4)).mlir_module()
    assert not [name for name in ("geqrf", "orgqr", "gesvd", "syevd", "potrf") if name in text]
