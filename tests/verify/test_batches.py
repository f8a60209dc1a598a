"""Checks of many answers at once: the same verdicts as one at a time, in little memory, with no library call."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxres
from jaxres._numerics.unstable import LANE_OPTIONS, supported
from jaxres._problem.solution import Outcome
from jaxres._sweep import checks
from jaxres._sweep.family import Family
from jaxres._verify.size import numbers_held

from ..helpers import rationed, run_python, sampled


def stacked(solutions):
    outcomes = [Outcome(s._path, s.effort, s._all_multipliers, np.int32(0), {}, s._total) for s in solutions]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *outcomes)


def spinning(turn):
    """The path moves along x₀ alone, so that few segments hold it. Displacements across it turn at this rate."""
    return jaxres.Problem(
        lambda t, x, turn: [-x[0] ** 3, turn * x[2] - x[1], -turn * x[1] - x[2]], [0, 0, 0],
        lambda t, x, _: x[0] - 1, 1, forced=[0], args=turn,
    )  # fmt: skip


@pytest.mark.parametrize("refines_in_a_batch", sampled([False, True], False, lengthy=[True]))
@pytest.mark.slow
def test_a_batch_gives_the_verdicts_of_single_checks(refines_in_a_batch, monkeypatch):
    """Of right answers, of one whose windows must be split, and of one whose multiplier is wrong."""
    turns, on_host = np.array([0, 1, 50, 2.0]), []
    solution = jaxres.solve(spinning(0.0), jaxres.Collocation(segments=8))
    outcomes = stacked([solution] * len(turns))
    outcomes.multiplier[-1] *= 1.01
    for_each = checks.for_each
    monkeypatch.setattr(checks, "for_each", lambda *args: on_host.extend(args[4][:, 0]) or for_each(*args))
    monkeypatch.setattr(checks, "FEWEST_ROWS", 1)
    monkeypatch.setattr(checks, "_REPAYS", (0, 0 if refines_in_a_batch else np.inf))

    found = checks.Checks(Family.trace(spinning, ("turn",)), 1e-6, len(turns))(turns[:, None], outcomes)
    assert found["verified"].tolist() == [True, True, True, False]
    assert on_host == ([2] if refines_in_a_batch else [50, 2])
    assert found["adjoint_residual"][-1] > 5e-3
    for i, turn in enumerate(turns[:-1]):
        report = jaxres.verify(spinning(turn), solution)
        np.testing.assert_allclose(found["lyapunov_exponent"][i], report.lyapunov_exponents[0], rtol=1e-9)
        np.testing.assert_allclose(found["curvature"][i], report.curvature, rtol=1e-3)
        atol = 1e-7 if turn == 50 and refines_in_a_batch else 1e-12  # A batch has less room, so its windows differ.
        for name, residual in report.residuals.items():
            np.testing.assert_allclose(found[f"{name}_residual"][i], residual, atol=atol, err_msg=name)


def ring(rate, size=6, clock=0, **options):
    def dynamics(t, x, *others):
        pushed = jnp.sin(others[0]) * np.eye(size)[0] if "inputs" in options else 0
        return jnp.roll(jnp.sin(x), 1) - others[-1] * x + pushed + (clock and jnp.sin(t))

    options = options if "inputs" in options else {"forced": [0]} | options
    return jaxres.Problem(dynamics, np.zeros(size), lambda t, x, _: x[0] - 0.3, 1, args=rate, **options)


KINDS = {
    "six states": ring,
    "every state forced": partial(ring, size=12, forced=None),
    "a clock": partial(ring, size=2, clock=1),
    "a limit": partial(ring, size=2, path_inequality=lambda t, x, force, _: x[1] - 1),
    "a nonlinear input": partial(ring, size=2, inputs=1),
    "a running cost": partial(ring, size=2, running_cost=lambda t, x, force, _: x @ x),
    "held samples": partial(ring, size=2, waveform=jaxres.Held(8)),
    "a basis": partial(ring, size=2, waveform=jaxres.Basis(lambda t: jnp.cos(np.arange(30) * np.pi * t))),
}


def traced_batch(family, lanes, refines):
    solution = jaxres.solve(family(1.0), jaxres.Collocation(segments=16))
    traced, outcomes = Family.trace(family, ("rate",)), stacked([solution] * lanes)
    program = jax.jit(partial(checks.check_batch, traced, rtol=1e-6, refines=refines))
    return program.trace(np.ones((lanes, 1)), outcomes), numbers_held(traced.outline, len(solution.mesh) - 1, refines)


@pytest.mark.exhaustive
@pytest.mark.parametrize("refines", [False, pytest.param(True, marks=pytest.mark.lengthy)])
@pytest.mark.parametrize("kind", rationed(KINDS, "six states", "a clock"))
def test_a_batch_stays_within_its_room(kind, refines):
    lanes = 600
    program, numbers = traced_batch(KINDS[kind], lanes, refines)
    options = supported(LANE_OPTIONS) | {"xla_backend_optimization_level": 0}
    held = program.lower().compile(options).memory_analysis().temp_size_in_bytes / 8 / lanes
    assert numbers / 8 < held < numbers


@pytest.mark.slow
def test_a_batch_calls_no_library_on_a_gpu_or_a_cpu():
    """A GPU would factorise lane by lane, and on a CPU a batch of LAPACK can deadlock. A cost adds factorisations."""
    program, _ = traced_batch(partial(KINDS["a running cost"], size=41), 4, refines=False)
    for platform in ("cuda", "cpu"):
        assert "custom_call" not in program.lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.exhaustive
def test_a_check_compiles_in_float64_after_one_in_float32():
    """In a process of its own, since the first precision that JAX sees is what matters."""
    run_python(
        """
        import jax, numpy as np, jaxres
        from tests.helpers import Curves
        from tests.verify.test_batches import ring

        def check(rate):
            problem = ring(
                rate, 2, 1, running_cost=lambda t, x, F, _: x @ x, path_inequality=lambda t, x, F, _: x[1] - 1,
                bounds=(-1, 1), effort_weight=0,
            )
            force, state = (lambda t, n=n: t[..., None] * np.ones(n) for n in (1, 2))
            return jaxres.verify(problem, Curves(np.linspace(0, 1, 3), 1.0, 1.0, force, state, state))

        programs = []
        for double in (False, True):
            jax.config.update("jax_enable_x64", double)
            programs.append(jax.jit(check).lower(1.0))
        """
    )
