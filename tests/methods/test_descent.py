"""The parts of descent, each alone on the host: the line search, the direction, and the escape from a start."""

import numpy as np
import pytest

from jaxres import Direct, Problem
from jaxres._methods.descent.unknowns import Unknowns
from jaxres._methods.direct.direction import DirectionState, Secant
from jaxres._methods.direct.escape import Escape
from jaxres._methods.direct.line_search import Line, LineSearch, has_stalled
from jaxres._methods.direct.merit import evaluate
from jaxres._numerics.driver import NO, YES, running, to_host
from jaxres._numerics.mesh import uniform
from jaxres._problem.problem import as_model

from ..general import still, to
from ..helpers import approx

ONE, UNLIMITED = np.float64(1), np.float64(np.inf)
SEGMENTS = 16


@pytest.fixture(autouse=True)
def _on_the_host():
    with running(host=True):
        yield


def searching(step, length=1.0, slope=-1.0, trusted=NO, radius=UNLIMITED):
    return LineSearch(Line(np.array(step, float), ONE, np.float64(length), np.float64(slope), trusted), radius)


class Slider:
    """ẋ = F from 0 for a unit of time. Then x(1) = `level`·z, where `level` is the z of F = 1 and has unit length."""

    def __init__(self, terminal, **options):
        with running(host=False):
            model = to_host(as_model(Problem(still, [0.0], terminal, 1.0, **options)))
        self.solver = Direct()._solver
        self.unknowns = Unknowns.on(model, uniform(SEGMENTS), ONE, self.solver.points)
        self.level = self.unknowns.roots.ravel()
        self.wave = self.level * np.where(np.arange(self.level.size) < self.level.size / 2, 1, -1)  # Leaves x(1) alone.
        self.rest = 0 * self.level

    def at(self, z):
        return evaluate(self.solver, self.unknowns, z, ONE if self.unknowns.model.has_cost else None)

    def step(self, z, radius=UNLIMITED, previous=None):
        trial = self.at(z)
        secant = Secant.between(self.at(z if previous is None else previous).merit, trial, np.bool_(previous is None))
        return DirectionState.at(self.solver, trial.merit).step(self.solver, self.unknowns, trial, secant, radius)

    def escape(self, z, perturbation=0.0, step_factor=1.0):
        escape = Escape(self.level, np.float64(step_factor))
        return escape, escape.init(z, np.float64(perturbation))


def test_a_trial_must_lower_the_merit_by_more_than_nothing():
    assert searching([1]).accepts(1.0, 0.9, 0)
    assert not searching([1]).accepts(1.0, 1 - 1e-6, 0)
    assert searching([1], length=1e-3).accepts(1.0, 1 - 1e-6, 0)
    assert searching([1], slope=-1e-16).accepts(1.0, 1 + 1e-15, 1e-14)
    assert searching([1], trusted=YES).accepts(1.0, 100.0, 0)


@pytest.mark.parametrize(("minimum", "expected"), [(0.2, 0.2), (0.4, 0.4), (0.9, 0.5), (1e-4, 0.15)])
def test_backtracking_goes_to_the_minimum_of_a_parabola_within_limits(minimum, expected):
    rise = (1 - minimum) ** 2 - minimum**2
    assert searching([1], slope=-2 * minimum).shortened(rise, YES).length == approx(expected)


def test_backtracking_from_an_overflow_stalls_only_at_rounding():
    search, z, trials = searching([1.0]), np.ones(1), 0
    while not has_stalled(search.line, z):
        search, trials = search._replace(line=search.shortened(np.nan, NO)), trials + 1
    assert 1e-17 < search.line.length < 1e-14
    assert trials < 12


def test_the_radius_follows_the_step_that_was_taken():
    assert searching([3, 4], length=0.1).next_radius() == approx(0.5)
    assert 2 < searching([3, 4], radius=2.0).next_radius() <= 4
    assert searching([3, 4], trusted=YES, radius=2.0).next_radius() == np.inf


def test_one_step_solves_a_linear_problem():
    slider = Slider(to(3.0))
    z = 2 * slider.level + slider.wave
    np.testing.assert_allclose(z + slider.step(z)[0], 3 * slider.level, atol=1e-12)


def test_the_radius_limits_the_normal_and_the_tangential_step_apart():
    slider = Slider(to(3.0))
    step, _ = slider.step(2.9 * slider.level + slider.wave, radius=0.25)
    np.testing.assert_allclose(step, 0.1 * slider.level - 0.25 * slider.wave, atol=1e-12)


def test_a_step_to_a_quadratic_target_does_not_overshoot_by_a_square():
    """From x = 1e-6, Newton's step to x² = 2 has length 1e6."""
    slider = Slider(lambda t, x, _: x**2 - 2)
    np.testing.assert_allclose(slider.step(1e-6 * slider.level)[0], slider.level, rtol=1e-6)


def test_the_direction_measures_the_curvature_of_a_cost():
    """The cost is ½|z|² + 4 x(1)², whose second derivative along `level` is 9."""
    slider = Slider(None, terminal_cost=lambda t, x, _: 4 * x[0] ** 2)
    step, direction = slider.step(slider.level, previous=2 * slider.level)
    assert direction.hessian_scale == approx(9)
    np.testing.assert_allclose(step, -slider.level, rtol=1e-5)


def test_the_perturbation_is_added_to_the_first_step_alone():
    slider = Slider(to(3.0))
    trial, line = slider.at(slider.wave), Line.full(2 * slider.wave, ONE, -ONE)
    escape, state = slider.escape(slider.wave, perturbation=0.25, step_factor=-1)

    found = escape.diagnose(state, trial, YES)
    first, state = escape.redirect(state, line, trial.point, found)
    assert not found.cleared
    assert first.trusted
    np.testing.assert_allclose(first.step, 0.5 * slider.level - line.step)

    found = escape.diagnose(state, trial, NO)
    second, state = escape.redirect(state, line, trial.point, found)
    assert found.cleared
    assert not second.trusted
    np.testing.assert_array_equal(second.step, line.step)
    np.testing.assert_array_equal(state.first_step, first.step)


def nudged_from_rest(slider):
    """The z at which the nudges end, and the last diagnosis."""
    z, (escape, state) = slider.rest, slider.escape(slider.rest)
    for count in range(20):
        trial = slider.at(z)
        found = escape.diagnose(state, trial, np.bool_(count == 0))
        if found.cleared or found.hopeless:
            return z, found
        line, state = escape.redirect(state, Line.full(slider.rest, ONE, -ONE), trial.point, found)
        z = z + line.step
    pytest.fail("The nudges never end.")


def test_nudges_grow_until_the_target_has_a_gradient():
    slider = Slider(lambda t, x, _: (x > 1e-3) * x - 1)
    z, found = nudged_from_rest(slider)
    assert found.cleared
    assert 1e-3 < z @ slider.level < 10


def test_nudges_give_up_on_a_target_that_the_forcing_cannot_move():
    assert nudged_from_rest(Slider(lambda t, x, _: 0 * x - 1))[1].hopeless


def test_only_a_kink_at_the_start_is_left_by_a_nudge():
    slider = Slider(lambda t, x, _: (x**2) ** 0.5 - 1)
    trial, (escape, state) = slider.at(slider.rest), slider.escape(slider.rest)
    on_kink, line, new = escape.retry(state, LineSearch.at(slider.rest, ONE).line, trial)
    assert not trial.finite
    assert on_kink
    assert slider.at(line.step).finite
    assert new.nudge > state.nudge
    assert not escape.retry(state, Line.full(slider.level, ONE, -ONE), trial)[0]


def test_a_stationary_cost_is_nudged_and_a_return_to_rest_ends_on_zero():
    slider = Slider(None, terminal_cost=lambda t, x, _: x[0] ** 2)
    z, found = nudged_from_rest(slider)
    assert found.cleared
    assert z @ slider.level > 1e-6

    escape, state = slider.escape(z)
    for share, arrives in (1e-3, False), (1e-10, True):
        trial = slider.at(share * z)
        line = Line.full(-trial.point.z / 2, ONE, -ONE)
        line, _ = escape.redirect(state, line, trial.point, escape.diagnose(state, trial, NO))
        assert (not np.any(trial.point.z + line.step)) == arrives
