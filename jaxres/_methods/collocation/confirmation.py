"""Confirms a predicted path by one full step of Newton's method, and the iteration's own test of convergence.

With no loop over steps, trials or meshes, this compiles in a fraction of the iteration's time, and no lane of a batch
waits for another. What it does not confirm is left to the iteration.
"""

from ..._numerics.driver import YES
from ..._problem.model import Model
from ..._problem.results import RESULTS, first
from ..._problem.solution import Outcome
from ..interface import Perturbation, Seed, Solver
from .answer import outcome_of
from .convergence import has_converged
from .direction import factorise
from .evaluation import evaluate, with_errors
from .inequalities import has_barrier
from .line_search import trial_point
from .negligible import negligible_force
from .newton import begin
from .search_direction import Direction, move_along, newton_line
from .state import NewtonState, Setting
from .transcription import Iterate


def can_confirm(model: Model) -> bool:
    """A barrier takes several steps to fall, and a free τ several to tell a minimum from a shelf."""
    return not has_barrier(model) and not model.free


def _at(setting: Setting, state: NewtonState, iterate: Iterate) -> NewtonState:
    at = with_errors(setting, state, evaluate(setting, state, iterate))
    negligible = negligible_force(setting, at.point, at.survey, state.units, state.negligible)
    return state._replace(at=at, negligible=negligible, steps=state.steps + 1)


def confirmed(solver: Solver, model: Model, seed: Seed) -> Outcome:
    """A success only if the step needed no inertia correction, which proves a minimum."""
    (setting,), state = begin(solver, model, seed, Perturbation.slight(model).removed())
    state = _at(setting, state, state.restart.iterate)

    none = state.regularisation.used
    system = factorise(setting.problem, state.point, state.units, setting.is_held(state), none, none)
    line = newton_line(setting, state, system, state.point.residuals)
    direction = Direction(system, line, state.regularisation._replace(used=system.factor.regularisation))
    state = _at(setting, state, trial_point(setting, state, direction, line))
    state = state._replace(regularisation=direction.regularisation, last=move_along(direction, line))

    units = setting.scaling.renewed(model, state.at.survey, state.point.iterate.force, state.units, YES)
    converged = has_converged(setting, state) & ~units.differ(state.units)
    return outcome_of(setting, state._replace(result=first((converged, RESULTS.successful), default=RESULTS.stalled)))
