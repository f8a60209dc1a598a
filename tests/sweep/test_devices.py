"""What can be shown of accelerators without one, and that nothing hangs."""

import os
from functools import partial

import jax
import numpy as np
import pytest

import jaxres
from jaxres._methods.indirect.arc import shoot
from jaxres._methods.indirect.flow import Course, Limits
from jaxres._numerics.batching import lane_by_lane
from jaxres._sweep.family import Family

from ..helpers import DUFFING_EFFORT, approx, run_python

ON_TWO_DEVICES = {"env": os.environ | {"JAX_NUM_CPU_DEVICES": "2"}}


def test_shooting_exports_for_cuda_with_no_library_and_no_branch():
    """A GPU waits for the host at each branch, and a stage has one on a CPU."""
    family, each = Family.trace(jaxres.systems.harmonic, ("omega",)), np.ones(256)
    course = Course.begin(0 * each, each, np.ones((20, 256)), each, each)
    arguments = Limits(each[0], each[0]), each[None], course, None, np.ones((5, 256)), each, each > 0
    traced = jax.jit(partial(shoot, family)).trace(*arguments)
    cuda, cpu = (traced.lower(lowering_platforms=(platform,)).as_text() for platform in ("cuda", "cpu"))
    assert "custom_call" not in cuda
    assert cuda.count("stablehlo.case") < cpu.count("stablehlo.case")


@pytest.mark.exhaustive
def test_batches_go_to_every_device_or_to_the_default_one():
    output = run_python(
        """
        import jax, numpy as np, jaxres
        from jaxres._methods.indirect import march
        jax.config.update("jax_enable_x64", True)
        run, used = march.shoot, set()
        def watched(*args, **options):
            result = run(*args, **options)
            used.update(device.id for device in result.turn.devices())
            return result
        march.shoot = watched
        for device in None, jax.devices()[1]:
            with jax.default_device(device):
                swept = jaxres.sweep(jaxres.systems.duffing, dict(omega=np.linspace(1, 2, 600)), progress=False)
            print(*sorted(used), swept.effort[0].item())
            used.clear()
        """,
        **ON_TWO_DEVICES,
    )
    assert [float(word) for word in output.split()] == approx([0, 1, DUFFING_EFFORT, 1, DUFFING_EFFORT], rel=1e-6)


@pytest.mark.exhaustive
def test_a_model_that_calls_lapack_does_not_deadlock():
    output = run_python(
        """
        import faulthandler, jax, jax.numpy as jnp, numpy as np, jaxres
        faulthandler.dump_traceback_later(400, exit=True)
        jax.config.update("jax_enable_x64", True)
        def chain(t, x, k):
            mass = 2 * jnp.eye(5) + 0.3 * jnp.cos(x[:5, None] - x[None, :5])
            return jnp.concatenate([x[5:], jnp.linalg.solve(mass, -k * jnp.sin(x[:5]) - 0.1 * x[5:])])
        def family(k):
            return jaxres.Problem(chain, np.zeros(10), lambda t, x, k: x[0] - 0.5, 1.0, forced=[5], args=k)
        swept = jaxres.sweep(family, dict(k=np.linspace(1, 1.2, 600)), progress=False)
        print(swept.effort[333].item(), jaxres.solve(family(swept.k[333].item()), jaxres.Direct()).effort)
        """
    )
    swept, single = map(float, output.split())
    assert swept == approx(single, rel=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("spread", ["effort", "jax.shard_map(effort, mesh=mesh, in_specs=P('b'), out_specs=P('b'))"])
def test_a_batch_of_solves_may_be_sharded_as_jax_does_by_default(spread):
    output = run_python(
        f"""
        import jax, numpy as np, jaxres
        from jax.sharding import NamedSharding, PartitionSpec as P
        jax.config.update("jax_enable_x64", True)
        def one(a):
            problem = jaxres.Problem(lambda t, x, a: -a * x, [0], lambda t, x, _: x - 1, 1, args=a)
            return jaxres.solve(problem, jaxres.Direct(segments=16), throw=False).effort
        effort, mesh = jax.vmap(one), jax.make_mesh((2,), ("b",))
        found = jax.jit({spread})(jax.device_put(np.arange(1.0, 5), NamedSharding(mesh, P("b"))))
        print(len(found.addressable_shards[0].data), *np.asarray(found))
        """,
        **ON_TWO_DEVICES,
    )
    assert [float(word) for word in output.split()] == approx(
        [2, *(a / -np.expm1(-2 * a) for a in (1, 2, 3, 4))], rel=1e-6
    )


def test_a_batch_is_a_loop_only_on_a_cpu():
    def product(x, y):
        return lane_by_lane(lambda x, y: {"product": x * y})(x, y)["product"]

    table, x = jax.jit(jax.vmap(jax.vmap(product, (0, None)), (None, 0))), np.arange(3.0)
    np.testing.assert_array_equal(table(x, x[1:]), np.outer(x[1:], x))
    texts = (table.trace(x, x[1:]).lower(lowering_platforms=(platform,)).as_text() for platform in ("cpu", "cuda"))
    assert [text.count("stablehlo.while") for text in texts] == [2, 0]
