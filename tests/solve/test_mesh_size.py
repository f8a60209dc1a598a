"""How many segments a mesh gets."""

from types import SimpleNamespace

import diffrax
import numpy as np
import pytest

from jaxres import Collocation, Direct, Problem
from jaxres._numerics.driver import running
from jaxres._problem.problem import as_model
from jaxres._solve import mesh_size
from jaxres._solve.spectrum import Spectrum


def model_with(jump_ts):
    return as_model(Problem(lambda t, x, _: -x, 0.0, lambda t, x, _: x - 1, 1.0, jump_ts=jump_ts))


SMOOTH, JUMPING = model_with(None), model_with(np.linspace(0.01, 0.99, 50))
SLOW = Spectrum(decay=1, oscillation=1)


@pytest.fixture(autouse=True)
def _on_host():
    with running(host=True):
        yield


def guess(segments):
    return SimpleNamespace(edges=np.linspace(0, 1, segments + 1), force=np.zeros((segments, 5, 1)))


@pytest.mark.parametrize(
    ("share", "stationary", "expected"),
    [(2, True, 300), (1000, True, 400), (1000, False, 150), (0.1, True, 120)],
    ids=["with some to spare", "too much to believe", "from an unfinished iteration", "always by a little"],
)
def test_a_mesh_grows_as_the_estimate_asks(share, stationary, expected):
    assert mesh_size.refined(Collocation()._solver, SMOOTH, np.full(100, share), stationary) == expected


def test_descent_grows_to_the_mesh_that_a_compiled_solve_would_use():
    solver = Direct()._solver
    assert mesh_size.in_one_program(solver, SMOOTH, None, None) == (16, 64)
    assert mesh_size.refined(solver, SMOOTH, np.full(16, 1.2), True) == 64


def test_the_edges_are_moved_if_the_shares_fit():
    assert mesh_size.may_suffice(np.array([0.1, 0.1, 2.8]))
    assert not mesh_size.may_suffice(np.array([1.0, 1.0, 2.0]))


def test_with_no_estimate_it_grows_fourfold_and_then_gives_up():
    solver = Direct()._solver
    assert [mesh_size.without_estimate(solver, n, SLOW, True) for n in (16, 64, 256)] == [64, 256, 256]
    assert [mesh_size.without_estimate(solver, n, SLOW, False) for n in (16, 64)] == [64, 64]
    assert mesh_size.without_estimate(Direct(solver=diffrax.Heun())._solver, 256, SLOW, True) == 1024


def test_with_no_estimate_it_follows_the_systems_rates():
    solver = Direct()._solver
    assert mesh_size.without_estimate(solver, 16, Spectrum(1, 800), False) == 800
    assert mesh_size.without_estimate(solver, 16, Spectrum(1000, 1), False) == 16


def test_explicit_steps_are_made_stable_unless_they_would_be_too_many():
    solver = Direct()._solver
    sizes = [mesh_size.for_stability(solver, 16, Spectrum(decay, 0)) for decay in (10, 640, 1e5)]
    assert sizes == [16, 160, 16]


def test_a_first_mesh_follows_the_user_the_guess_and_the_jumps():
    solver = Direct()._solver
    assert mesh_size.first_for_descent(solver, JUMPING, guess(82), None) == 32
    assert mesh_size.first_for_descent(solver, SMOOTH, guess(82), 7) == 7
    assert mesh_size.first_for_trials(JUMPING, None, None, radians=200) == 150
    assert mesh_size.first_for_trials(SMOOTH, guess(82), None, radians=1) == 82
    assert mesh_size.first_for_trials(SMOOTH, guess(82), 7, radians=200) == 7
    assert mesh_size.in_one_program(solver, SMOOTH, guess(96), None) == (96,)
    assert mesh_size.in_one_program(solver, JUMPING, guess(96), 7) == (57,)


def test_trials_get_a_finer_mesh_only_if_the_path_is_far_faster():
    assert [mesh_size.for_later_trials(SMOOTH, 20, radians) for radians in (120, 400)] == [20, 100]


def test_the_mesh_between_kinks_may_shrink_but_keeps_its_jumps():
    assert mesh_size.between_kinks(SMOOTH, np.full(60, 0.01), 40) == 20
    assert mesh_size.between_kinks(JUMPING, np.full(60, 0.01), 60) == 51
