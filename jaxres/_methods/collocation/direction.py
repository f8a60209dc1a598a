"""The search direction: Newton's step on the primal-dual equations (11), with inertia correction.

The slacks, and the multipliers of K and of the inequalities, are eliminated first. That leaves the system that
`riccati` solves. Equations are numbered as in `options`.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from ..._numerics.arrays import Flag, Scalar, by_precision
from ..._numerics.driver import NO, blank, optional, while_loop, xp
from . import chatter, riccati
from .inequalities import Each
from .options import OPTIONS
from .riccati import Factor, Regulator
from .scaling import Units
from .transcription import Point, Residuals, Stationarity, Step, Transcription

Border = Float[Array, "a q"] | None


class NewtonSystem(NamedTuple):
    """Factorised once, and then solved for the step and for each of its corrections."""

    regulator: Regulator
    factor: Factor
    delta_c: Scalar  # The regularisation δ_c (13): K is met but for this times the step in λ.
    compliance: Each  # How far g moves for a unit step in its multiplier.


def least_compliance(problem: Transcription) -> Each:
    return by_precision(*OPTIONS.inequality_regularisation) * problem.shares


def within_waveform(regulator: Regulator, point: Point, inputs: int) -> Regulator:
    if (subspace := point.iterate.subspace) is None:
        return regulator
    return subspace.restricted(regulator, inputs, optional(lambda slopes: slopes[:, :, 0], point.force_slopes))


def condense(problem: Transcription, point: Point, border: Border, delta_c: Scalar, compliance: Each) -> Regulator:
    hessian = point.normals.added_to_hessian(point.hessian, problem.shares / compliance)
    hessian, inputs = point.rows.added_to_hessian(hessian, 1 / delta_c), problem.model.field.inputs
    regulator = riccati.eliminate_states(point.jacobian, hessian, problem.weights, border, inputs)
    regulator = within_waveform(regulator, point, inputs)
    if (subspace := point.iterate.subspace) is None or point.force_slopes is None:
        return regulator
    return subspace.curved(regulator, problem.stationarity(point).nodes[..., -inputs:], point.force_slopes[:, :, 1])


def correct_inertia(regulator: Regulator, least: Scalar, last: Scalar) -> Factor:
    """Algorithm IC: regularises by `least`, and then by more until the step leads to a minimum.

    `last` is the latest δ_w that the inertia called for, or zero.
    """
    decayed = xp.maximum(OPTIONS.least_regularisation, OPTIONS.regularisation_decay * last)
    second = xp.maximum(
        xp.where(last > 0, decayed, OPTIONS.first_regularisation), OPTIONS.regularisation_growth * least
    )
    growth = xp.where(last > 0, OPTIONS.regularisation_growth, OPTIONS.first_regularisation_growth)

    def attempt(carry: tuple[Factor, Flag, Scalar]) -> tuple[Factor, Flag, Scalar]:
        factor = riccati.factorise(regulator, delta := carry[2])
        following = xp.where(delta == least, second, growth * delta)
        return factor, factor.is_convex | ~(following <= OPTIONS.largest_regularisation), following

    return while_loop(lambda carry: ~carry[1], attempt, (blank(riccati.factorise, regulator, least), NO, least))[0]


def factorise(
    problem: Transcription, point: Point, units: Units, held: Flag, least: Scalar, last: Scalar
) -> NewtonSystem:
    """With τ `held` or not, and with `least` and `last` as for `correct_inertia`."""
    stabilisation = xp.minimum(OPTIONS.stabilisation * problem.defect(point), OPTIONS.most_stabilisation)
    delta_c = by_precision(*OPTIONS.constraint_regularisation) + stabilisation
    delta_c = delta_c / xp.maximum(1, xp.maximum(least, last))  # So that K stays stiff beside a large δ_w.
    compliance = point.slack / point.dual + xp.where(point.soft, least_compliance(problem), 0)
    regulator = condense(problem, point, problem.border(units, held), delta_c, compliance)
    if (prices := units.scaled_chatter) is not None:
        regulator = regulator._replace(coupling=chatter.hessian(prices, problem.weights))
    return NewtonSystem(regulator, correct_inertia(regulator, least, last), delta_c, compliance)


def solve(
    problem: Transcription, system: NewtonSystem, point: Point, gradient: Stationarity, residuals: Residuals
) -> tuple[Step, Float[Array, " a"]]:
    """The step that cancels `gradient` and `residuals`, in which a gap closes by its compliance. Also the start's."""
    defects, terminal, gaps = residuals
    loaded = point.normals.added_to_gradient(gradient.nodes, problem.shares * gaps / system.compliance)
    loaded = point.rows.added_to_gradient(loaded, terminal / system.delta_c)
    nodes, costates, start = riccati.solve(system.regulator, system.factor, loaded, gradient.start, defects)
    multiplier = (point.rows.times(nodes) + terminal) / system.delta_c
    dual = (point.normals.times(nodes) + gaps) / system.compliance
    return Step(nodes, costates, multiplier, -point.slack / point.dual * dual, dual), start


def newton_step(
    problem: Transcription,
    system: NewtonSystem,
    point: Point,
    gradient: Stationarity,
    residuals: Residuals,
    barrier: Scalar,
) -> Step:
    """The step that also heads for the central path, on which s·z = μ."""
    centring = barrier / point.dual - point.slack
    step, _ = solve(problem, system, point, gradient, residuals._replace(gaps=residuals.gaps + centring))
    return step._replace(slack=step.slack + centring)
