"""The model of a problem with free values, tied ends, a budget or a weight on the effort, against values by hand."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from jaxres import Free, Problem
from jaxres._numerics.driver import running
from jaxres._problem.problem import as_model


def still(t, x, args):
    return 0 * x


def to_one(t, x, args):
    return x - 1


def everything(weight=2.0, guess=0.5, low=0.1):
    return Problem(
        lambda t, x, a: [x[1], -a["k"] * x[0]],
        [Free(guess), 3.0],
        lambda t, x, a: x[0] - a["goal"],
        2.0,
        forced=[1],
        args={"k": Free(4.0, min=low), "goal": 1.0},
        boundary=lambda t, start, end, a: end - start,
        running_cost=lambda t, x, F, a: a["k"] * x[1],
        terminal_cost=lambda t, x, a: a["k"] ** 2,
        path_inequality=lambda t, x, F, a: [x[0] - 9, F[0] - 8, x[1] - 7],
        terminal_inequality=lambda t, x, a: -x[1],
        effort_weight=weight,
        max_effort=10.0,
    )


def test_the_states_and_rows_that_a_model_adds():
    model = as_model(everything())
    x = np.array([1.5, 2.5, 0.25, 6.0, 3.0, 0.125])  # The state, x0[0], k, the effort and the running cost.
    assert model.size == 2
    assert model.counts == (3, 8, 1)
    np.testing.assert_array_equal(model.x0, [0.5, 3, 0.5, 4, 0, 0])
    np.testing.assert_array_equal(model.choices.limits, [[-np.inf, 0.1], [np.inf, np.inf]])
    np.testing.assert_array_equal(model.choices.placement.T, [[1, 0, 1, 0, 0, 0], [0, 0, 0, 1, 0, 0]])
    with running(host=True):
        np.testing.assert_array_equal(model.starting(x[2:4]), [0.25, 3, 0.25, 6, 0, 0])
        np.testing.assert_array_equal(model.extended(x[None, :2], 0), [[1.5, 2.5, 0.5, 4, 0, 0]])
        np.testing.assert_array_equal(model.extended(x[:2], -1), [1.5, 2.5, 0, 0, 0, -1])
        assert model.is_valid()
    np.testing.assert_allclose(jax.jit(model.field.__call__)(0.0, x, np.array([2.0])), [2.5, -7, 0, 0, 2, 7.5])
    rows = [0.5, 1.25, -0.5, -2.5, -7.5, -1, -4.5, -7, -8.75, -1, -1, 18.125]
    np.testing.assert_allclose(jax.jit(model.terminal.__call__)(2.0, x), rows)


def test_weight_guess_and_limits_may_be_traced():
    def parts(weight, guess, low):
        model = as_model(everything(weight, guess, low))
        return model.weight, model.unit, model.x0[:4], model.is_valid()

    weight, unit, x0, valid = jax.jit(jax.vmap(parts))(*np.array([[0.0, 3, -1], [1, 2, 3], [0, 5, 0]]))
    np.testing.assert_array_equal([weight[:2], unit[:2]], [[0, 1], [1, 3]])
    np.testing.assert_array_equal(x0[:2], [[1, 3, 1, 4], [2, 3, 2, 5]])
    np.testing.assert_array_equal(valid, [True, True, False])
    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda weight: parts(weight, 1.0, 0.0)[:2])))(np.array([0.0, 3.0]))
    np.testing.assert_array_equal(slopes, [[1, 0], [0, 1]])


def test_free_parts_of_a_structured_complex_state():
    problem = Problem(
        lambda t, x, a: {"psi": a[0] * x["psi"], "q": a[1] * x["q"]},
        {"psi": [1.0, Free(2 + 3j, min=-5)], "q": Free(np.array([4.0, 5.0]), max=[6, 4.5])},
        None,
        1.0,
        args=[Free(1j), 2.0],
        boundary=lambda t, start, end, a: end["psi"][1] - start["psi"][1],
    )
    model = pickle.loads(pickle.dumps(as_model(problem)))
    names = "x0.psi[1].real", "x0.psi[1].imag", "x0.q[0]", "x0.q[1]", "args[0].real", "args[0].imag"
    assert model.choices.layout.names == names
    np.testing.assert_array_equal(model.x0, [1, 0, 2, 3, 4, 4.5, 2, 3, 4, 4.5, 0, 1])
    np.testing.assert_array_equal(model.choices.limits[0, :3], [-5, -5, -np.inf])
    x = np.arange(12.0)
    rates = jax.jit(model.field.__call__)(0.0, x, np.zeros(6))
    np.testing.assert_allclose(rates[:6], [*((10 + 11j) * np.array([1j, 2 + 3j])).view(float), 8, 10])
    np.testing.assert_allclose(jax.jit(model.terminal.__call__)(1.0, x), [-4, -4])


def test_a_weight_scales_the_cost_and_the_multipliers():
    """ẋ = F to 1 in unit time: F = 1, so G = w and λ = −w."""
    solution = jaxres.solve(Problem(still, [0.0], to_one, 1.0, effort_weight=3.0, args={"n": 2, "name": "a", "c": 0.5}))
    found = solution.effort, solution.cost, solution.multiplier[0], solution.effective_forcing(0.3)[0]
    np.testing.assert_allclose(found, [0.5, 1.5, -3, 3], rtol=1e-6)
    assert solution.args == pickle.loads(pickle.dumps(solution)).args == {"n": 2, "name": "a", "c": 0.5}


@pytest.mark.parametrize(
    ("inequality", "unforced"),
    [
        (lambda x, F: [x[0], F[0], x[1] * F[1]], [1, 0, 0]),
        (lambda x, F: -x[0] - jnp.minimum(F[0], 0) ** 2, [0]),
        (lambda x, F: jnp.abs(jnp.concatenate([x, F])[::-1][1:]) ** 1.5 - 9, [0, 1, 1]),
        (lambda x, F: jnp.zeros(3).at[1].set(F[0]).at[2].add(x[0]) - 9, [1, 0, 1]),
        (lambda x, F: jnp.where(x[0] > 0, jnp.stack([x, F]), 0).sum(axis=1), [1, 0]),
        (lambda x, F: jnp.stack([F, x]) @ x, [0, 1]),
        (lambda x, F: jnp.sort(jnp.append(x, F[0])), [0, 0, 0]),
    ],
)
def test_which_limits_read_the_forcing(inequality, unforced):
    def limits(x0):
        problem = Problem(still, x0, None, 1.0, path_inequality=lambda t, x, F, a: inequality(x, F))
        np.testing.assert_array_equal(as_model(problem).field.state_limits, np.array(unforced, bool))

    jax.eval_shape(limits, np.zeros(2))


def test_with_no_weight_the_best_forcing_is_on_a_bound():
    options = {"bounds": (-2, 3), "effort_weight": 0, "terminal_cost": lambda t, x, a: t}
    for dynamics, how in (still, {}), (lambda t, x, F, a: F, {"inputs": 2}):
        model = as_model(Problem(dynamics, [0.0, 0.0], to_one, 1.0, **options, **how))
        force = jax.jit(model.optimal_force)(0.0, np.zeros(2), np.array([1e-3, -1e-3]))
        np.testing.assert_allclose(force, [3, -2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [0.0, None]}, r"`x0`.*`jaxres.Free\(guess\)`"),
        ({"x0": None}, r"`x0`.*`jaxres.Free\(guess\)`"),
        ({"duration": Free(1.0)}, "`duration`.*FreeTime"),
        ({"effort_weight": -1}, "`effort_weight` must be"),
        ({"effort_weight": 0}, "nothing to minimise"),
        ({"max_effort": 0}, "`max_effort` must be positive"),
        ({"boundary": to_one}, r"`boundary\(t, start, end, args\)`"),
        ({"boundary": lambda t, start, end, a: start[2]}, r"`boundary` reads start\[2\]"),
        ({"x0": [Free(2.0), 2.0], "path_inequality": lambda t, x, F, a: x - 1}, r"entries \[1\] are positive"),
    ],
)
def test_bad_statements(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Problem(**{"dynamics": still, "x0": [0.0, 0.0], "terminal": to_one, "duration": 1.0} | options)


def test_bad_unknowns():
    with pytest.raises(ValueError, match="`min` <= `max`"):
        Free(1.0, min=2, max=1)
    with pytest.raises(ValueError, match="`max` of `Free`"):
        Free([1.0, 2.0], max=[1, 2, 3])
    with pytest.raises(ValueError, match="`guess` must be finite"):
        Free(np.nan)


def test_descent_names_the_method_that_can():
    with pytest.raises(ValueError, match=r"`Direct`.*`Free` or `boundary`.*jaxres.Collocation\(\)"):
        as_model(everything()).check_for_descent("Direct")


@pytest.mark.parametrize("matrix", [[1, 2 + 5j], lambda t, x, a: [1, x["psi"]]])
def test_an_imaginary_input_for_a_real_leaf_is_refused(matrix):
    with pytest.raises(ValueError, match=r"`input_matrix`.*row of `q`"):
        Problem(lambda t, x, a: x, {"psi": 1j, "q": 1.0}, lambda t, x, a: x["q"], 1.0, input_matrix=matrix)


@pytest.mark.parametrize("width", [1e-3, 1e-6])
def test_a_pulse_that_the_precision_cannot_resolve(width):
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="`jump_ts`.*float32") as caught:
        Problem(still, [0.0], to_one, 10.0, t0=2025, jump_ts=[2030, 2030 + width])
    assert caught[0].filename == __file__
