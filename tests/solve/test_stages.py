"""Nonlinear problems with waveforms, maps and waypoints, against IPOPT and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxres import Collocation, solve

from ..helpers import approx, rationed, sampled
from ..stages import CASES, by_ipopt


@pytest.mark.parametrize("name", sampled(list(CASES), "held-speed", "basis-free"))
@pytest.mark.slow
def test_agrees_with_ipopt(name):
    """IPOPT has the path inequality only at the ends of its steps, which saves it some millionths."""
    pytest.importorskip("casadi")
    found = solve(CASES[name].problem())
    assert found.cost == approx(by_ipopt(CASES[name], found)(), rel=1e-5)


@pytest.mark.exhaustive
def test_newtons_method_ends_on_a_mesh_that_a_free_duration_has_stretched():
    assert solve(CASES["waypoints-basis"].problem()).stats["steps"] < 40


_SMOOTH = [name for name in CASES if name not in ("held-speed", "held-power")]  # In these a limit is about to let go.


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", rationed(_SMOOTH, "held-wall", "basis-bounds", "waypoints-limits", "map-limits"))
def test_the_path_has_the_derivative_of_finite_differences(name):
    def read(a, *method, **guess):
        found = solve(CASES[name].problem(a), *method, **guess)
        return jnp.hstack([found.cost, found.duration, found.state(0.37 * found.duration)])

    central = solve(CASES[name].problem())
    low, high = (read(a, Collocation(rtol=1e-10), guess=central) for a in (0.999, 1.001))
    slopes = jax.jvp(read, (1.0,), (1.0,))[1]
    np.testing.assert_allclose(slopes, (high - low) / 0.002, atol=3e-3 * abs(slopes).max())
