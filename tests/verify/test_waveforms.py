"""`verify` of held samples, a basis, maps and waypoints, on answers that are worked out here: right ones and wrong."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar, root

from jaxres import Basis, FreeTime, Held, Problem, Steps, verify
from jaxres._verify import nodes

from ..helpers import Curves, approx, failed, sampled


def changed(answer, **attributes):
    other = copy.copy(answer)
    vars(other).update(attributes)
    return other


@pytest.fixture(params=sampled(["with matrices", "without"], "with matrices"))
def either_way(request, monkeypatch):
    """Also as a large system is checked."""
    if request.param == "without":
        monkeypatch.setattr(nodes, "DENSE", 0)


def through(times, *derivatives):
    """The piecewise polynomial with these derivatives just after each of the `times`."""
    times, derivatives = jnp.asarray(times), jnp.asarray(np.array(derivatives))

    def curve(t, order=0):
        k = jnp.clip(jnp.searchsorted(times, t, side="right") - 1, 0, derivatives.shape[1] - 1)
        value = 0 * t
        for j in range(len(derivatives) - 1, order - 1, -1):
            value = value * (t - times[k]) / (j - order + 1) + derivatives[j, k]
        return value

    return curve


def glide(duration=2.0, goal=(1.0, 0.0), **options):
    """A unit mass, from rest at zero."""
    return Problem(
        lambda t, x, _: [x[1], 0], [0, 0], lambda t, x, _: x - np.array(goal), duration, forced=[1], **options
    )


def glided(position, mesh, multiplier, effort, pull=None):
    """G is (−ṗ, p) for the `pull` p, which is by default the line that the multiplier gives."""
    pull = pull or through([0], [-multiplier[1] - multiplier[0] * mesh[-1]], [multiplier[0]])
    return Curves(
        np.asarray(mesh, float), np.asarray(multiplier, float), effort, lambda t: position(t, 2)[..., None],
        lambda t: jnp.stack([position(t), position(t, 1)], -1), lambda t: jnp.stack([-pull(t, 1), pull(t)], -1),
    )  # fmt: skip


def held_glide(count, duration=2.0, nudge=0.0):
    """The least-effort samples; and a `nudge` that still arrives."""
    step, edges = duration / count, np.linspace(0, duration, count + 1)
    response = step * np.array([duration - edges[:-1] - step / 2, np.ones(count)])
    multiplier = -step * np.linalg.solve(response @ response.T, [1, 0])
    levels = -multiplier @ response / step + nudge * np.append([1, -2, 1], np.zeros(count))[:count]
    speeds = step * np.append(0, np.cumsum(levels))
    places = np.append(0, np.cumsum(step * (speeds[1:] + speeds[:-1]) / 2))
    return glided(through(edges, places[:-1], speeds[:-1], levels), edges, multiplier, step * levels @ levels / 2)


def basis_glide(powers, duration=2.0):
    """The least-effort combination of these powers of t."""
    powers = np.array(powers)
    gram = duration ** (powers[:, None] + powers + 1.0) / (powers[:, None] + powers + 1)
    response = np.array(
        [duration ** (powers + 2.0) / (powers + 1) / (powers + 2), duration ** (powers + 1.0) / (powers + 1)]
    )
    multiplier = -np.linalg.solve(response @ np.linalg.solve(gram, response.T), [1, 0])
    weights = -np.linalg.solve(gram, multiplier @ response)
    derivatives = np.zeros((powers.max() + 3, 1))
    derivatives[powers + 2, 0] = weights * [np.prod(np.arange(1, k + 1)) for k in powers]
    return glided(through([0], *derivatives), np.linspace(0, duration, 5), multiplier, weights @ gram @ weights / 2)


def powers_of_t(*powers):
    return Basis(lambda t: [t**k for k in powers])


def test_held_samples(either_way):
    problem, answer = glide(waveform=Held(5)), held_glide(5)
    report = verify(problem, answer)
    assert report.ok
    assert max(report.residuals.values()) < 1e-10
    assert report.curvature == approx(1)
    np.testing.assert_allclose(report.optimal_forcing, report.forcing, atol=1e-10)
    assert failed(verify(problem, held_glide(5, nudge=0.02))) == {"stationarity", "conservation"}
    assert "stationarity" in failed(verify(glide(), answer))
    assert "waveform" in failed(verify(problem, basis_glide([0, 1])))
    assert "waveform" in failed(verify(problem, held_glide(10)))
    assert failed(verify(glide(waveform=Held(10)), answer)) == {"stationarity", "conservation"}


def test_the_sample_times_need_not_be_given():
    assert verify(glide(waveform=Held(7)), changed(held_glide(7), mesh=None)).ok


def test_a_smooth_forcing_is_not_taken_for_many_samples():
    assert failed(verify(glide(waveform=Held(2000)), basis_glide([0, 1]))) == {"waveform"}


def test_a_basis(either_way):
    problem, answer = glide(waveform=powers_of_t(1, 2, 3)), basis_glide([1, 2, 3])
    report = verify(problem, answer)
    assert report.ok
    assert max(report.residuals.values()) < 1e-9
    assert report.curvature == approx(1)
    assert "stationarity" in failed(verify(problem, basis_glide([1, 2])))
    assert "waveform" in failed(verify(problem, basis_glide([0, 1])))
    assert "stationarity" in failed(verify(glide(), answer))


def test_a_basis_that_repeats_itself():
    assert verify(glide(waveform=powers_of_t(1, 2, 3, 2)), basis_glide([1, 2, 3])).ok


def test_a_narrow_shape_that_the_answer_leaves_out():
    shapes = Basis(lambda t: [t, t**2, jnp.exp(-((50 * (t - 0.13)) ** 2))])
    assert "stationarity" in failed(verify(glide(waveform=shapes), basis_glide([1, 2])))


FORMS = {
    "held": (Held(4), lambda duration: held_glide(4, duration)),
    "basis": (powers_of_t(1, 2, 3), lambda duration: basis_glide([1, 2, 3], duration)),
}
PRICES = {  # Of time: as a problem states it, and its integral.
    "at the end": ({"terminal_cost": lambda t, x, _: t}, lambda t: t),
    "on the way": ({"running_cost": lambda t, x, F, _: t**2}, lambda t: t**3 / 3),
    "with a jump": (
        {"running_cost": lambda t, x, F, _: jnp.where(t < 0.7, 5, 1 + t), "jump_ts": [0.7]},
        lambda t: 3.5 + (t - 0.7) + (t**2 - 0.49) / 2,
    ),
}


@pytest.mark.parametrize(
    ("form", "price"), [(form, price) for form in FORMS for price in PRICES if (form, price) != ("held", "with a jump")]
)
def test_a_free_duration(form, price):
    (waveform, answer), (options, spent) = FORMS[form], PRICES[price]

    def cost(duration):
        return answer(duration).effort + spent(duration)

    best = minimize_scalar(cost, bounds=(1, 4), options={"xatol": 1e-9}).x
    problem = glide(FreeTime(2.0), waveform=waveform, **options)
    report = verify(problem, changed(answer(best), cost=cost(best)))
    assert report.ok
    assert report.duration < 1e-6
    bend = (cost(1.001 * best) - 2 * cost(best) + cost(0.999 * best)) / 1e-6 / cost(best)
    assert report.duration_curvature == approx(bend, rel=1e-4)
    for factor in (0.998, 1.002):
        assert failed(verify(problem, answer(factor * best))) == {"duration"}


def test_a_duration_at_which_held_samples_cost_the_most():
    def cost(duration):
        return held_glide(4, duration).effort - 5 * (duration - 2) ** 2

    worst = minimize_scalar(lambda duration: -cost(duration), bounds=(1.6, 2.5), options={"xatol": 1e-9}).x
    problem = glide(FreeTime(2.0), waveform=Held(4), terminal_cost=lambda t, x, _: -5 * (t - 2) ** 2)
    assert failed(verify(problem, held_glide(4, worst))) == {"duration_curvature"}


def hump(stiffness, duration=1.0, **options):
    """ẋ = F from zero back to zero, with the cost −½·stiffness·x². Staying is least, up to a critical stiffness."""
    drift = (lambda k, x, _: x) if isinstance(duration, Steps) else (lambda t, x, _: 0 * x)
    cost = {"running_cost": lambda t, x, F, stiffness: -stiffness * x[0] ** 2 / 2}
    return Problem(drift, [0.0], lambda t, x, _: x, duration, args=stiffness, **cost | options)


def still(duration, *multiplier):
    return Curves(np.linspace(0, duration, 9), np.array(multiplier), 0.0, *[lambda t: 0 * t[..., None]] * 3)


MIDDLE = [(0.5, lambda t, x, _: x)]
CRITICAL = {
    "two samples": (12, {"waveform": Held(2)}),
    "three samples": (10.8, {"waveform": Held(3)}),
    "a basis": (4 * np.pi**2, {"waveform": Basis(lambda t: [1 + 0 * t, 1 + jnp.cos(2 * np.pi * t)])}),
    "a map": (2 - 2 * np.cos(np.pi / 8), {"duration": Steps(8)}),
    "a waypoint": (4 * np.pi**2, {"waypoints": MIDDLE}),
    "samples and a waypoint": (48, {"waveform": Held(4), "waypoints": MIDDLE}),
    "a map and a waypoint": (2 - 2 * np.cos(np.pi / 4), {"duration": Steps(8), "waypoints": [(4, MIDDLE[0][1])]}),
}


@pytest.mark.parametrize("kind", CRITICAL)
def test_only_what_the_problem_allows_is_varied(kind, either_way):
    critical, options = CRITICAL[kind]
    answer = still(8 if "duration" in options else 1, *[0.0] * (1 + ("waypoints" in options)))
    assert verify(hump(0.98 * critical, **options), answer).curvature == approx(0.02, abs=1e-3)
    assert failed(verify(hump(1.02 * critical, **options), answer)) == {"curvature"}


def spline_glide(places, times=None):
    """The clamped cubic spline is the least effort through its knots. ν is the fall in the slope of F at each."""
    times = np.arange(len(places), dtype=float) if times is None else times
    spline = CubicSpline(times, places, bc_type="clamped")
    derivatives, forces = [spline(times[:-1], order) for order in range(4)], spline(times, 2)
    effort = np.diff(times) @ (forces[1:] ** 2 + forces[1:] * forces[:-1] + forces[:-1] ** 2) / 6
    multiplier = [derivatives[3][-1], -forces[-1], *-np.diff(derivatives[3])]
    return glided(through(times, *derivatives), times, multiplier, effort, through(times, *derivatives[2:]))


def stops(places):
    pairs = [(time, lambda t, x, _, place=place: x[0] - place) for time, place in enumerate(places[1:-1], 1)]
    return glide(len(places) - 1, (places[-1], 0), waypoints=pairs)


def test_waypoints(either_way):
    places = np.array([0, 1.0, -0.5, 0.3, 2, 1])
    problem, answer = stops(places), spline_glide(places)
    report = verify(problem, answer)
    assert report.ok
    assert max(report.residuals.values()) < 1e-10
    assert report.curvature == approx(1)
    np.testing.assert_allclose(
        report.conserved, np.broadcast_to(report.conserved[0], report.conserved.shape), atol=1e-9
    )
    assert failed(verify(problem, spline_glide(places + 1e-3 * np.eye(6)[2]))) == {"waypoints"}
    assert "adjoint" in failed(verify(problem, changed(answer, multiplier=answer.multiplier.at[3].mul(1.01))))
    with pytest.raises(ValueError, match="multiplier"):
        verify(problem, changed(answer, multiplier=answer.multiplier[:2]))


def test_waypoints_out_of_order_and_one_at_the_end():
    answer = spline_glide(np.array([0, 1.0, -0.5, 2]))
    pairs = [(3, lambda t, x, _: x[0] - 2), (2, lambda t, x, _: x[0] + 0.5), (1, lambda t, x, _: x[0] - 1)]
    problem = Problem(lambda t, x, _: [x[1], 0], [0, 0], lambda t, x, _: x[1], 3, forced=[1], waypoints=pairs)
    assert verify(problem, changed(answer, multiplier=answer.multiplier[np.array([1, 0, 3, 2])])).ok


@pytest.mark.parametrize(("side", "is_least"), [(1, True), (-1, False)])
def test_the_near_and_the_far_side_of_a_round_waypoint(side, is_least, either_way):
    """In the plane, out to the circle of radius 1 about (2, 0) and back."""
    reach = 2.0 - side
    circle = [(1, lambda t, x, _: ((x[0] - 2) ** 2 + x[1] ** 2 - 1) / 2)]
    problem = Problem(lambda t, x, _: 0 * x, [0, 0], lambda t, x, _: x, 2, waypoints=circle)
    along = through([0, 1, 2], [0, reach], [reach, -reach])
    state, force = (lambda t, order=order: jnp.stack([along(t, order), 0 * t], -1) for order in (0, 1))
    report = verify(
        problem, Curves(np.arange(3.0), np.array([reach, 0, 2 * reach * side]), reach**2, force, state, force)
    )
    assert report.curvature == approx(1 if is_least else -2, abs=1e-4)
    assert report.ok if is_least else failed(report) == {"curvature"}


def henon(k, x, _):
    return [1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]]


def kicked(first, count=4):
    """With both components forced, G₁ = F₀ settles the whole of a path on which Gₖ = JₖᵀGₖ₊₁."""
    states, costates = [np.array([0.1, 0.1])], [np.array([[-0.28, 0.3], [1, 0]]) @ first]
    for _ in range(count):
        costates.append(np.linalg.solve([[-2.8 * states[-1][0], 0.3], [1, 0]], costates[-1]))
        states.append(henon(0, states[-1], None) + costates[-1])
    return np.array(states), np.array(costates)


def stepped(states, costates, kicks):
    curves = (lambda k, rows=rows: jnp.asarray(rows)[jnp.round(k).astype(int)] for rows in (kicks, states, costates))
    return Curves(np.arange(len(states), dtype=float), -costates[-1], np.sum(kicks**2) / 2, *curves)


def test_a_map(either_way):
    states, costates = kicked(np.array([0.01, 0.003]))
    problem = Problem(henon, states[0], lambda k, x, _: x - states[-1], Steps(4))
    report = verify(problem, stepped(states, costates, costates[1:]))
    assert report.ok
    assert max(report.residuals.values()) < 1e-12
    np.testing.assert_array_equal(report.times, range(4))
    np.testing.assert_allclose(report.effective_forcing, costates[1:], atol=1e-14)
    np.testing.assert_allclose(report.conserved, [costates[0]] * 4, atol=1e-14)
    product = np.linalg.multi_dot([np.array([[-2.8 * x[0], 1], [0.3, 0]]) for x in states[-2::-1]])
    np.testing.assert_allclose(report.lyapunov_exponents, np.sort(np.log(abs(np.linalg.eigvals(product))))[::-1] / 4)

    def driven(kicks):
        path = [states[0]]
        for kick in kicks:
            path.append(henon(0, path[-1], None) + kick)
        return np.array(path)

    assert "dynamics" in failed(verify(problem, stepped(states, costates, costates[:-1])))
    early = costates[1:-1] * 1.2  # The last kick makes up for these.
    last = root(lambda kick: driven([*early, kick])[-1] - states[-1], [0, 0]).x
    kicks = np.array([*early, last])
    report = verify(problem, stepped(driven(kicks), costates, kicks))
    assert {"stationarity", "conservation"} <= failed(report) <= {"stationarity", "conservation", "adjoint"}


def test_a_map_that_forgets():
    """A delay line has a Jacobian with no inverse, and only its last two kicks count."""
    problem = Problem(lambda k, x, _: [x[1], 0], [3, 4], lambda k, x, _: x - np.array([1, 2]), Steps(4), forced=[1])
    states, costates = np.array([[3, 4], [4, 0], [0, 0], [0, 1], [1, 2.0]]), np.array([[0, 0]] * 3 + [[0, 1], [1, 2.0]])
    report = verify(problem, stepped(states, costates, costates[1:, 1:]))
    assert report.ok
    assert report.stable
    assert np.isfinite(report.amplification)


@pytest.mark.parametrize("kind", sampled(["held", "basis", "map", "waypoints"], "map", lengthy=["basis"]))
@pytest.mark.slow
def test_under_jit_and_vmap(kind):
    """The first of each batch is the right answer, and the second has the wrong multiplier."""
    places, (states, costates) = np.array([0, 1.0, -0.5, 2]), kicked(np.array([0.01, 0.003]))
    timed = {"duration": FreeTime(2.0), "terminal_cost": lambda t, x, _: t}
    if kind in FORMS:
        waveform, answers = FORMS[kind]
        problem = glide(waveform=waveform, **timed)
        answer = answers(minimize_scalar(lambda duration: answers(duration).effort + duration, (1, 3), tol=1e-10).x)
    elif kind == "map":
        problem = Problem(henon, states[0], lambda k, x, _: x - states[-1], Steps(4))
        answer = stepped(states, costates, costates[1:])
    else:
        problem, answer = stops(places), spline_glide(places)
    check = jax.vmap(lambda factor: verify(problem, changed(answer, multiplier=factor * answer.multiplier)))
    reports = jax.jit(check)(np.array([1, 1.01]))
    assert reports.ok.tolist() == [True, False]
    assert reports.curvature[0] == approx(verify(problem, answer).curvature, rel=1e-3)
