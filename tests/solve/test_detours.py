"""Between two wells, the way round a hilltop. Given time, a gradient flow's action is twice the height of the pass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize, minimize_scalar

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


def mound(x, a):
    """A double well, with a Gaussian hill a little to one side of its pass."""
    return (x[0] ** 2 - 1) ** 2 + a[0] * x[1] ** 2 / 2 + a[1] * jnp.exp(-(x[0] ** 2 + (x[1] - a[3]) ** 2) / a[2])


def down_the_mound(t, x, a):
    return -jax.grad(mound)(x, a)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(6))
def test_the_lower_of_two_passes_of_nearly_one_height(seed):
    """The crossing can shift in time at almost no cost, so that trials run out of steps."""
    a, target = np.random.default_rng(seed).uniform([1, 1, 0.1, 0.02], [3, 3, 0.5, 0.05]), np.array([1.0, 0.0])
    well = minimize(mound, target, args=(a,)).fun
    lower_pass = minimize_scalar(lambda y: mound(np.array([0, y]), a), bounds=(-2, 0)).fun
    problem = Problem(down_the_mound, -target, lambda t, x, _: x - target, 16.0, args=a)
    assert jaxres.solve(problem).effort == approx(2 * (lower_pass - well) + 2 * (mound(target, a) - well), rel=1e-3)


def test_a_sketch_chooses_its_own_side():
    s = np.linspace(0, 1, 9)
    arc = np.column_stack([-np.cos(np.pi * s), np.sin(np.pi * s)])
    sketch = xr.Dataset({"state": (("time", "component"), arc)}, {"time": DURATION * s})
    assert jaxres.solve(escape(0.15, np.eye(2)), guess=sketch).effort == action(0.15, 1)
