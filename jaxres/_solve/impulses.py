"""Tells a cost whose infimum needs an impulse, which no forcing attains, from a mesh that is merely too coarse.

Where H is linear in an input and nothing bounds that, each finer mesh only makes its pulse taller and narrower.
"""

import numpy as np

from .._methods.collocation.path import CollocationPath
from .._methods.collocation.radau import NODES
from .._problem.model import Model
from .rounds import Attempt

_TALL = 1e4  # Times the input's mean size. The pulse then lasts about one over this of the duration.


def is_impulsive(model: Model, attempt: Attempt) -> bool:
    """Only on the host."""
    path = attempt.outcome.path
    if model.effort_weight > 0 or not isinstance(path, CollocationPath) or not attempt.too_coarse:
        return False
    if model.waveform is not None:
        return False
    if not attempt.stationary or model.field.spends or not model.field.state_limits.all():
        return False
    force = model.clip(path.node_force)
    means = np.sum(path.spans * np.abs(force), axis=(0, 1)) / path.duration
    tall = np.abs(force) > _TALL * means
    if model.bounds is not None:
        tall &= np.isinf(np.where(force > 0, model.bounds[1], model.bounds[0]))
    if not tall.any() or model.field.is_affine:
        return bool(tall.any())
    times = model.times(path.edges, path.duration, NODES)
    is_linear = model.force_curvature(times, path.node_states, force, path.node_costates) == 1
    return bool(np.any(tall & is_linear))
