"""Rounding off kinks: any program goes through, and is unchanged outside the bands. A jump is no false success."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

import jaxres
from jaxres import RESULTS, Problem
from jaxres._numerics.driver import running
from jaxres._problem.problem import as_model
from jaxres._problem.smoothing import Smoothed, gaps
from jaxres._problem.structure import may_jump
from jaxres._solve.jumps import crosses_jump

from ..helpers import approx, sampled

KNOTS = np.linspace(-2, 2, 9)
PROGRAMS = {
    "where": lambda t, x: jnp.where((x > 0) & ~(x[0] > 1) | (t > 0.7), x**2, -x),
    "activations": lambda t, x: jax.nn.relu(x) + jax.nn.softplus(x) + jax.nn.elu(x) + jax.nn.hard_tanh(x),
    "a branch that is not finite": lambda t, x: jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)) * x, 0),
    "table": lambda t, x: jnp.interp(x, KNOTS, np.sin(KNOTS)),
    "order": lambda t, x: jnp.sort(x) * x.max() + x[jnp.argmax(x)] + jax.nn.softmax(x),
    "complex": lambda t, x: x * jnp.abs(x[0] + 1j * x[1]) + jnp.abs(x),
    "integers": lambda t, x: jnp.maximum(jnp.floor(x).astype(int), 0) + jnp.mod(x, 5.0),
    "control flow": lambda t, x: jax.lax.cond(
        x[0] > 0, jnp.abs, jnp.sin, jax.lax.fori_loop(0, 2, lambda _, y: abs(y), x)
    ),
    "special": lambda t, x: (
        jnp.sinc(x) + jnp.hypot(x, 1) + jnp.arctan2(x, 2) + jnp.logaddexp(x, 0) + jnp.heaviside(x, 0.5)
    ),
}


def problem(name):
    return jaxres.Problem(
        lambda t, x, _: 0.3 * PROGRAMS[name](t, x), [0.4, -0.3], lambda t, x, _: x[0] - 0.8, 1, forced=[0]
    )


@pytest.mark.parametrize("name", sampled(PROGRAMS, "where", "control flow"))
@pytest.mark.slow
def test_a_narrow_band_changes_nothing_outside_it(name):
    function = as_model(problem(name)).field.dynamics
    points = np.random.default_rng(0).uniform(-2, 2, (50, 2))
    smoothed = Smoothed(function, [1e-9 + 0 * gap for gap in gaps(function, 0.5, jnp.asarray(points[0]), None)])
    for transform in (lambda f: f, jax.jacfwd):
        ours, plain = (
            jax.jit(jax.vmap(transform(lambda x, f=f: f(0.5, x, None))))(points) for f in (smoothed, function)
        )
        np.testing.assert_allclose(ours, plain, rtol=1e-12, atol=1e-12)
    assert jaxres.solve(problem(name), jaxres.Direct()).state(1)[0] == approx(0.8)


def test_a_rounded_kink_has_the_same_integral():
    function = as_model(jaxres.Problem(lambda t, x, _: jax.nn.relu(x), 1, lambda t, x, _: x, 1)).field.dynamics
    nodes, weights = np.polynomial.legendre.leggauss(8)
    values = jax.vmap(lambda x: Smoothed(function, [np.ones(1)])(0.0, x, None))(nodes[:, None])[:, 0]
    assert weights @ values == approx(0.5, rel=1e-12)


# Each is −1 below x = ½ and 1 above.
SIGNS = {
    "integers": lambda x: jnp.where(x > 0.5, 1, -1),
    "floats": lambda x: jnp.where(x > 0.5, 1.0, -1.0),
    "select": lambda x: jnp.select([x < 0.5, x >= 0.5], [-1.0, 1.0]),
    "cast": lambda x: 2 * (x > 0.5).astype(int) - 1,
    "truncation": lambda x: 2 * (x / 4 + 0.875).astype(int) - 1,
    "floor": lambda x: 2 * jnp.floor(x / 4 + 0.875) - 1,
    "table": lambda x: jnp.array([-1.0, 1.0])[jnp.searchsorted(jnp.array([0.5]), x)],
    "argmax": lambda x: 2 * jnp.argmax(jnp.hstack([0.5, x])) - 1,
    "cond": lambda x: jax.lax.cond(x[0] > 0.5, lambda: 1.0, lambda: -1.0),
    "loop": lambda x: jax.lax.fori_loop(0, 1, lambda _, y: jnp.sign(y - 0.5), x),
    "quotient": lambda x: (x - 0.5) / (jnp.abs(x - 0.5) + 1e-100),
}


def one_way(dynamics, size=1, **options):
    return Problem(dynamics, np.zeros(size), lambda t, x, _: x[0] - 1, 1, **options)


def finds_jump(problem, costate=(1.0,)):
    """On a path where every state rises as t under a forcing of 1. The search reads no more of an answer than this."""
    model = as_model(problem)
    path = SimpleNamespace(
        edges=np.linspace(0, 1, 8),
        duration=np.float64(1),
        state=lambda _, s: np.tile(s[:, None], (1, model.x0.size)),
        forcing=lambda _, s: np.ones((len(s), model.field.inputs)),
        costate=lambda _, s: np.tile(costate, (len(s), 1)),
    )
    with running(host=True):
        return may_jump(model) and bool(crosses_jump(model, SimpleNamespace(path=path, size=0.5)))


@pytest.mark.parametrize("name", SIGNS)
def test_a_jump_is_found_however_it_is_written(name):
    assert finds_jump(one_way(lambda t, x, _: jnp.sin(3 * x) + 1e-3 * SIGNS[name](x)))


def test_a_jump_is_found_wherever_it_is_written():
    sign = SIGNS["integers"]
    assert finds_jump(one_way(lambda t, x, _: 0 * x, input_matrix=lambda t, x, _: 2 + sign(x)))
    assert finds_jump(one_way(lambda t, x, _: 0 * x, running_cost=lambda t, x, F, _: sign(x)), (1, -1))
    assert finds_jump(one_way(lambda t, x, _: sign(x / 100 + t)))  # The surface sweeps past the path.
    # The forcing reaches the second state only through a jump, and the cost feels only the jump that this one sets off.
    assert finds_jump(one_way(lambda t, x, _: [sign(x[1] / 1.5), sign(x[0])], 2, forced=[0]), (1, 0))


@pytest.mark.parametrize(
    "dynamics",
    [
        lambda t, x, _: [jnp.where(x[0] > 0.5, 1e4 * (x[0] - 0.5), 0), 0],
        lambda t, x, _: [jnp.where(x[0] > 2, 1, -1) + jnp.tanh(1e5 * (x[0] - 0.5)), 0],
        lambda t, x, _: [jnp.where((t > 0.5) | (x[0] > 2), 1, -1), 0],
        lambda t, x, _: [jnp.floor(3 * x[1]), 1],
        lambda t, x, _: [0, jnp.where(x[0] > 0.5, 1, -1)],
        lambda t, x, _: [jnp.sign(x[0]) + jnp.sign(x[0] - 1), 0],
    ],
    ids=["kink", "steep", "in time", "on a clock", "of no cost", "at the ends"],
)
def test_what_does_no_harm_is_not_taken_for_a_jump(dynamics):
    assert not finds_jump(one_way(dynamics, 2, forced=[0]), (1, 0))


@pytest.mark.parametrize(
    ("name", "c"),
    [
        ("integers", 0.2),
        *(pytest.param(*case, marks=pytest.mark.exhaustive) for case in [("floats", 0.5), ("select", 0.2)]),
    ],
)
def test_a_jump_gives_no_success_that_is_too_high(name, c):
    """For ẋ = ±c + F, H is constant across the jump, so the speed is 1 on both sides and F = 1 ∓ c."""
    solution = jaxres.solve(one_way(lambda t, x, c: c * SIGNS[name](x), args=c), throw=False)
    if solution.success:
        assert solution.effort == approx((1 + c * c) / 2, rel=1e-5)
    else:
        assert solution.result == RESULTS.discontinuous


def switching(level):
    """With the jump beyond the target, F is 1.2 throughout."""
    return one_way(lambda t, x, level: 0.2 * jnp.where(x > level, 1, -1), args=level)


@pytest.mark.exhaustive
def test_a_jump_is_no_success_under_a_trace_or_in_a_sweep():
    levels, loose = np.array([0.5, 2.0]), jaxres.Direct(segments=16, rtol=1e-2)
    batch = jax.vmap(lambda level: jaxres.solve(switching(level), loose, throw=False))(levels)
    with pytest.warns(RuntimeWarning, match="1 discontinuous"):
        swept = jaxres.sweep(switching, {"level": levels}, method=loose, progress=False)
    assert (batch.result == RESULTS.discontinuous).tolist() == [True, False]
    assert swept.result.values.tolist() == ["discontinuous", "successful"]
    assert (batch.effort[1], swept.effort[1].item()) == approx((0.72, 0.72), rel=1e-3)


@pytest.mark.exhaustive
def test_a_jump_is_no_success_in_a_system_too_large_to_collocate():
    problem = one_way(lambda t, x, _: 0.2 * SIGNS["integers"](x), 301, forced=[0])
    assert jaxres.solve(problem, jaxres.Direct(rtol=1e-3), throw=False).result == RESULTS.discontinuous


def test_a_jump_in_a_primitive_that_is_not_known_is_found():
    """A user's own primitive, which is the sign of its operand, and whose name says nothing."""
    relay = Primitive("relay")
    relay.def_impl(jnp.sign)
    relay.def_abstract_eval(lambda kind: kind)
    mlir.register_lowering(relay, mlir.lower_fun(jnp.sign, multiple_results=False))
    ad.defjvp(relay, lambda tangent, _: 0 * tangent)
    batching.defvectorized(relay)
    assert finds_jump(one_way(lambda t, x, _: jnp.sin(3 * x) + 1e-3 * relay.bind(x - 0.5)))
    in_a_loop = one_way(lambda t, x, _: jax.lax.fori_loop(0, 2, lambda _, y: relay.bind(y - 0.5), x))
    assert may_jump(as_model(in_a_loop))
    assert not may_jump(as_model(one_way(lambda t, x, _: x * relay.bind(t - 0.5))))


@pytest.mark.parametrize(
    ("function", "jumps"),
    [
        (lambda x: jax.lax.reduce_precision(x, 5, 2), True),
        (lambda x: jnp.log(-1 + 1j * (x - 0.5)).imag, True),
        (lambda x: jax.nn.softmax(x) + jax.nn.gelu(x) + jax.nn.relu(x) + jnp.log2(x), False),
        (lambda x: jnp.fft.fft(jnp.exp(1j * x)).real + jnp.convolve(x, x) + jnp.cumprod(x), False),
        (lambda x: jax.lax.scan(lambda y, _: (jnp.tanh(y), None), x, length=3)[0] + jax.checkpoint(jnp.sin)(x), False),
        (lambda x: (jnp.sign(x), x**2)[1], False),
    ],
    ids=["rounding", "branch cut", "activations", "transforms", "loop", "unused"],
)
def test_only_what_is_known_to_be_continuous_counts_as_such(function, jumps):
    assert may_jump(as_model(one_way(lambda t, x, _: function(x)))) == jumps
