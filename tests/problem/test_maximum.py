"""The search for the highest H finds peaks that are known in closed form, or from a dense grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxres import Problem
from jaxres._numerics.driver import running
from jaxres._problem.maximum import best_force
from jaxres._problem.problem import as_model


def model_of(push, inputs=1, **options):
    """With G = (g, −1) or g, H = g·push(F) − ½|F|², unless the weight is 0."""
    options = {"terminal_cost": lambda t, x, a: x[0]} | options
    return as_model(Problem(lambda t, x, F, a: push(F), [0.0], None, 1.0, inputs=inputs, **options))


def search(model, force, gs):
    costates = np.column_stack([gs, -np.ones(len(gs))])[:, : model.x0.size]
    with running(host=True):
        return best_force(model, 0 * gs, 0 * costates, np.tile(force, (len(gs), 1)), costates)


def test_a_cube_between_bounds():
    """F = 0 is always a peak of gF³ − F²/2, and is the highest only while |g| ≤ 1/2."""
    model, gs = model_of(lambda F: F**3, bounds=(-1, 1)), np.array([-2, -0.51, 0.49, 0.51])
    found = search(model, [0.0], gs)
    np.testing.assert_allclose(found.force[:, 0], [-1, -1, 0, 1])
    np.testing.assert_allclose(found.gain, [1.5, 0.01, 0, 0.01])
    traced = jax.jit(best_force)(model, 0 * gs, np.zeros((4, 1)), np.zeros((4, 1)), gs[:, None])
    np.testing.assert_allclose(traced.gain, found.gain)


@pytest.mark.exhaustive
def test_an_angle_without_bounds_goes_to_a_near_peak():
    found = search(model_of(jnp.cos, effort_weight=0), [0.2], np.array([-1.0, -1e-6]))
    np.testing.assert_allclose(found.gain, np.array([1, 1e-6]) * (1 + np.cos(0.2)), rtol=1e-3)
    assert np.abs(found.force).max() < 4 * np.pi


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("push", "force", "g"),
    [(jnp.tan, 0.3, 0.3 * np.cos(0.3) ** 2), (jnp.sinh, 0.3, 0.3 / np.cosh(0.3)), (lambda F: F**3, 0.0, 0.2)],
)
def test_growth_without_limit_is_no_peak(push, force, g):
    """F is on the highest peak of H, where F = g·push′(F)."""
    assert search(model_of(push), [force], np.array([g])).gain[0] == 0


@pytest.mark.exhaustive
def test_two_inputs_in_a_disc_against_a_grid():
    def push(F):
        return jnp.sin(3 * F[0]) * F[1] ** 2

    model = model_of(push, 2, path_inequality=lambda t, x, F, a: F @ F - 4)
    gs = np.random.default_rng(0).uniform(-4, 4, 12)
    found = search(model, [0.0, 0.0], gs)
    a, b = np.meshgrid(*[np.linspace(-2, 2, 801)] * 2)
    truth = [np.where(a**2 + b**2 <= 4, g * np.sin(3 * a) * b**2 - (a**2 + b**2) / 2, 0).max() for g in gs]
    assert (found.force**2).sum(axis=1).max() <= 4
    np.testing.assert_allclose(found.gain, truth, rtol=0.05, atol=0.02)
