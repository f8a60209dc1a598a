"""The table of what a solve does, row by row, with nothing solved."""

import diffrax
import numpy as np
import optax
import pytest

from jaxres import Basis, Collocation, Direct, Held, Penalty, Problem
from jaxres._problem.problem import as_model
from jaxres._solve.choice import Automatic, Preferred, policy_of, suited


def model(states=2, constraints=1, power=3, **options):
    def target(t, x, _):
        return x[:constraints] - 1

    def dynamics(t, x, _):
        return -x if power == 1 else -(x**power)

    return as_model(Problem(dynamics, np.zeros(states), target, 1.0, forced=[0], **options))


def policy(method, model, guessed=False, starts=1):
    return policy_of(suited(method, model), model, guessed, starts)


def stop(t, x, _):
    return x


COST = {"terminal_cost": lambda t, x, _: x[1] ** 2}
LIMIT = {"terminal_inequality": lambda t, x, _: x[1] - 1}


@pytest.mark.parametrize(
    ("states", "options", "sketched", "expected"),
    [
        (2, {}, False, Direct),
        (31, COST, False, Collocation),
        (32, COST, False, Direct),
        (32, LIMIT, False, Collocation),
        (2, {"waveform": Held(8)}, False, Direct),
        (2, {"waypoints": [(k / 40, stop) for k in range(1, 17)]}, False, Direct),
        (2, {"waypoints": [(k / 40, stop) for k in range(1, 18)]}, False, Collocation),
        (299, {}, True, Collocation),
        (300, {}, True, Direct),
    ],
)
def test_what_a_plain_solve_begins_with(states, options, sketched, expected):
    assert isinstance(suited(Automatic(), model(states, **options), sketched), expected)


def test_a_named_method_is_kept():
    named = Direct()
    assert suited(named, model(**COST), sketched=True) is named


def test_who_searches_for_a_lower_minimum():
    small, large = model(), model(40)
    assert policy(Automatic(), small).searches
    assert not policy(Automatic(), model(power=1)).searches
    assert not policy(Automatic(), small, guessed=True).searches
    assert policy(Automatic(), small, guessed=True, starts=2).searches
    for unnamed in large, model(40, **LIMIT):
        assert not policy(Automatic(), unnamed).searches
        assert policy(Automatic(), unnamed, starts=2).searches
    assert policy(Collocation(), large).searches
    for method in Direct(), Preferred(), Penalty():
        assert not policy(method, small, starts=2).searches


def test_who_hands_over_to_collocation():
    small = model()
    assert policy(Direct(), small).may_collocate
    assert policy(Direct(), small).descent_steps == 200
    assert policy(Direct(max_steps=1000), small).descent_steps is None
    for alone in (
        policy(Penalty(), small),
        policy(Direct(optimiser=optax.adam(0.1)), small),
        policy(Direct(), model(300)),
    ):
        assert (alone.may_collocate, alone.patient, alone.descent_steps) == (False, True, None)


def test_a_basis_too_large_for_collocation_is_left_to_descent():
    large = model(waveform=Basis(lambda t: t ** np.arange(501.0)), **COST)
    assert isinstance(suited(Automatic(), large), Direct)
    assert not policy(Automatic(), large).may_collocate


def test_descent_persists_on_a_large_system_with_few_constraints():
    assert policy(Automatic(), model(40, constraints=8)).patient
    assert not policy(Automatic(), model(40, constraints=9)).patient
    assert not policy(Automatic(), model()).patient


def test_stiffness_is_checked_on_a_large_system_unless_a_solver_is_named():
    assert policy(Direct(), model(40)).checks_stiffness
    assert not policy(Direct(solver=diffrax.Tsit5()), model(40)).checks_stiffness
    assert not policy(Direct(), model()).checks_stiffness


def test_only_a_small_plain_solve_doubts_its_guess():
    assert policy(Automatic(), model(), guessed=True).doubts_guess
    assert not policy(Automatic(), model(40), guessed=True).doubts_guess
    assert not policy(Direct(), model(), guessed=True).doubts_guess
