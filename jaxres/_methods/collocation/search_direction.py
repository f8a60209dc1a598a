"""Step A-4 of the paper that `options` cites: the direction in which the line search looks, in either phase."""

from typing import NamedTuple

from ..._numerics.driver import blank, traced_once, update_if, xp
from ..._problem.results import RUNNING
from . import damping, direction, least_violation
from .direction import NewtonSystem
from .line import Line
from .state import LastStep, NewtonState, Regularisation, Setting
from .transcription import Residuals


class Direction(NamedTuple):
    """What the phase does not use is blank, and so is everything if the next point is a new start."""

    system: NewtonSystem  # The line search solves it, for Newton's step and for each of its corrections.
    restoring_line: Line
    regularisation: Regularisation


def search_direction(setting: Setting, state: NewtonState) -> Direction:
    wanted, restoring = ~state.restart.is_wanted & (state.result == RUNNING), state.phase.restoring

    @traced_once
    def factorised() -> tuple[NewtonSystem, Regularisation]:
        least, last = damping.least(setting, state), state.regularisation.last
        system = direction.factorise(setting.problem, state.point, state.units, setting.is_held(state), least, last)
        used = system.factor.regularisation
        return system, state.regularisation._replace(used=used, last=xp.where(used > least, used, last))

    @traced_once
    def restored() -> tuple[Line, Regularisation]:
        """Its damping is at least ζ (29)."""
        problem, point, phase = setting.problem, state.point, state.phase
        used = xp.maximum(state.regularisation.damping, xp.sqrt(phase.barrier))
        border = problem.border(state.units, setting.is_held(state))
        step, slope = least_violation.direction(problem, point, border, phase.stiffness, phase.barrier, used)
        return Line.along(point, step, slope, phase.barrier), state.regularisation._replace(used=used)

    system, _ = blank(factorised) or (None, None)
    line, _ = blank(restored) or (None, None)
    system, regularisation = update_if(wanted & ~restoring, lambda _: factorised(), (system, state.regularisation))
    line, regularisation = update_if(wanted & restoring, lambda _: restored(), (line, regularisation))
    return Direction(system, line, regularisation)


def newton_line(setting: Setting, state: NewtonState, system: NewtonSystem, residuals: Residuals) -> Line:
    """Along the step that cancels these `residuals`: the point's own (11), or those of a correction (26)."""
    problem, point, barrier = setting.problem, state.point, state.phase.barrier
    step = direction.newton_step(problem, system, point, state.at.gradient, residuals, barrier)
    slope = xp.sum(point.gradient * step.nodes) - barrier * xp.sum(problem.shares * step.slack / point.slack)
    return Line.along(point, step, slope, barrier)


def move_along(direction: Direction, line: Line) -> LastStep:
    system = direction.system
    has_corner = system is not None and system.factor.corner is not None
    curvature = system.factor.last_curvature if has_corner else 0 * line.slope
    return LastStep(xp.asarray(True), line.slope, xp.max(xp.abs(line.trial.step.nodes), axis=(0, 1)), curvature)
