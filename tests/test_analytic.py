"""`analytic.linear` where float64 alone would lose its digits, against the modes' own integrals in exact fractions."""

import decimal
from fractions import Fraction

import numpy as np
import pytest

from jaxres import FreeTime, analytic
from jaxres._numerics import gramian

fractions = np.frompyfunc(Fraction, 1, 1)


def exponential(power):
    """To 400 digits, and as many decimal places."""
    with decimal.localcontext(prec=400, Emin=0):
        return Fraction((decimal.Decimal(power.numerator) / power.denominator).exp())


def solved(matrix, right):
    """By Cramer's rule."""

    def determinant(rows):
        minors = (np.delete(rows[1:], j, axis=1) for j in range(len(rows)))
        return sum((-1) ** j * rows[0, j] * determinant(minor) for j, minor in enumerate(minors)) if len(rows) else 1

    columns = np.arange(len(matrix))
    return np.array([determinant(np.where(columns == j, right[:, None], matrix)) for j in columns]) / determinant(
        matrix
    )


def by_modes(rates, modes, b, c, x0, goal, tau, times):
    """The effort, λ, F and x, for A = modes·diag(rates)·modes⁻¹ and one input."""
    rates, modes, b, c, x0, goal, tau, times = map(fractions, (rates, modes, b, c, x0, goal, tau, times))
    b, x0, c, exp = solved(modes, b), solved(modes, x0), c @ modes, np.frompyfunc(exponential, 1, 1)

    def gramian(t):
        sums = np.add.outer(rates, rates)
        return np.outer(b, b) * (np.outer(exp(rates * t), exp(rates * t)) - 1) / sums

    miss = goal - c @ (exp(rates * tau) * x0)
    multiplier = -solved(c @ gramian(tau) @ c.T, miss)
    costates = [-exp(rates * (tau - t)) * (multiplier @ c) for t in times]
    states = [modes @ (exp(rates * t) * x0 + gramian(t) @ g) for t, g in zip(times, costates, strict=True)]
    return [np.array(part, float) for part in (-miss @ multiplier / 2, multiplier, costates @ b[:, None], states)]


MODES = np.array([[1, 1, 0], [1, 2, 1], [0, 1, 2]])  # Its inverse is whole too, so that A is exact in floats.


@pytest.mark.parametrize("constraints", [3, 2, 1])
@pytest.mark.parametrize(
    ("rates", "tau"),
    [
        ([0.25, -0.5, -1], 2),
        ([2, -0.5, -1], 8),
        ([2, 0.75, -1], 50),
        ([1, 1 + 2**-10, -4096], 20),
        ([-1, -1.25, -1.5], 2**-5),
    ],
)
@pytest.mark.slow
def test_growing_stiff_and_nearly_singular_systems_keep_their_digits(rates, tau, constraints):
    random, times = np.random.default_rng(constraints), tau * np.array([0, 0.1, 0.5, 0.77, 1])
    (b, x0, goal), c = random.normal(size=(3, 3)), random.normal(size=(constraints, 3))
    a, goal = MODES * np.array([rates]) @ np.round(np.linalg.inv(MODES)), goal[:constraints]
    effort, multiplier, forces, states = by_modes(rates, MODES.tolist(), b, c, x0, goal, tau, times)

    found = analytic.linear(a, b, x0, goal, tau, output_matrix=c)
    np.testing.assert_allclose(found.effort, effort, rtol=1e-11)
    for values, truth, tolerance in (
        (found.multiplier, multiplier, 1e-11),
        (found.forcing(times), forces, 1e-8),
        (found.state(times), states, 1e-8),
    ):
        np.testing.assert_allclose(values, truth, rtol=0, atol=tolerance * abs(truth).max())


@pytest.mark.parametrize("tau", [1e-3, 1, 100])
def test_a_long_chain_of_integrators(tau):
    """From rest to rest, over a unit distance. The Gramian is a scaled Hilbert matrix, whose inverse is known."""
    size, factorial = 9, lambda n: np.prod(np.arange(1.0, n + 1))
    found = analytic.linear(np.eye(size, k=1), np.eye(size)[-1], np.zeros(size), np.eye(size)[0], tau)
    exact = (2 * size - 1) * (factorial(2 * size - 2) / factorial(size - 1)) ** 2 / tau ** (2 * size - 1) / 2
    np.testing.assert_allclose(found.effort, exact, rtol=1e-11)


def test_a_singular_gramian_is_refused():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 2)))[0]
    for growth in (-1, 8):
        a = np.diag([growth, -2])
        for arguments, c in (
            ((a, [1, 0]), np.eye(2)),
            ((turn @ a @ turn.T, turn[:, 0]), np.eye(2)),
            ((a, [1, 1]), [[1, 2], [2, 4]]),
        ):
            with pytest.raises(ValueError, match="singular"):
                analytic.linear(*arguments, [0, 0], [1, 2], 2, output_matrix=c)


def test_durations_that_have_no_answer_are_refused():
    with pytest.raises(ValueError, match="no float can hold"):
        analytic.linear(1, 1, 1, 0, 1000)
    with pytest.raises(ValueError, match="keeps falling"):
        analytic.linear(1, 1, 1, 0, FreeTime(1))
    with pytest.raises(ValueError, match="keeps falling"):
        analytic.linear(-1, 1, 0, 1, FreeTime(1))


@pytest.mark.parametrize("seed", range(40))
def test_float64_is_trusted_only_where_it_agrees_with_decimals(seed):
    random = np.random.default_rng(seed)
    d = random.integers(2, 7)
    m, p = random.integers(1, d + 1, 2)
    units = 10 ** random.uniform(-1, 1, d)
    a = (random.normal(size=(d, d)) - random.uniform(0, 2) * np.eye(d)) * units[:, None] / units
    parts = random.normal(size=(d, p)), random.normal(size=(m, d)), random.normal(size=d), random.normal(size=m)
    system = gramian.LinearSystem(a, *parts, np.asarray(10 ** random.uniform(-0.5, 1)))
    np.testing.assert_allclose(
        gramian.optimum(system).effort, gramian._in_decimals(system, system.growth).effort, 1e-10
    )
