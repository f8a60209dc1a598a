"""What the interior-point method learns of a point: first what the line search needs, and then its errors."""

from typing import NamedTuple

from .convergence import errors_at
from .filter import Measures
from .scaling import Survey
from .state import Evaluated, NewtonState, Setting
from .transcription import Iterate, Point


class TrialPoint(NamedTuple):
    point: Point
    survey: Survey
    measures: Measures


def evaluate(setting: Setting, state: NewtonState, iterate: Iterate) -> TrialPoint:
    """In the units and the phase of `state`."""
    problem, phase = setting.problem, state.phase
    iterate = problem.conforming(iterate)
    survey = problem.expand(iterate)
    point = problem.point(iterate, survey, state.units, setting.is_pinned(state), phase.relaxation)
    return TrialPoint(point, survey, phase.measures(problem, point))


def with_errors(setting: Setting, state: NewtonState, candidate: TrialPoint) -> Evaluated:
    gradient = setting.problem.stationarity(candidate.point)
    return Evaluated(*candidate, gradient, errors_at(setting, state, candidate.point, gradient))
