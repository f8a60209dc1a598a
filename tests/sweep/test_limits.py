"""Sweeps under limits, which are shot between their junctions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxres
from jaxres import Free, FreeTime, Problem
from jaxres._methods.indirect.extremals import Extremals, Units
from jaxres._methods.indirect.junctions import NONE, Junctions
from jaxres._methods.indirect.lanes import Batch, in_lanes
from jaxres._methods.indirect.newton import Shooting
from jaxres._numerics.driver import to_host
from jaxres._problem.results import NAMES, succeeded
from jaxres._sweep.family import Family
from jaxres._sweep.shooting import with_orders

from ..helpers import approx, sampled


def still(t, x, args):
    return 0 * x


def mass(start, goal, args, limits=None, duration=1, **options):
    """ẍ = F."""
    return Problem(
        lambda t, x, _: [x[1], 0],
        start,
        lambda t, x, _: x - np.array(goal),
        duration,
        forced=[1],
        args=args,
        path_inequality=limits,
        **options,
    )


def turn(limit):
    """Bryson and Denham's. The path rides on the limit below 1/6, touches it below 1/4, and then misses it."""
    return mass([0, 1], [0, -1], limit, lambda t, x, force, limit: x[0] - limit)


def turn_effort(limit):
    return np.where(limit < 1 / 6, 4 / 9 / limit, 2 + 6 * np.maximum(1 - 4 * limit, 0) ** 2)


def cruise(speed, **options):
    return mass([0, 0], [1, 0], speed, lambda t, x, force, speed: x[1] - speed, **options)


def cruise_effort(speed):
    return np.where(speed < 1.5, 8 / 9 * speed**3 / (speed - 1), 6)


def bounded_cruise_effort(speed, bound=8):
    """F is on its bound for a time `held`, and then falls to zero in a time `falling`."""
    falling = np.sqrt(np.maximum(12 * (speed - 1 - speed**2 / bound) / bound, 0))
    held = speed / bound - falling / 2
    return np.where(held > 0, bound**2 * (held + falling / 3), cruise_effort(speed))


def ridge(omega):
    """Past ω = π only the limits keep the path from sliding off for ever."""

    def cost(t, x, force, omega):
        return -(omega**2) * x[0] ** 2 / 2

    limits = {"path_inequality": lambda t, x, force, _: [x[0] - 1, -x[0] - 1]}
    return Problem(still, [0], lambda t, x, _: x, 1, args=omega, running_cost=cost, **limits)


def hurry(speed):
    """With a price on time, the best speed is 1. Under a lower limit the path rides on it from start to end."""
    options = {"terminal_cost": lambda t, x, _: t / 2, "path_inequality": lambda t, x, force, speed: force - speed}
    return Problem(still, [0], lambda t, x, _: x - 1, FreeTime(2), args=speed, **options)


def to_a_wall(wall):
    """It is paid for its distance, and so may end on the limit."""
    limit = {"path_inequality": lambda t, x, force, wall: x[1] - wall, "terminal_cost": lambda t, x, _: -x[0]}
    return Problem(lambda t, x, _: [x[1], 0], [0, 0], None, 1, forced=[1], args=wall, **limit)


def to_a_wall_cost(wall):
    entry = np.minimum(np.sqrt(2 * wall), 1)
    return entry**3 / 6 - entry**3 / 3 - wall * (1 - entry)


def landing(duration):
    """Against gravity. Given more time than 1.5, it is best to be down by then, and rest."""
    floor = {"forced": [1], "path_inequality": lambda t, x, force, _: -x[0]}
    return Problem(lambda t, x, _: [x[1], -1], [1, -2], lambda t, x, _: x, duration, **floor)


def landing_effort(duration):
    flight = duration.clip(0, 1.5)
    return 6 / flight**3 - 12 / flight**2 + 8 / flight + 2 + duration / 2


def from_anywhere(speed):
    """The start is free, but for a condition."""
    options = {"args": speed, "forced": [1], "path_inequality": lambda t, x, force, speed: x[1] - speed}
    start = {"x0": [Free(0.0), 0.0], "terminal": lambda t, x, _: x, "boundary": lambda t, start, end, _: start[0] + 1}
    return Problem(lambda t, x, _: [x[1], 0], duration=1, **start, **options)


def thrust(size):
    """Along a diagonal, a limit on |F| acts as a bound would."""
    return Problem(
        lambda t, x, _: [x[2], x[3], 0, 0],
        np.zeros(4),
        lambda t, x, _: x - np.array([0.6, 0.8, 0, 0]),
        1,
        forced=[2, 3],
        args=size,
        path_inequality=lambda t, x, force, size: force @ force - size**2,
    )


def thrust_effort(size):
    return np.where(size < 6, size**2 / 2 * (1 - 2 / 3 * np.sqrt(3 - 12 / size)), 6)


def priced(price):
    """F is constant, whatever convex cost it has."""
    return Problem(still, [0], lambda t, x, _: x - 2, 1, args=price, running_cost=lambda t, x, F, a: a * F[0] ** 4)


def budgeted(effort):
    return Problem(still, [0], None, 1, max_effort=effort, terminal_cost=lambda t, x, _: -x[0])


# The family, the range of its parameter, and the least cost.
CLOSED_FORMS = {
    "an arc, a touch and no contact": (turn, (0.02, 0.4), turn_effort),
    "an arc of the first order is born": (cruise, (1.05, 1.7), cruise_effort),
    "a limit and bounds": (lambda a: cruise(a, bounds=(-8, 8)), (1.18, 1.6), bounded_cruise_effort),
    "a minimum only by its limit": (ridge, (3.5, 9), lambda a: a * (np.pi - a) / 2),
    "a limit on F and a free duration": (hurry, (0.4, 1.5), lambda a: (a.clip(0, 1) + 1 / a.clip(0, 1)) / 2),
    "an arc to the end": (to_a_wall, (0.1, 0.7), to_a_wall_cost),
    "a landing": (landing, (1, 4), landing_effort),
    "a free start": (from_anywhere, (1.1, 1.7), cruise_effort),
    "a curved limit on F": (thrust, (4.2, 7), thrust_effort),
    "F in the running cost": (priced, (0.1, 3), lambda a: 2 + 16 * a),
    "a budget": (budgeted, (0.1, 0.9), lambda a: a.clip(0, 0.5) - np.sqrt(2 * a.clip(0, 0.5))),
}


@pytest.mark.parametrize("name", sampled(CLOSED_FORMS, "an arc, a touch and no contact", "a limit and bounds"))
@pytest.mark.slow
def test_each_kind_of_junction_is_shot_and_verified(name, shot):
    family, span, cost = CLOSED_FORMS[name]
    values = np.linspace(*span, 60)
    swept = jaxres.sweep(lambda a: family(a), {"a": values}, verify=True)
    np.testing.assert_allclose(swept.get("cost", swept.effort), cost(values), rtol=1e-6)
    assert swept.verified.all()
    assert all(shot)


def test_the_samples_keep_to_the_limit_and_to_the_exact_forcing():
    swept = jaxres.sweep(turn, {"limit": np.linspace(0.02, 0.16, 200)}, samples=401)
    from_an_end = np.minimum(swept["sample"], 1 - swept["sample"])
    exact = -2 / 3 / swept.limit * (1 - from_an_end / 3 / swept.limit).clip(0)
    np.testing.assert_allclose(swept.forcing[..., 0] * swept.limit, exact * swept.limit, atol=1e-5)
    assert (swept.state[..., 0] / swept.limit).max() == approx(1, abs=1e-6)


def round_a_disc(centre, radius):
    def inside(t, x, force, disc):
        return disc[1] ** 2 - x[0] ** 2 - (x[1] - disc[0]) ** 2

    return Problem(still, [-2, 0], lambda t, x, _: [x[0] - 2, x[1]], 1, args=(centre, radius), path_inequality=inside)


def effort_round_a_disc(centre, radius):
    distance = np.hypot(2, centre)
    arc = np.pi - 2 * np.arctan(abs(centre) / 2) - 2 * np.arccos(radius / distance)
    return np.where(arc > 0, 2 * np.sqrt(distance**2 - radius**2) + radius * arc, 4) ** 2 / 2


def mass_round_a_disc(centre, radius):
    def inside(t, x, force, disc):
        return disc[1] ** 2 - x[0] ** 2 - (x[1] - disc[0]) ** 2

    options = {"forced": [2, 3], "args": (centre, radius), "path_inequality": inside}
    return Problem(
        lambda t, x, _: [x[2], x[3], 0, 0], [-2, 0, 0, 0], lambda t, x, _: x - np.eye(4)[0] * 2, 2, **options
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("side", [10, 45])
@pytest.mark.parametrize(
    ("family", "effort"),
    [(round_a_disc, effort_round_a_disc), (mass_round_a_disc, lambda c, r: 12 + 12 * np.maximum(r - abs(c), 0) ** 2)],
    ids=["an arc", "a touch"],
)
def test_a_map_round_a_disc_takes_the_cheaper_side(family, effort, side, shot):
    centres, radii = np.linspace(-1.05, 1, side), np.linspace(0.5, 1.1, side)
    swept = jaxres.sweep(family, {"centre": centres, "radius": radii})
    np.testing.assert_allclose(swept.effort, effort(centres[:, None], radii[None]), rtol=1e-6)
    assert all(shot)


def test_a_narrow_obstacle_on_a_straight_path_is_seen():
    """The path needs only one step. One pass must accept it wherever it clears the bump, and nowhere else."""

    def family(place, height):
        def below(t, x, force, bump):
            return (bump[1] + 1) * jnp.exp(-(((x[0] - bump[0]) / 0.002) ** 2)) - 1 - x[1]

        return Problem(still, [0, 0], lambda t, x, _: [x[0] - 1, x[1]], 1, args=(place, height), path_inequality=below)

    points = np.array([np.random.default_rng(0).uniform(0.1, 0.9, 200), np.tile([-1e-4, 1e-4], 100)])
    traced = to_host(with_orders(Family.trace(family, ("place", "height")), points.T[:1]))
    straight = in_lanes(extremal([0, 0, 1, 0], [-1, 0, 0], False, [1.0], flag=NONE), np.zeros(200, int))
    shots = Shooting(Batch(traced, 64), 1e-6, 200).correct(points, straight, passes=1)
    np.testing.assert_array_equal(succeeded(shots.result), points[1] < 0)


@pytest.mark.exhaustive
def test_a_load_that_swings_against_two_limits(shot):
    def crane(rope, swing):
        def rates(t, x, force, a):
            return [x[2], x[3], force[0], -(9.81 * jnp.sin(x[1]) + force[0] * jnp.cos(x[1])) / a[0]]

        limits = {"path_inequality": lambda t, x, force, a: [x[1] - a[1], -x[1] - a[1]]}
        return Problem(
            rates, np.zeros(4), lambda t, x, a: x - np.eye(4)[0] * 3, 5, inputs=1, args=(rope, swing), **limits
        )

    swept = jaxres.sweep(crane, {"rope": np.linspace(1, 1.5, 16), "swing": np.linspace(0.075, 0.12, 16)}, verify=True)
    by_ipopt = [[0.5478658, 0.4324636], [0.5705795, 0.5037424]]
    np.testing.assert_allclose(swept.effort[::15, ::15], by_ipopt, rtol=2e-6)
    assert swept.verified.all()
    assert all(shot)


def quickest(position, speed):
    timed = {"terminal_cost": lambda t, x, _: t, "effort_weight": 0}
    return mass([position, speed], [0, 0], None, duration=FreeTime(3), bounds=(-1, 1), **timed)


@pytest.mark.parametrize("shape", sampled([(5, 4), (40, 30)], (5, 4)))
@pytest.mark.slow
def test_a_map_of_least_times(shape, shot):
    grid = {"position": np.linspace(-2, 2.1, shape[0]), "speed": np.linspace(-1.5, 1.4, shape[1])}
    swept, (position, speed) = jaxres.sweep(quickest, grid, samples=9), np.meshgrid(*grid.values(), indexing="ij")
    side = np.sign(position + speed * abs(speed) / 2)
    np.testing.assert_allclose(swept.cost, side * speed + 2 * np.sqrt(side * position + speed**2 / 2), rtol=1e-6)
    np.testing.assert_allclose(swept.forcing[:, :, 0, 0], -side)
    assert np.mean(shot) > 0.99


@pytest.mark.exhaustive
def test_an_oscillator_gains_a_switch_with_each_half_turn(shot):
    """From (x, 0) with |x| = 2k, the least time is kπ. Between those, the last swing is cut short."""

    def family(start):
        timed = {"terminal_cost": lambda t, x, _: t, "effort_weight": 0, "bounds": (-1, 1)}
        return Problem(lambda t, x, _: [x[1], -x[0]], [start, 0], lambda t, x, _: x, FreeTime(5), forced=[1], **timed)

    def support(time, angle, start):
        """How far the set that is reachable backward in this time goes past the start, along a direction."""
        turns, rest = np.divmod(np.array([time + angle, angle]), np.pi)
        return np.subtract(*(2 * turns + 1 - np.cos(rest))) - start * abs(np.cos(angle))

    angles = np.linspace(0, np.pi, 20_001)
    swept = jaxres.sweep(family, {"start": np.linspace(0.5, 5.5, 50)})
    exact = [brentq(lambda t, x=x: support(t, angles, x).min(), 0.1, 12) for x in swept.start.values]
    np.testing.assert_allclose(swept.cost, exact, rtol=1e-6)
    assert np.mean(shot) > 0.9


def extremal(node, multiplier, first, times, jump=0, is_touch=False, flag=0):
    """One lane, from x(0) and G(0), with junctions of one flag."""
    slots = len(times)
    nodes, jumps = np.vstack([node, np.full((slots, len(node)), np.nan)]), jump * np.eye(slots, 2)
    junctions = Junctions(
        np.array([first]), np.full(slots, flag), np.full(slots, is_touch), np.array(times), jumps * [1, 0]
    )
    parts = Extremals(nodes, np.array(multiplier, float), 1.0, Units(np.ones(len(node) // 2), 1.0), junctions)
    return jax.tree.map(lambda leaf: np.array(leaf)[..., None], parts)


def corrected(problem, *start):
    point = np.zeros((1, 1))
    family = to_host(with_orders(Family.trace(lambda a: problem, ("a",)), point))
    shots = Shooting(Batch(family, 16), 1e-6, 200).correct(point, extremal(*start))
    return NAMES[shots.result[0]], shots.cost[0]


@pytest.mark.parametrize("centre", [-0.1, 0.1])
@pytest.mark.slow
def test_the_far_side_of_a_ball_is_a_saddle(centre):
    """Over the top is the shorter way only if the centre is below the line. Otherwise the path can slide round."""

    def inside(t, x, force, _):
        return (1 - x[0] ** 2 - (x[1] - centre) ** 2 - x[2] ** 2) / 2

    problem = Problem(still, [-2, 0, 0], lambda t, x, _: x - np.array([2, 0, 0]), 1, path_inequality=inside)
    angle, tangent = np.arctan(centre / 2) + np.arcsin(1 / np.hypot(2, centre)), np.sqrt(3 + centre**2)
    length = 2 * tangent + 2 * angle
    speed = length * np.array([np.cos(angle), np.sin(angle), 0])
    times = [tangent / length, 1 - tangent / length]
    found = corrected(problem, [-2, 0, 0, *speed], [*(speed * [-1, 1, 0]), 0], False, times, 2 * angle * length)
    assert found == ("successful" if centre < 0 else "saddle", approx(length**2 / 2, rel=1e-7))


@pytest.mark.parametrize("centre", sampled([-0.1, 0.1], 0.1))
@pytest.mark.slow
def test_a_touch_on_the_far_side_of_a_ball_is_a_saddle(centre):
    """A mass that flies past at speed is lifted by h, at an effort of 96 h²."""

    def inside(t, x, force, _):
        return (1 - x[0] ** 2 - (x[1] - centre) ** 2 - x[2] ** 2) / 2

    start, goal, lift = np.array([-9, 0, 0, 18, 0, 0]), np.array([9, 0, 0, 18, 0, 0]), 1 + centre
    options = {"forced": [3, 4, 5], "path_inequality": inside}
    problem = Problem(lambda t, x, _: jnp.append(x[3:], jnp.zeros(3)), start, lambda t, x, _: x - goal, 1, **options)
    costate = lift * np.array([0, 96, 0, 0, 24, 0])
    found = corrected(
        problem, [*start, *costate], [0, 96 * lift, 0, 0, -24 * lift, 0, 0], False, [0.5], 192 * lift, True
    )
    assert found == ("successful" if centre < 0 else "saddle", approx(96 * lift**2, rel=1e-7))


@pytest.mark.parametrize(
    ("times", "height", "result"), [([0.5], 1 / 2, "successful"), ([0.25, 0.75], 1 / 4, "saddle")], ids=["one", "two"]
)
def test_switches_that_obey_the_maximum_principle_may_be_a_saddle(times, height, result):
    """It is paid for x². Two equal swings are stationary, and the worst way to share out the time."""
    paid = {"running_cost": lambda t, x, force, _: -(x[0] ** 2), "effort_weight": 0, "bounds": (-1, 1)}
    last = (-1) ** len(times) * height**2
    found = corrected(Problem(still, [0], lambda t, x, _: x, 1, **paid), [0, height**2], [-last], True, times)
    assert found == (result, approx(-(height**2) / 3, rel=1e-7))


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", sampled(range(4), lengthy=[2, 3]))
def test_random_convex_problems_match_collocation(seed, shot):
    random = np.random.default_rng(seed)
    drift, normals = random.normal(size=(3, 3)), random.normal(size=(2, 3))
    start, gain = random.normal(size=3), random.normal(size=(3, 2))

    def family(room):
        def limits(t, x, force, room):
            return normals @ (x - start * (1 - t / 2)) - room

        options = {"input_matrix": gain, "args": room, "path_inequality": limits}
        return Problem(lambda t, x, _: drift @ x, start, lambda t, x, _: x, 2, **options)

    swept = jaxres.sweep(family, {"room": np.geomspace(0.1, 2, 100)})
    for point in swept.isel(room=slice(3, None, 12)).room:
        assert swept.effort.sel(room=point) == approx(jaxres.solve(family(point.item())).effort, rel=2e-6)
    assert np.mean(shot) > 0.9


@pytest.mark.exhaustive
def test_single_precision(shot):
    with jax.enable_x64(False):
        swept = jaxres.sweep(turn, {"limit": np.linspace(0.05, 0.4, 100)})
    np.testing.assert_allclose(swept.effort, turn_effort(swept.limit), rtol=1e-3)
    assert np.mean(shot) > 0.9
