"""Words a failure for the user."""

import math

import numpy as np

from .._problem.results import RESULTS, among, code, member, message
from .._problem.solution import Solution

_NEAR = 1e-3  # Past this, no `rtol` loosens stationarity or the constraint.


def explain(solution: Solution, rtol: float) -> str:
    """The result's message, and if the answer fell only just short, the `rtol` that accepts it."""
    result = int(code(solution.result))  # A plain value, even under `jax.grad`.
    text = message(member(result))
    if among(result, RESULTS.max_steps_reached, RESULTS.stalled, RESULTS.mesh_too_coarse):
        names = "constraint_error", "stationarity_error", "discretisation_error"
        reached = float(np.max([solution.stats[name] for name in names]))
        if rtol < 10 * reached < 10 * _NEAR:
            accepted = 10.0 ** math.ceil(math.log10(reached) + 0.5)
            text += (
                f" It reached a relative accuracy of {reached:.0e}, which a method with `rtol={accepted:.0e}` accepts."
            )
    return text
