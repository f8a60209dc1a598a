"""Warns at once of a solve whose size alone will make it take minutes. Only on the host.

The rates are those of one core, from `benchmarks/scaling.py sizes`. They leave out the user's own functions.
"""

import warnings

from .._methods.interface import Solver
from .._problem.model import Model

_PATIENCE = 120  # Seconds.
# Steps of a typical solve: of descent, and of collocation.
_DESCENT_STEPS, _NEWTON_STEPS = 200, 40
# Seconds for each segment of a step. Descent goes back along the path once for each constraint, and then makes their
# gradients orthogonal. An implicit step, and collocation, factorise a dense matrix.
_PER_CONSTRAINT_AND_STATE = 2.5e-7
_PER_TWO_CONSTRAINTS_AND_INPUT = 1.5e-8
_PER_CUBED_STATE = 2e-9
_PER_CUBED_SIZE = 5e-9


def _descent_seconds(model: Model, segments: int, implicit: bool) -> float:
    states, inputs, constraints = model.x0.size, model.field.inputs, model.constraints
    each = _PER_CONSTRAINT_AND_STATE * constraints * states + _PER_TWO_CONSTRAINTS_AND_INPUT * constraints**2 * inputs
    return _DESCENT_STEPS * segments * (each + implicit * _PER_CUBED_STATE * states**3)


def _collocation_seconds(model: Model, segments: int) -> float:
    return _NEWTON_STEPS * segments * _PER_CUBED_SIZE * (model.x0.size + model.field.inputs) ** 3


def warn_if_long(solver: Solver, model: Model, segments: int, implicit: bool = False) -> None:
    """Of `solver` from a mesh of this many `segments`. Only descent can be `implicit`."""
    descends = solver.starts_unforced
    seconds = _descent_seconds(model, segments, implicit) if descends else _collocation_seconds(model, segments)
    if seconds <= _PATIENCE:
        return
    if descends:
        growth = "with the square of the constraints, and for a stiff system with the cube of the states"
    else:
        growth = "with the cube of the states and inputs"
    warnings.warn(
        f"This solve is likely to take {seconds / 60:.0f} minutes or more. It has {model.x0.size} states, "
        f"{model.field.inputs} inputs and {model.constraints} constraints, and the time of {solver.name} grows "
        f"{growth}. Use a coarser model, force a few modes, or aim at a few moments of the state, not all of it.",
        RuntimeWarning,
        stacklevel=2,
    )
