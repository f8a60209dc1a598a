"""Warns at once of a solve whose size alone may make it take minutes. Only on the host.

The rates are rough ones for one core, and leave out the time in the user's functions.
"""

import warnings

from .._methods.descent.constraints import count
from .._methods.interface import Solver
from .._problem.model import Model

_PATIENCE = 120  # Seconds.
_DESCENT_STEPS, _NEWTON_STEPS = 200, 40  # That a nonlinear problem often takes.
# Seconds for each segment of a step. Descent goes back along the path once for each constraint, and then makes their
# gradients orthogonal. An implicit step, and collocation, factorise a dense matrix.
_PER_CONSTRAINT_AND_STATE = 2.5e-7
_PER_TWO_CONSTRAINTS_AND_INPUT = 1.5e-8
_PER_CUBED_STATE = 2e-9
_PER_CUBED_SIZE = 5e-9


def _descent_seconds(model: Model, implicit: bool) -> float:
    states, inputs, constraints = model.x0.size, model.field.inputs, count(model)
    gradients = _PER_CONSTRAINT_AND_STATE * constraints * states
    orthogonal = _PER_TWO_CONSTRAINTS_AND_INPUT * constraints**2 * inputs
    return gradients + orthogonal + implicit * _PER_CUBED_STATE * states**3


def warn_if_long(solver: Solver, model: Model, segments: int, implicit: bool = False) -> None:
    """Of `solver` from a mesh of this many `segments`. Only descent can be `implicit`."""
    if solver.starts_unforced:
        each, steps = segments * _descent_seconds(model, implicit), _DESCENT_STEPS
        growth = "the square of the constraints, and for a stiff system the cube of the states"
    else:
        each, steps = segments * _PER_CUBED_SIZE * (model.x0.size + model.field.inputs) ** 3, _NEWTON_STEPS
        growth = "the cube of the states and inputs"
    if each * steps > _PATIENCE:
        warnings.warn(
            f"This solve may take many minutes. With {model.x0.size} states, {model.field.inputs} inputs and "
            f"{count(model)} constraints, each step of {solver.name} takes about {each:.2g} s on its first mesh, "
            f"and a solve takes from ten steps to hundreds. That time grows as {growth}. Use a coarser model, force a "
            "few modes, or aim at a few moments of the state rather than all of it.",
            RuntimeWarning,
            stacklevel=2,
        )
