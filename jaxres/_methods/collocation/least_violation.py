"""The problem that feasibility restoration solves, in place of (29) in the paper that `options` cites:

    minimise  ρ/2 (stiffness·∫|v|² + |K|² + Σ share·(g + s)²) − μ Σ share·log s,   where v = ẋ − f − BF, all scaled.

With squares for the paper's absolute values, the Levenberg–Marquardt method solves it, on the same Riccati recursion.
"""

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import Scalar, dot, ratio
from ..._numerics.driver import xp
from . import riccati
from .barrier import central_slack
from .direction import Border, within_waveform
from .inequalities import Each
from .options import OPTIONS
from .radau import States, exact
from .riccati import AtNodes
from .transcription import Point, Step, Transcription


def _widths(problem: Transcription) -> Float[Array, "n 1 1"]:
    return xp.sum(problem.weights, axis=1)[:, None]


def _slips(problem: Transcription, point: Point) -> States:
    """v."""
    return ratio(point.residuals.defects, _widths(problem))


def penalty(problem: Transcription, point: Point, stiffness: Scalar) -> Scalar:
    _, terminal, gaps = point.residuals
    by_defects = stiffness * xp.sum(problem.weights * _slips(problem, point) ** 2)
    return OPTIONS.restoration_penalty * (by_defects + dot(terminal, terminal) + xp.sum(problem.shares * gaps**2)) / 2


def first_slacks(point: Point, barrier: Scalar) -> tuple[Each, Each]:
    """Scaled, with their multipliers: on this problem's central path, as in (33), unless they are hard."""
    rho = OPTIONS.restoration_penalty
    slack = xp.where(point.soft, central_slack(point.slack - point.residuals.gaps, barrier / rho), point.slack)
    return slack, xp.where(point.soft, barrier / slack, xp.minimum(barrier / slack, rho))


def _with_slips(
    problem: Transcription, point: Point, border: Border, gradient: AtNodes, hessian: Array, price: Scalar
) -> tuple[AtNodes, States]:
    """Minimises a quadratic, and ∫|v|² at this `price`. To the recursion, the new v is an input to each state."""
    d, w = point.jacobian.shape[2:]
    own, slips = exact(np.eye(w, w + d))[None, None], exact(np.eye(d, w + d, w))[None, None]
    jacobian = point.jacobian @ own + _widths(problem)[..., None] * slips
    hessian = own.mT @ hessian @ own + price * problem.weights[..., None] * (slips.mT @ slips)
    regulator = riccati.eliminate_states(jacobian, hessian, problem.weights, border, problem.model.field.inputs + d)
    regulator = within_waveform(regulator, point, problem.model.field.inputs)
    factor, by_start = riccati.factorise(regulator, 0 * price), xp.zeros(d + problem.model.free, gradient.dtype)
    both = riccati.solve(regulator, factor, gradient @ own[0], by_start, point.residuals.defects)[0]
    return both[..., :w], both[..., w:]


def direction(
    problem: Transcription, point: Point, border: Border, stiffness: Scalar, barrier: Scalar, damping: Scalar
) -> tuple[Step, Scalar]:
    """The damped Gauss-Newton step, and the objective's slope along it."""
    (_, terminal, gaps), rho, normals = point.residuals, OPTIONS.restoration_penalty, point.normals
    compliance = point.slack / point.dual + xp.where(point.soft, 1 / rho, 0)
    pulls = (gaps + barrier / point.dual) / compliance  # The multipliers of the slacks, if nothing else moved.
    gradient = normals.added_to_gradient(xp.zeros_like(point.gradient), problem.shares * pulls)
    hessian = damping * problem.weights[..., None] * exact(np.eye(gradient.shape[2]))[None, None]
    hessian = normals.added_to_hessian(hessian, problem.shares / compliance)
    gradient = point.rows.added_to_gradient(gradient, rho * terminal)
    hessian = point.rows.added_to_hessian(hessian, rho)
    nodes, slips = _with_slips(problem, point, border, gradient, hessian, stiffness * rho)

    moves, before = normals.times(nodes), _slips(problem, point)
    dual = pulls + moves / compliance - point.dual
    slack = barrier / point.dual - point.slack - point.slack / point.dual * dual
    by_penalty = stiffness * xp.sum(problem.weights * before * (slips - before))
    by_penalty += dot(terminal, point.rows.times(nodes)) + xp.sum(problem.shares * gaps * (moves + slack))
    slope = rho * by_penalty - barrier * xp.sum(problem.shares * slack / point.slack)
    return Step(nodes, 0 * point.costates, 0 * point.multiplier, slack, dual), slope
