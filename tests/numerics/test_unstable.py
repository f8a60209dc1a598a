"""Each test is named for an interface that its library may change, and fails when that has happened."""

import re
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

from jaxres._numerics import unstable


def equation(function, *point):
    return jax.make_jaxpr(function)(*point).jaxpr.eqns[-1]


def test_jax_core_tracer():
    assert jax.jit(lambda x: isinstance(x, unstable.Tracer))(1.0)
    assert not isinstance(jnp.ones(1), unstable.Tracer)


def test_jax_extend_get_opaque_trace_state_and_jax_core_eval_context():
    def states():
        with unstable.eval_context():
            escaped = unstable.outside_trace(), isinstance(jnp.sin(1.0), unstable.Tracer)
        seen.append((unstable.outside_trace(), *escaped))

    seen = []
    states()
    jax.eval_shape(states)
    assert seen == [(True, True, False), (False, True, False)]


def test_jax_enable_x64_value():
    with jax.enable_x64(False):
        assert unstable.x64_enabled() is False
    assert unstable.x64_enabled() is True


def test_jax_default_device_value():
    assert unstable.chosen_device() is None
    with jax.default_device(jax.devices()[0]):
        assert unstable.chosen_device() == jax.devices()[0]


def test_jax_manual_axis_type():
    def record(x, y):
        seen.extend(unstable.varying_axes(jax.typeof(value)) for value in (x, y))
        return x

    seen, mesh = [], jax.sharding.Mesh(jax.devices()[:1], ("b",))
    jax.eval_shape(jax.shard_map(record, mesh=mesh, in_specs=(jax.P("b"), jax.P()), out_specs=jax.P("b")), *np.eye(2))
    assert seen == [{"b"}, set()]


def test_jax_extend_primal_dtype_to_tangent_dtype():
    assert unstable.tangent_dtype(np.dtype(np.int32)) == jax.dtypes.float0
    assert unstable.tangent_dtype(np.dtype(np.float32)) == np.float32


def test_jax_custom_derivatives_symbolic_zero():
    add = jax.custom_jvp(jnp.add)
    add.defjvp(lambda x, dx: (add(*x), dx[0] * (1 + isinstance(dx[1], unstable.SymbolicZero))), symbolic_zeros=True)
    assert jax.grad(add)(1.0, 1.0) == 2


def test_the_layout_of_a_jaxpr():
    array = np.arange(3.0)
    closed = jax.make_jaxpr(lambda x: 2.0 * x + array)(array)
    assert isinstance(closed, unstable.ClosedJaxpr)
    assert isinstance(closed.jaxpr, unstable.Jaxpr)
    np.testing.assert_array_equal(closed.consts, [array])
    (product, total), (x,), (constant,) = closed.jaxpr.eqns, closed.jaxpr.invars, closed.jaxpr.constvars
    assert isinstance(product.primitive, unstable.Primitive)
    assert (product.primitive.name, product.primitive.multiple_results) == ("mul", False)
    assert [atom.val for atom in product.invars if isinstance(atom, unstable.Literal)] == [2]
    assert (list(total.invars), list(total.outvars)) == ([*product.outvars, constant], list(closed.jaxpr.outvars))
    assert isinstance(x.aval, unstable.ShapedArray)
    assert (x.aval.shape, x.aval.dtype, x.aval.weak_type) == ((3,), np.float64, False)


def with_vjp(x):
    function = jax.custom_vjp(lambda x: jnp.sin(x))
    function.defvjp(lambda x: (function(x), x), lambda x, bar: (jnp.cos(x) * bar,))
    return function(x)


CALLS = {
    "jit": (jax.jit(lambda x: jnp.sin(x)), {"jaxpr"}),
    "custom_jvp_call": (jax.nn.relu, {"call_jaxpr", "num_consts", "symbolic_zeros"}),
    "custom_vjp_call": (with_vjp, {"call_jaxpr", "num_consts", "symbolic_zeros"}),
    "custom_vmap_call": (jax.custom_batching.sequential_vmap(jnp.sin), {"call"}),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_names_of_jax_call_primitives_and_their_parameters(name):
    function, parameters = CALLS[name]
    found = equation(lambda x: function(x), 1.0)
    assert found.primitive.name == name
    assert parameters <= found.params.keys()
    assert next(iter(jaxprs_in_params(found.params))).eqns


def test_jax_primitive_bind_and_get_bind_params():
    found = equation(lambda x: jax.nn.relu(x), 1.0)
    assert unstable.bind(found.primitive, found.params, jnp.array(-2.0)) == [0]


def test_equinox_internal_while_loop():
    def power(x):
        return unstable.reversible_while_loop(lambda y: y < 100, lambda y: y * x, x, checkpoints=2)

    assert jax.grad(power)(5.0) == 75


def test_equinox_internal_unvmap_max_and_unvmap_any():
    def shared(count):
        return unstable.most_in_any_lane(count), unstable.in_any_lane(count > 4)

    assert jax.vmap(shared, out_axes=None)(jnp.array([2, 5, 3])) == (5, True)


def test_equinox_enumeration_name_to_item_and_value():
    class Colour(eqx.Enumeration):
        red = "warm"
        blue = "cold"

    assert unstable.member_names(Colour) == ("red", "blue")
    assert (unstable.member_code(Colour.blue), unstable.member_code(1)) == (1, 1)


def test_diffrax_dopri8_eval_coeffs():
    """The weights at s integrate t³ from 0 to s."""
    weights = 0.4 * np.array([np.polyval(row, 0.4) for row in unstable.dopri8_dense_output()])
    assert weights @ np.append(0, diffrax.Dopri8.tableau.c) ** 3 == pytest.approx(0.4**4 / 4)


OPTIONS = sorted({*unstable.SINGLE_OPTIONS, *unstable.BATCH_OPTIONS, *unstable.LANE_OPTIONS})


@pytest.mark.parametrize("option", OPTIONS, ids=lambda option: option[0])
def test_xla_compiler_option(option):
    """One that XLA has dropped costs only speed. Its older emitters are gone from JAX 0.11 on."""
    if jax.default_backend() != "cpu" or (
        option[0] == "xla_cpu_use_fusion_emitters" and jax.__version_info__ >= (0, 11)
    ):
        pytest.skip("The option does not apply.")
    assert unstable.supported((option, ("xla_no_such_option", 1))) == dict([option])


def test_the_flatten_parameter_and_the_sentinels_of_an_equinox_primitive():
    def solve(x):
        return lineax.linear_solve(lineax.DiagonalLinearOperator(x), x, throw=False).value

    def equations(jaxpr):
        for found in jaxpr.eqns:
            yield found
            for inner in jaxprs_in_params(found.params):
                yield from equations(inner)

    (found,) = (e for e in equations(jax.make_jaxpr(solve)(np.ones(2)).jaxpr) if e.primitive.name == "linear_solve")
    assert "flatten" in found.params
    assert any(map(unstable.is_sentinel, found.params["static"]))


def test_no_other_module_reaches_for_them():
    names = r"jax\.(extend|core|_src|interpreters|experimental)|equinox\.internal|get_bind_params|_name_to_item|xla_"
    sources = Path(unstable.__file__).parents[1].rglob("*.py")
    assert [path.name for path in sources if re.search(names, path.read_text(encoding="utf-8"))] == ["unstable.py"]


def test_jax_interpreters_mlir_register_lowering():
    def elsewhere(x):
        traced.append(True)
        return {"y": jnp.cos(x)}

    traced, function = [], jax.jit(lambda x: unstable.by_platform(lambda x: {"y": jnp.sin(x)}, elsewhere, x))
    on_cpu = function.trace(1.0).lower(lowering_platforms=("cpu",)).as_text()
    assert "stablehlo.sine" in on_cpu
    assert not traced
    on_cuda = function.trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.cosine" in on_cuda
    assert "stablehlo.sine" not in on_cuda
