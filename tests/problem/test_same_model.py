"""Compiled code, copies, pickles and workers all run the model as it was when its `Problem` was built."""

import copy
import dataclasses
import gc
import pickle
import sys
import weakref
from functools import partial

import cloudpickle
import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from distributed import Client, LocalCluster
from jax.custom_derivatives import SymbolicZero

import jaxres
from jaxres import Problem
from jaxres._numerics import compile
from jaxres._numerics.driver import kernel
from jaxres._problem.graph import capture
from jaxres._problem.problem import as_model

from ..helpers import approx, run_python, sampled

RATE, GAIN = 1.0, np.ones(1)


def to_one(t, x, args):
    return x[0] - 1


def traced(function, x0=(0.3, -0.7), args=None):
    return as_model(Problem(function, x0, to_one, 1.0, args=args)).field.dynamics


def with_jvp(slope):
    function = jax.custom_jvp(jnp.sin)
    function.defjvp(lambda x, dx: (function(*x), slope() * jnp.cos(*x) * dx[0]))
    return function


def with_vjp(slope):
    function = jax.custom_vjp(lambda x: jnp.sin(x))
    function.defvjp(lambda x: (function(x), x), lambda x, bar: (slope() * jnp.cos(x) * bar,))
    return function


def with_vmap(slope):
    function = jax.custom_batching.custom_vmap(lambda x: slope() * jnp.sin(x))
    function.def_vmap(lambda size, batched, x: (slope() * jnp.sin(x), True))
    return function


def in_a_loop(slope):
    return lambda x: jax.lax.fori_loop(0, 1, lambda i, y: jax.jit(with_jvp(slope))(y), x)


@pytest.mark.parametrize("make", [with_jvp, with_vjp, with_vmap, in_a_loop])
@pytest.mark.parametrize("kind", [float, np.array, lambda value: np.full(2, value)])
def test_custom_rules_are_part_of_the_model(make, kind):
    def build():
        function = make(lambda: slope)
        return traced(lambda t, x, _: function(x))

    slope = kind(2.0)
    first, twin = build(), build()
    slope = kind(3.0)
    second = build()
    slope *= 5
    assert first.program == twin.program
    x = jnp.array([[0.3, -0.7]])
    gradient = jax.jit(lambda f: jax.grad(lambda x: jax.vmap(f, (None, 0))(0.0, x).sum())(x))
    for function, expected in (first, 2), (second, 3), (pickle.loads(pickle.dumps(first)), 2):
        np.testing.assert_allclose(gradient(function), expected * np.cos(x), rtol=1e-14)


def power_with_jvp():
    function = jax.custom_jvp(lambda x, y: x**y)

    @partial(function.defjvp, symbolic_zeros=True)
    def _(primals, tangents):
        (x, y), (dx, dy) = primals, tangents
        change = 0 * x if isinstance(dx, SymbolicZero) else y * x ** (y - 1) * dx
        return function(x, y), change if isinstance(dy, SymbolicZero) else change + jnp.log(x) * x**y * dy

    return function


def power_with_vjp():
    """It also gives a root, which is not used, and is NaN."""
    function = jax.custom_vjp(lambda x, y: (x**y, jnp.sqrt(x)))

    def backward(inputs, cotangents):
        (x, y), (power, root) = inputs, cotangents
        return y * x ** (y - 1) * power + (0 if isinstance(root, SymbolicZero) else root / (2 * jnp.sqrt(x))), None

    function.defvjp(lambda x, y: (function(x.value, y.value), (x.value, y.value)), backward, symbolic_zeros=True)
    return lambda x, y: function(x, y)[0]


@pytest.mark.parametrize("make", [power_with_jvp, power_with_vjp])
def test_a_term_that_a_rule_skips_stays_out(make):
    power = make()
    function = traced(lambda t, x, n: power(x[0], n)[None], [-0.5], args=3.0)
    for duplicate in function, pickle.loads(pickle.dumps(function)):
        slope = jax.grad(lambda x, f=duplicate: f(0.0, x[None])[0])
        x = jnp.array(-0.5)
        assert (slope(x), jax.grad(slope)(x)) == approx((0.75, -3))


def test_a_term_that_a_rule_may_skip_is_there_when_needed():
    function = traced(lambda t, x, n: power_with_jvp()(x[0], n)[None], [2.0], args=3.0)
    assert jax.grad(lambda f: f(0.0, jnp.full(1, 2.0))[0])(function).arguments[0] == approx(8 * np.log(2))


@pytest.mark.exhaustive
def test_a_solve_with_a_rule_that_skips_a_term():
    def effort(power, k):
        return jaxres.solve(Problem(lambda t, x, k: -k * power(x[0], 3.0), -1, to_one, 1.0, args=k)).effort

    found, slope = jax.value_and_grad(effort, 1)(power_with_jvp(), 1.0)
    low, middle, high = (effort(lambda x, _: x**3, k) for k in (0.99, 1.0, 1.01))
    assert found == approx(middle, rel=1e-6)
    assert slope == approx((high - low) / 0.02, rel=1e-3)


def test_only_the_kernels_of_models_dropped_long_ago_are_forgotten(monkeypatch, compilations):
    monkeypatch.setattr(compile, "DROPPED", 2)
    monkeypatch.setattr(compile, "_shelves", {})  # What other tests have compiled stays.
    rate = kernel(lambda model: model.field.dynamics(0.0, model.x0))

    def build(k):
        return Problem(lambda t, x, _: k * x, 1, to_one, 1.0)

    live, programs, constants = build(0.125), [], np.linspace(1.125, 1.875, 6).tolist()
    rate(as_model(live))
    for k in constants:
        problem = build(k)
        assert rate(as_model(problem)) == k
        programs.append(weakref.ref(as_model(problem).field.dynamics.program))
    del problem
    gc.collect()
    assert [program() is not None for program in programs] == [False] * 3 + [True] * 3
    recent = build(constants[-2])
    compilations.clear()
    assert [rate(as_model(problem)).item() for problem in (live, recent)] == [0.125, constants[-2]]
    assert not compilations


@pytest.mark.exhaustive
def test_solves_of_dropped_models_leave_nothing_behind():
    run_python(
        """
        import gc, jax.extend, jaxres
        from jaxres._numerics import compile
        from jaxres._problem.program import Program

        compile.DROPPED, counts = 1, []
        for k in 1.0, 1.1, 1.2, 1.3, 1.4:
            jaxres.solve(jaxres.Problem(lambda t, x, _: -k * x**3, 0, lambda t, x, _: x - k, 1))
            gc.collect()
            programs = sum(type(thing) is Program for thing in gc.get_objects())
            counts.append((programs, len(jax.extend.backend.get_backend().live_executables())))
        assert counts[2] == counts[4], counts
        """
    )


def on_the_host(x):
    call = jax.custom_batching.sequential_vmap(lambda x: jax.pure_callback(np.sin, jax.typeof(x), x))
    function = jax.custom_jvp(call)
    function.defjvp(lambda x, dx: (function(*x), function(x[0] + np.pi / 2) * dx[0]))
    return function(x)


def inner_ode(x):
    term, adjoint = diffrax.ODETerm(lambda t, y, _: -(y**2)), diffrax.ForwardMode()
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, x, adjoint=adjoint, throw=False).ys[0]


MATRIX, KEY = np.array([[2.0, 1], [0, 3]]), jax.random.key(0)
PROGRAMS = {
    "rules of jax": lambda x: jax.nn.softplus(x) * jax.nn.relu(x) + jnp.sinc(x - 0.3),
    "branches": lambda x: jax.lax.cond(x[0] > 0, lambda: x**3, lambda: jnp.ones(2)),
    "scan": lambda x: jax.lax.scan(lambda c, row: (jnp.sin(c * row @ x), c), 1.0, MATRIX)[1],
    "checkpoint": jax.checkpoint(jax.jit(lambda x: jnp.sin(MATRIX @ x))),
    "linear solve": lambda x: jnp.linalg.solve(MATRIX + jnp.outer(x, x), x),
    "indices": lambda x: x.at[np.array([1])].add(jnp.interp(x[0], MATRIX[1], MATRIX[0]) * jnp.sort(x)[0]),
    "random": lambda x: jax.checkpoint(jax.jit(lambda x: x**2 * jax.random.normal(KEY, (2,))))(x),
    "powers": lambda x: (2 + x) ** x[0],
    "callback": on_the_host,
    "diffrax": inner_ode,
    "lineax": lambda x: (
        lineax.linear_solve(
            lineax.FunctionLinearOperator(lambda v: MATRIX @ v + x * v, jax.eval_shape(lambda: x)), x
        ).value
    ),
}


@pytest.mark.parametrize("name", sampled(PROGRAMS, "rules of jax", "scan", "random", "callback", "lineax"))
def test_a_pickled_program_equals_plain_evaluation(name):
    def orders(f):
        return jax.jit(jax.vmap(lambda x: (f(x), jax.jacfwd(jax.jacfwd(f))(x))))(jnp.array([[0.3, -0.7]]))

    function = pickle.loads(cloudpickle.dumps(traced(lambda t, x, _: PROGRAMS[name](x))))
    for found, expected in zip(orders(lambda x: function(0.0, x)), orders(PROGRAMS[name]), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


def test_a_rule_that_closes_over_args_says_so():
    with pytest.raises(NotImplementedError, match="pass that to the function as an argument"):
        jaxres.solve(Problem(lambda t, x, k: with_jvp(lambda: k)(x), 0, to_one, 1, args=2.0))


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, lambda f: jax.checkpoint(jax.jit(f))])
def test_arrays_are_copied(shape, wrap):
    rate = np.full(shape, 1.25)
    function = traced(lambda t, x, _: wrap(lambda x: x * rate)(x))
    rate[...] = 7
    np.testing.assert_array_equal(function(0.0, jnp.ones(2)), [1.25, 1.25])


def decay(t, x, k):
    return -RATE * GAIN * k * x


def family(k):
    return Problem(decay, 0, to_one, 1.0, args=k)


def exact(rate):
    return rate / (1 - jnp.exp(-2 * rate))


@pytest.fixture(params=["RATE", "GAIN"])
def double(request, monkeypatch):
    """Doubles a global that `decay` reads: a number, or an array."""
    return lambda: monkeypatch.setattr(sys.modules[__name__], request.param, 2 * globals()[request.param])


def rate_of(problem):
    return -as_model(problem).field.dynamics(0.0, jnp.ones(1))[0]


@pytest.mark.parametrize("k", [3.0, 3])
def test_copies_keep_the_model(double, k):
    jitted, old = jax.jit(rate_of), family(k)
    assert jitted(old) == 3
    double()
    assert jitted(family(k)) == 6
    for duplicate in copy.copy, copy.deepcopy, jax.jit(lambda p: p), lambda p: pickle.loads(pickle.dumps(p)):
        assert rate_of(duplicate(old)) == jitted(duplicate(old)) == 3
    assert rate_of(eqx.tree_at(lambda p: (p.args, p.x0), old, (5.0, np.ones(1)))) == 5
    assert rate_of(eqx.tree_at(lambda p: p.dynamics, old, lambda t, x, k: -7 * x)) == 7
    assert rate_of(dataclasses.replace(old, args=1.0)) == 2  # This builds a problem.
    with pytest.raises(ValueError, match=r"`dynamics`.*has changed.*Build a new"):
        rate_of(eqx.tree_at(lambda p: p.args, old, np.ones(1)))


def test_a_new_structure_or_precision_is_traced_again():
    problem = family(3.0)
    assert rate_of(eqx.tree_at(lambda p: p.args, problem, np.full(1, 4.0))) == 4
    with jax.enable_x64(False):
        assert rate_of(problem).dtype == np.float32


def test_batches_and_gradients_of_problems(double):
    problems = [family(1.0), family(2)]
    closing = jax.vmap(lambda k: Problem(lambda t, x, _: -k * x, 0, to_one, 1.0))(jnp.array([3.0, 4.0]))
    double()
    np.testing.assert_array_equal(jax.vmap(rate_of)(jax.tree.map(lambda *a: jnp.stack(a), *problems)), [1, 2])
    np.testing.assert_array_equal(jax.vmap(rate_of)(closing), [3, 4])
    assert jax.grad(rate_of)(problems[0]).args == 1


class Decay(eqx.Module):
    rate: np.ndarray
    terms: int = 1
    power: float = 1.0

    def __call__(self, t, x, args):
        return -sum(RATE * GAIN * self.rate * x**self.power for _ in range(self.terms))


def test_a_module_as_dynamics(double):
    rate = np.array(3.0)
    problem = Problem(Decay(rate), 0, to_one, 1.0)
    double()
    rate[...] = 0
    assert rate_of(pickle.loads(pickle.dumps(problem))) == rate_of(copy.deepcopy(problem)) == 3
    assert rate_of(eqx.tree_at(lambda p: p.dynamics.rate, problem, 4.0)) == 4
    assert eqx.filter_grad(rate_of)(problem).dynamics.rate == 1
    assert rate_of(eqx.tree_at(lambda p: p.dynamics.terms, problem, 2)) == 12  # Another function, traced now.


def test_a_pickled_solution_keeps_its_model(double):
    solution = jaxres.solve(family(1.0))
    double()
    for duplicate in pickle.loads(pickle.dumps(solution)), copy.deepcopy(solution):
        assert duplicate.state(0.4)[0] == approx(np.sinh(0.4) / np.sinh(1), rel=1e-5)
        assert duplicate.continued_forcing(2.0)[0] == approx(np.exp(2) / np.sinh(1), rel=1e-5)


def host_rate():
    return RATE * GAIN


def calling_back(k):
    return Problem(lambda t, x, k: -k * x * jax.pure_callback(host_rate, jax.typeof(x)), 0, to_one, 1.0, args=k)


@pytest.mark.parametrize("double", sampled(["RATE", "GAIN"], "GAIN"), indirect=True)
@pytest.mark.slow
def test_workers_run_the_callers_model(double):
    double()
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard": False}) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        curve = jaxres.resonance_curve(family, {"k": [1.0]}, family(1.0), client=client)
        with pytest.raises(ValueError, match=r"calls back into Python.*worker"):
            jaxres.sweep(calling_back, {"k": [1.0]}, client=client)
    assert curve.model_effort.item() == approx(exact(2.0), rel=1e-5)
    assert curve.time.item() == approx(1, rel=1e-5)


def test_new_values_and_fresh_lambdas_compile_nothing(compilations):
    def effort(k, n, array):
        dynamics = lambda t, x, a: -a[0] * jax.jit(lambda x: array * x)(x) + 0 * jax.nn.relu(x) ** a[1]  # noqa: E731
        return jaxres.solve(Problem(dynamics, 0, to_one, 1.0, args=(k, n))).effort

    effort(1, 2, np.ones(1))
    compilations.clear()
    found = effort(2, 3, np.full(1, 0.5)), effort(0.5, 2, np.full(1, 3.0))
    assert not compilations
    assert found == approx((exact(1.0), exact(1.5)), rel=1e-5)


@pytest.mark.parametrize("n", [1, 2, 3, np.int64(2)])
@pytest.mark.parametrize("x", [-0.5, 0.0])
def test_whole_powers_have_every_derivative(n, x):
    function = traced(lambda t, x, a: a[0] * x ** (a[1] + 0), [0.0], args=(2.0, n))
    still = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype if a.dtype.kind == "f" else jax.dtypes.float0), function)

    def found(x):  # As in the derivative of a solve, every leaf has a tangent.
        return jax.jvp(lambda f, x: f(0.0, x[None])[0], (function, x), (still, 1.0))[1]

    expected = jax.grad(lambda x: 2 * x ** int(n))
    for _ in range(3):
        assert found(jnp.array(x, float)) == expected(x)
        found, expected = jax.grad(found), jax.grad(expected)


@pytest.mark.exhaustive
def test_an_integer_may_be_an_exponent_and_later_vary():
    def problem(k, n, x0=-1.0):
        return Problem(lambda t, x, a: -a[0] * x ** a[1], x0, to_one, 1.0, args=(k, n))

    def effort(k):
        return jaxres.solve(problem(k, 3)).effort

    assert jax.jacfwd(effort)(1.0) == approx((effort(1.01) - effort(0.99)) / 0.02, rel=1e-3)

    def rate(n):
        return as_model(eqx.tree_at(lambda p: p.args[1], problem(1.0, 3), n)).field.dynamics(0.0, jnp.full(1, 2.0))[0]

    assert jax.grad(rate)(3.0) == approx(-8 * np.log(2))
    np.testing.assert_allclose(jax.vmap(rate)(jnp.arange(3)), [-1, -2, -4])


def test_a_model_with_only_a_reverse_rule_is_solved_by_descent():
    force = jax.custom_vjp(lambda q: q + q**3 / 2)
    force.defvjp(lambda q: (force(q), q), lambda q, pull: (pull * (1 + 1.5 * q**2),))

    def spring(force):
        return jaxres.Problem(lambda t, x, _: [x[1], -force(x[0])], [0, 0], lambda t, x, _: x[0] - 1, 3, forced=[1])

    assert jaxres.solve(spring(force)).effort == approx(jaxres.solve(spring(lambda q: q + q**3 / 2)).effort, rel=1e-6)
    with pytest.raises(TypeError, match="second derivatives"):
        jaxres.solve(spring(force), jaxres.Collocation())


@pytest.mark.exhaustive
def test_a_model_that_holds_a_solve_of_its_own_pickles():
    def dynamics(t, x, _):
        """Two Euler steps of a linear decay leave a quarter."""
        return -diffrax.diffeqsolve(diffrax.ODETerm(lambda t, y, _: -y), diffrax.Euler(), 0, 1, 0.5, x, max_steps=4).ys[
            0
        ]

    problem = pickle.loads(cloudpickle.dumps(jaxres.Problem(dynamics, 0, lambda t, x, _: x - 1, 1)))
    assert jaxres.solve(problem).effort == approx(0.25 / -np.expm1(-0.5), rel=1e-6)


def test_a_graph_is_spelt_as_in_released_stores():
    graph, _ = capture(lambda x: x, [jax.ShapeDtypeStruct((2,), np.float64)])
    assert repr(graph.inputs) == "(((2,), dtype('float64')),)"
