"""The least δ_w of each direction, which shortens it as in the Levenberg–Marquardt method.

The paper regularises only as much as the inertia needs, and leaves the rest to the line search.
"""

from ..._numerics.arrays import Scalar, constant
from ..._numerics.driver import xp
from .convergence import is_acceptable
from .filter import Measures
from .line import Line
from .options import OPTIONS
from .state import NewtonState, Regularisation, Setting


def least(setting: Setting, state: NewtonState) -> Scalar:
    """For the next direction. At a stationary point it is slight if it can be, so that the pivots prove a minimum."""
    error, slight = state.errors.stationarity, OPTIONS.slight_damping
    damping = xp.maximum(state.regularisation.damping, xp.minimum(OPTIONS.damping_by_error * error, slight))
    proves = (error <= setting.solver.stationarity) & (state.counts.failures == 0)
    damping = xp.where(proves, xp.minimum(damping, slight), damping)
    settled_for = state.counts.acceptable - OPTIONS.acceptable_iterations
    settling = OPTIONS.settling_damping * constant(OPTIONS.regularisation_growth) ** settled_for.astype(error.dtype)
    return xp.maximum(damping, xp.where(is_acceptable(state), settling, 0))


def after_step(regularisation: Regularisation, line: Line, origin: Measures) -> Regularisation:
    """Far from feasible, a step is short because the way is long, and damping would only lengthen that."""
    raised = xp.maximum(OPTIONS.regularisation_growth * regularisation.used, OPTIONS.slight_damping)
    lowered = OPTIONS.regularisation_decay * regularisation.damping
    short = line.was_cut_short & (origin.violation < OPTIONS.trust_radius)
    return regularisation._replace(damping=xp.where(short, raised, lowered))


def after_failure(regularisation: Regularisation) -> Regularisation:
    raised = OPTIONS.first_regularisation_growth * regularisation.used
    return regularisation._replace(damping=xp.maximum(raised, OPTIONS.first_regularisation))
