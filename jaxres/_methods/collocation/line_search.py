"""Step A-5 of the paper that `options` cites: the backtracking filter line search, with second-order corrections."""

from typing import NamedTuple

from jaxtyping import Array, Int

from ..._numerics.arrays import Flag
from ..._numerics.driver import NO, cond, lazy_select, update_if, while_loop, xp
from ..._numerics.log import note
from ..._problem.results import RUNNING
from .barrier import longest_step, safeguarded
from .evaluation import TrialPoint, evaluate, with_errors
from .line import Acceptance, Line, check_trial
from .options import OPTIONS
from .search_direction import Direction, newton_line
from .state import Evaluated, NewtonState, Setting
from .transcription import Iterate


class LineSearch(NamedTuple):
    succeeded: Flag
    reached: Evaluated  # The last trial,
    line: Line  # where it lies,
    verdict: Acceptance  # and what was found of it.
    trials: Int[Array, ""]


class _Progress(NamedTuple):
    goes_on: Flag
    needs_step: Flag  # Newton's, or a correction of it.
    line: Line  # With the next trial, if it goes on.
    candidate: TrialPoint
    verdict: Acceptance
    trials: Int[Array, ""]


def line_search(setting: Setting, state: NewtonState, direction: Direction) -> LineSearch:
    """A new start is taken as it is, as the only trial. So a compiled program holds the model once."""
    restarts = state.restart.is_wanted

    def solved(line: Line, corrects: Flag) -> Line:
        residuals = lazy_select(corrects, lambda: line.residuals, lambda: state.point.residuals)
        found = newton_line(setting, state, direction.system, residuals)
        return cond(corrects, lambda: line._replace(trial=found.trial), lambda: found)

    def attempt(progress: _Progress) -> _Progress:
        line = update_if(
            progress.needs_step, lambda line: solved(line, progress.trials > 0), progress.line
        )  # 5.6
        iterate = cond(restarts, lambda: state.restart.iterate, lambda: trial_point(setting, state, direction, line))
        candidate = evaluate(setting, state, iterate)
        is_finite = candidate.point.is_finite & xp.isfinite(candidate.measures.objective)
        verdict = lazy_select(
            restarts,
            lambda: Acceptance(is_finite),
            lambda: check_trial(line, state.phase.filter, state.measures, candidate.measures, is_finite),  # 5.4
        )
        goes_on = ~lazy_select(restarts, lambda: restarts, lambda: verdict.accepted | line.is_last_resort)
        corrects, line = cond(
            goes_on, lambda: _next_trial(setting, state, line, candidate, verdict), lambda: (goes_on, line)
        )
        return _Progress(goes_on, corrects, line, candidate, verdict, progress.trials + 1)

    start = _Progress(
        goes_on=state.result == RUNNING,
        needs_step=(state.result == RUNNING) & ~restarts & ~state.phase.restoring,
        line=direction.restoring_line,
        candidate=state.at and TrialPoint(state.point, state.at.survey, state.measures),  # None at first, on the host.
        verdict=Acceptance(NO),
        trials=xp.int32(0),
    )
    *_, line, candidate, verdict, trials = while_loop(lambda progress: progress.goes_on, attempt, start)
    reached = with_errors(setting, state, candidate)
    succeeded = lazy_select(
        restarts, lambda: restarts, lambda: verdict.accepted | _lowers_error(state, reached, verdict)
    )
    return LineSearch(succeeded, reached, line, verdict, trials)


def trial_point(setting: Setting, state: NewtonState, direction: Direction, line: Line) -> Iterate:
    """The multipliers of the slacks take a step of their own length (14c, 15b, 16)."""
    point, barrier, (step, length) = state.point, state.phase.barrier, line.trial
    dual = point.dual + longest_step(point.dual, step.dual, barrier) * step.dual
    dual = safeguarded(dual, point.slack + length * step.slack, barrier)
    return setting.problem.moved(point, state.units, step, length, dual, direction.regularisation.used)


def _next_trial(
    setting: Setting, state: NewtonState, line: Line, rejected: TrialPoint, verdict: Acceptance
) -> tuple[Flag, Line]:
    """Steps A-5.5 to A-5.10: whether the step is to be corrected; or else it is shortened."""
    note(lambda: f"         {line.description} is rejected: {verdict.reason}.")
    # A correction is to keep the step along a curved constraint, so it also cancels the room that the slacks took up.
    stray = rejected.point.before_slack_reset
    violation = state.phase.violation(setting.problem, stray)
    corrects = verdict.is_finite & verdict.is_trusted & line.may_correct(state.measures.violation, violation)
    return corrects, cond(
        corrects,
        lambda: line.corrected(stray.residuals, violation),
        lambda: line.backtracked(state.measures, state.phase.filter),
    )


def _lowers_error(state: NewtonState, reached: Evaluated, verdict: Acceptance) -> Flag:
    """Section 3.3. Once the search has failed, the longest step is taken after all if it cuts the optimality error."""
    falls = reached.errors.total <= OPTIONS.error_progress * state.errors.total
    return verdict.is_finite & ~state.phase.restoring & falls
