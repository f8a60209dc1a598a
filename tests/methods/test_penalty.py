"""The penalty method. Each structure of problem and each choice of parts compiles for seconds, so tests share them."""

import pickle
import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxres
from jaxres import RESULTS, FreeTime, Penalty, Problem
from jaxres._methods.penalty.replay import replayed
from jaxres._numerics.mesh import gauss
from jaxres._problem.problem import as_model

from ..cases import CASES
from ..helpers import approx, slide_effort

PID = diffrax.PIDController(rtol=1e-9, atol=1e-9)


def planar(matrix, x0, level, duration, *, quartic=0.0, barrier=0.0, energy=1.0):
    """The paper's problems as one family. The target is the energy, or with `energy` 0 the second state."""

    def dynamics(t, x, args):
        matrix, (quartic, barrier, _, _) = args
        return matrix @ x + jnp.array([0, 2 * barrier / x[0] ** 3 - quartic * x[0] ** 3])

    def terminal(t, x, args):
        matrix, (quartic, barrier, energy, level) = args
        potential = -matrix[1, 0] * x[0] ** 2 / 2 + quartic * x[0] ** 4 / 4 + barrier / x[0] ** 2
        return energy * (x[1] ** 2 / 2 + potential) + (1 - energy) * x[1] - level

    args = np.array(matrix, float), np.array([quartic, barrier, energy, level], float)
    return Problem(dynamics, x0, terminal, duration, forced=[1], args=args)


def oscillator(stiffness, duration, level=3.6, **options):
    return planar([[0, 1], [-stiffness, -0.3]], [1, 0.01], level, duration, **options)


PAPER = {
    "harmonic": lambda guess=1.0: oscillator(4, FreeTime(guess)),
    "isotonic": lambda guess=4.0: oscillator(4, FreeTime(guess), barrier=1),
    "linear-pair": lambda: planar([[1.3, 0.2], [0.2, 1.3]], [1, 4], 1.5, FreeTime(1.0), energy=0),
    "duffing": lambda: oscillator(1, FreeTime(3.0, min=3.0, max=3.0), quartic=0.5),
}


def solved(problem, method=None, **options):
    solution = jaxres.solve(problem, method or Penalty(), **options)
    assert solution.method == "Penalty"
    return solution


def assert_right(name, problem):
    solution, case = solved(problem), CASES[name]
    assert solution.effort == approx(case.effort, rel=1e-6)
    assert solution.duration == approx(case.tau or case.duration, rel=1e-5)
    assert jaxres.verify(problem, solution).ok


@pytest.mark.parametrize("name", ["harmonic", "linear-pair", "duffing"])
def test_the_papers_problems(name):
    assert_right(name, PAPER[name]())


@pytest.mark.exhaustive
@pytest.mark.parametrize("guess", [4.0, 3.2, 4.6, 4.8, 6.2, 6.4])
def test_the_isotonic_oscillator_from_each_shelf(guess):
    assert_right("isotonic", PAPER["isotonic"](guess))


def test_unforced_arrival_costs_nothing():
    solution = solved(oscillator(4, FreeTime(1.0), level=1.0))
    assert solution.effort == 0
    assert solution.duration == approx(jaxres.analytic.harmonic(energy=1.0).duration, rel=1e-7)


@pytest.mark.exhaustive
def test_another_optimiser():
    solution = solved(PAPER["duffing"](), Penalty(optimiser=optax.adam(1e-2)))
    assert solution.effort == approx(CASES["duffing"].effort, rel=1e-6)


@pytest.mark.exhaustive
def test_an_optimiser_that_climbs_is_stopped_and_nothing_takes_over(capsys):
    solution = solved(PAPER["duffing"](), Penalty(optimiser=optax.scale(1e-3)), throw=False, verbose=True)
    assert solution.result == RESULTS.stalled
    assert solution.effort < 1e-3  # As at the start.
    assert "rejected: the optimiser" in capsys.readouterr().out


def test_the_log_and_a_pickle(capsys):
    solution = solved(PAPER["duffing"](), verbose=True)
    steps, costs = zip(*re.findall(r"step +(\d+)  cost (\S+) .* ρ", capsys.readouterr().out), strict=True)
    assert (int(steps[-1]), float(costs[-1])) == approx((solution.stats["steps"], solution.effort), rel=1e-7)
    copy = pickle.loads(pickle.dumps(solution))
    assert jax.tree.structure(copy._path) == jax.tree.structure(solution._path)
    np.testing.assert_array_equal(copy.state(1.0), solution.state(1.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimiser": "adam"}, "`optimiser` must be an optax"),
        ({"solver": diffrax.Tsit5}, "`solver` must be a diffrax"),
        ({"stepsize_controller": 1e-6}, "`stepsize_controller` must be a diffrax"),
        ({"stepsize_controller": diffrax.StepTo(ts=[0.0, 1.0])}, "`StepTo`.*`segments`"),
        ({"adjoint": "backsolve"}, "`adjoint` must be a diffrax"),
        ({"adjoint": diffrax.ImplicitAdjoint()}, "`ImplicitAdjoint`"),
    ],
)
def test_bad_parts_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Penalty(**options)


@pytest.mark.parametrize("method", [Penalty(), jaxres.Direct(), jaxres.Indirect()], ids=lambda m: type(m).__name__)
@pytest.mark.parametrize("extra", [{"terminal_inequality": lambda t, x, _: x - 2}, {"max_effort": 1.0}])
def test_what_only_collocation_takes_is_refused(method, extra):
    with pytest.raises(ValueError, match=f"`{type(method).__name__}` .*Collocation"):
        jaxres.solve(Problem(lambda t, x, _: -x, 0, lambda t, x, _: x - 1, 1, **extra), method)


def test_parts_are_compared_by_value():
    def stepping_to(time):
        return Penalty(stepsize_controller=diffrax.ClipStepSizeController(PID, step_ts=np.array([time])))._solver

    assert len({stepping_to(0.5), stepping_to(0.5), stepping_to(0.6)}) == 2


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "parts",
    [
        {"adjoint": diffrax.ForwardMode()},
        {"solver": diffrax.Tsit5(), "stepsize_controller": PID, "adjoint": diffrax.BacksolveAdjoint()},
    ],
    ids=["forward", "backsolve"],
)
def test_gradients_by_other_adjoints(parts):
    """For ẋ = −x + F, the derivative of x(2) by F(t) is exp(t − 2)."""
    model, times = as_model(Problem(lambda t, x, _: -x, 1, lambda t, x, _: x, 2)), np.linspace(0, 2, 17)
    integrator, (nodes, weights) = Penalty(**parts)._solver.integrator, gauss(5)
    found = jax.jit(jax.grad(lambda force: integrator.states(model, times, force)[-1, 0]))(np.ones((16, 5, 1)))
    np.testing.assert_allclose(found[..., 0], weights / 8 * np.exp(times[:-1, None] + nodes / 8 - 2), rtol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_adaptive_steps_on_a_model_with_only_a_first_derivative():
    """The second state turns by ten radians in each segment, which no single step can follow."""

    @jax.custom_vjp
    def decay(x):
        return -x

    decay.defvjp(lambda x: (-x, None), lambda _, cotangent: (-cotangent,))
    problem = Problem(
        lambda t, x, _: [decay(x[0]), 20 * x[2], -20 * x[1]], [0, 0, 1], lambda t, x, _: x[0] - 1, 8, forced=[0]
    )
    solution = solved(problem, Penalty(stepsize_controller=PID))
    assert solution.effort == approx(1 / (1 - np.exp(-16)), rel=1e-6)
    assert solution.state(8)[1] == approx(np.sin(160), abs=1e-6)
    assert solution.stats["segments"] == 16


@pytest.mark.exhaustive
def test_a_gradient_through_adaptive_steps():
    """To bring ẋ = −ax + F from 0 to 1 by t = 2, F = 2a exp(a(t − 2)) / (1 − exp(−4a))."""
    method = Penalty(solver=diffrax.Tsit5(), stepsize_controller=PID)

    def found(rate):
        solution = solved(Problem(lambda t, x, a: -a * x, 0, lambda t, x, _: x - 1, 2, args=rate), method)
        assert solution.stats["segments"] == 64
        return solution.forcing(1.0)[0] + solution.state(0.5)[0]

    def exact(a):
        return 2 * a * jnp.exp(-a) / (1 - jnp.exp(-4 * a)) + jnp.sinh(a / 2) / jnp.sinh(2 * a)

    assert jax.grad(found)(0.7) == approx(jax.grad(exact)(0.7), rel=1e-4)


@pytest.mark.exhaustive
def test_a_replay_spans_many_steps_and_has_no_derivative_if_it_strays():
    """A rotation by 30 radians takes hundreds of steps of `Tsit5`, and one by 300 too many to replay."""
    integrator = Penalty(
        solver=diffrax.Tsit5(), stepsize_controller=diffrax.PIDController(1e-8, 1e-8)
    )._solver.integrator

    def end(angle):
        field = as_model(Problem(lambda t, x, a: [a * x[1], -a * x[0]], [0, 1], lambda t, x, _: x, 1, args=angle)).field
        segment = field, 0.0, 1.0, jnp.zeros((3, 2)), jnp.array([0.0, 1.0])
        return replayed(integrator.solver, integrator.record(*jax.lax.stop_gradient(segment)), *segment)[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(end)))(np.array([30.0, 300.0]))
    np.testing.assert_allclose(values, np.sin([30, 300]), atol=1e-5)
    np.testing.assert_allclose(slopes, [np.cos(30), np.nan], atol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("price", "cost"), [(1.0, 0), (-1.0, -1 / 16)])
def test_rest_is_kept_if_it_is_the_minimum_and_left_if_not(price, cost):
    """With ẋ = F and a time of 1, the cost is (½ + price)x² + x⁴ at the end."""
    problem = Problem(lambda t, x, _: 0 * x, 0, None, 1, args=price, terminal_cost=lambda t, x, a: a * x**2 + x**4)
    assert solved(problem).cost == approx(cost, rel=1e-6, abs=0)


def priced_slide(bound):
    """The cost is the distance to go, which any path that arrives pays in full."""
    return Problem(
        lambda t, x, _: [x[1], 0],
        [-1, 0],
        lambda t, x, _: x,
        1.0,
        forced=[1],
        bounds=(-bound, bound),
        running_cost=lambda t, x, F, _: 3 * x[1],
    )


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_bounds_and_costs_under_jit_vmap_and_grad():
    def cost(bound):
        solution = solved(priced_slide(bound), throw=False)
        return solution.cost, (solution.result, solution.forcing(0.0)[0])

    bounds = jnp.array([4.5, 5.0, 3.0])
    (costs, (results, forces)), slopes = jax.jit(jax.vmap(jax.value_and_grad(cost, has_aux=True)))(bounds)
    np.testing.assert_allclose(costs[:2], slide_effort(bounds[:2]) + 3, rtol=1e-6)
    np.testing.assert_allclose(slopes[:2], jax.vmap(jax.grad(slide_effort))(bounds[:2]), rtol=1e-4)
    np.testing.assert_allclose(forces, bounds)
    assert (results == RESULTS.out_of_reach).tolist() == [False, False, True]
    assert np.isnan(slopes[2])


@pytest.mark.exhaustive
@pytest.mark.lengthy
def test_a_sweep_and_the_identity_of_its_store(tmp_path):
    def swept(method):
        grid = {"omega": np.linspace(1, 1.2, 14)}
        return jaxres.sweep(jaxres.systems.duffing, grid, method=method, store=tmp_path / "s.zarr", progress=False)

    found = swept(Penalty())
    assert found.success.all()
    assert found.effort[0] == approx(CASES["duffing"].effort, rel=1e-6)
    assert (np.diff(found.effort) < 0).all()
    with pytest.raises(ValueError, match="another method"):
        swept(Penalty(stepsize_controller=PID))
