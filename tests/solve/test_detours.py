"""Between two wells, the way round a hilltop. Given time, a gradient flow's action is twice the height of the pass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize_scalar

import jaxres
from jaxres import Problem

from ..helpers import approx, sampled

DURATION = 30.0


def height(x, tilt):
    """A ring-shaped valley with wells at x[0] = ±1. Its passes lie along the last axis, and any others are steep."""
    return (x @ x - 1) ** 2 + 3 * x[1:-1] @ x[1:-1] + x[-1] ** 2 / 2 + tilt * x[-1] ** 3


def escape(tilt, axes):
    """With the landscape turned so as to lie along the columns of `axes`."""

    def downhill(t, x, args):
        return -args[1] @ jax.grad(height)(x @ args[1], args[0])

    return Problem(downhill, -axes[:, 0], lambda t, x, args: x - args[1][:, 0], DURATION, args=(tilt, axes))


def action(tilt, side):
    pass_height = minimize_scalar(lambda y: height(np.array([0, side * y]), tilt), bounds=(0.3, 2)).fun
    return approx(2 * pass_height, rel=1e-3)


@pytest.mark.parametrize("tilt", sampled([0.15, 0.0, -0.1], 0.15))
def test_the_lower_pass_is_found(tilt):
    assert jaxres.solve(escape(tilt, np.eye(2))).effort == action(tilt, -1 if tilt > 0 else 1)


def test_in_a_landscape_that_is_turned():
    assert jaxres.solve(escape(-0.2, np.array([[0.6, -0.8], [0.8, 0.6]]))).effort == action(-0.2, 1)


@pytest.mark.exhaustive
def test_out_of_the_plane():
    assert jaxres.solve(escape(0.15, np.eye(3))).effort == action(0.15, -1)


@pytest.mark.exhaustive
def test_with_inertia():
    """With a friction of 1, the action is the same."""

    def swing(t, x, _):
        return jnp.concatenate([x[2:], -x[2:] - jax.grad(height)(x[:2], 0.15)])

    problem = Problem(swing, [-1, 0, 0, 0], lambda t, x, _: x - jnp.array([1, 0, 0, 0]), 60.0, forced=[2, 3])
    assert jaxres.solve(problem).effort == action(0.15, -1)


def test_a_sketch_chooses_its_own_side():
    s = np.linspace(0, 1, 9)
    arc = np.column_stack([-np.cos(np.pi * s), np.sin(np.pi * s)])
    sketch = xr.Dataset({"state": (("time", "component"), arc)}, {"time": DURATION * s})
    assert jaxres.solve(escape(0.15, np.eye(2)), guess=sketch).effort == action(0.15, 1)
