"""The rewrite of a field into scalar components gives what plain evaluation does, or declines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial

from jaxres._problem.components import Components

from ..helpers import sampled

LANES = 3


def assert_faithful(field, rng):
    """Compares values and tangents, and returns whether the field was rewritten."""
    parts = Components.of(Partial(field), (), 3, 1, LANES)
    if parts is None:
        return False

    def rewritten(t, x, force):
        return jnp.stack(parts(t, list(x.T), list(force.T)), 1)

    point, move = ([rng.normal(size=(LANES, *shape)) for shape in ((), (3,), (1,))] for _ in range(2))
    both = jax.jit(lambda point, move: [jax.jvp(f, point, move) for f in (rewritten, jax.vmap(field))])
    for found, expected in zip(*both(point, move), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)
    return True


def axes(rng, a):
    return tuple(int(axis) for axis in np.flatnonzero(rng.random(a.ndim) < 0.5))


def sliced(rng, a, b):
    starts = [int(rng.integers(n)) for n in a.shape]
    return lax.slice(a, starts, a.shape, [int(rng.integers(1, 3)) for _ in a.shape])


def padded(rng, a, b):
    widths = [(int(rng.integers(-(n > 1), 2)), int(rng.integers(2)), int(rng.integers(2))) for n in a.shape]
    return lax.pad(a, b.ravel()[0] if rng.random() < 0.5 else 0.0, widths)


def contracted(rng, a, b):
    order = rng.permutation(a.ndim).tolist()
    summed, shared = np.split(order, np.sort(rng.integers(a.ndim + 1, size=2)))[:2]
    pairs = [(part.astype(int).tolist(), [order.index(axis) for axis in part]) for part in (summed, shared)]
    return lax.dot_general(a, jnp.cos(a).transpose(order), pairs)


OPERATIONS = [
    sliced,
    padded,
    contracted,
    lambda rng, a, b: jnp.flip(a, axes(rng, a)),
    lambda rng, a, b: jnp.sum(a, axes(rng, a)),
    lambda rng, a, b: jnp.transpose(a, rng.permutation(a.ndim).tolist()),
    lambda rng, a, b: lax.reshape(a, a.shape, rng.permutation(a.ndim).tolist()),
    lambda rng, a, b: jnp.squeeze(a),
    lambda rng, a, b: jnp.stack([a, jnp.sin(a)], int(rng.integers(a.ndim + 1))),
    lambda rng, a, b: jnp.concatenate([a.ravel()[:2], b.ravel()[-2:]]),
    lambda rng, a, b: jnp.unstack(jnp.atleast_1d(a), axis=-1)[-1],
    lambda rng, a, b: jnp.array_split(jnp.atleast_1d(a), 2, -1)[0],
    lambda rng, a, b: jnp.outer(a.ravel()[:2], b.ravel()[:3]),
    lambda rng, a, b: jnp.where(a > b.ravel()[0], jnp.tanh(a), a**2),
    lambda rng, a, b: a * rng.integers(2, size=a.shape) + jnp.arctan2(b.ravel()[-1], 2.0),
    lambda rng, a, b: (a > 0).astype(int) / (1 + jnp.abs(a)),
    lambda rng, a, b: jax.grad(lambda a: jnp.sum(jnp.cos(a.ravel()[::2])))(a),
]


@pytest.mark.parametrize("seed", sampled(range(8), 1, lengthy=range(4, 8)))
def test_random_programs(seed):
    def program(number):
        def field(t, x, force):
            rng, values = np.random.default_rng([seed, number]), [t, force, x, jnp.outer(x, x[:2] + t)]
            for index in rng.choice(len(OPERATIONS), 5):
                a, b = (values[i] for i in (rng.choice([-1, rng.integers(len(values))]), rng.integers(len(values))))
                values.append(OPERATIONS[index](rng, a, b))
            # Unequal weights, so that an element out of place shows.
            return x * sum(jnp.sum(value * rng.normal(size=value.shape)) for value in values[4:])

        return field

    assert sum(assert_faithful(program(number), np.random.default_rng(seed)) for number in range(4)) >= 2


def single(x):
    return x.astype(np.float32)


SPECIAL = {
    "flip of a scalar": (True, lambda x: x * jnp.flip(x[0])),
    "zero times NaN": (True, lambda x: x + 0 * jnp.log(x)),
    "a scalar with its own rule": (True, lambda x: x * jax.nn.relu(x[0])),
    "a constant out of range": (False, lambda x: x * lax.convert_element_type(np.float64(1e30) + 0 * x[0], np.int32)),
    "a wider product": (False, lambda x: x * jnp.dot(single(x), single(x), preferred_element_type=np.float64)),
    "a product of small integers": (
        False,
        lambda x: x * jnp.dot(*[(40 * x).astype(np.int8)] * 2, preferred_element_type=np.int32),
    ),
    "a rounding algorithm": (False, lambda x: x * jnp.dot(x, x, precision="F32_F32_F32")),
    "half precision": (False, lambda x: x * lax.reduce_sum(x.astype(np.float16), (0,))),
    "complex": (False, lambda x: jnp.abs(x + 1j)),
}


@pytest.mark.parametrize("name", SPECIAL)
def test_special_cases(name):
    rewritten, function = SPECIAL[name]
    assert assert_faithful(lambda t, x, force: function(x), np.random.default_rng(0)) == rewritten
