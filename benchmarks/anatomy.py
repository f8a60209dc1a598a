"""One gradient, apart from any solve. This is the only benchmark that reaches past the public interface."""

from functools import partial

import jax
import numpy as np

from jaxres import Direct
from jaxres._methods.descent.rollout import Constraint, linearise
from jaxres._numerics.driver import kernel
from jaxres._numerics.unstable import BATCH_OPTIONS
from jaxres._sweep.family import Family


@partial(kernel, options=BATCH_OPTIONS)
def _gradients(family, points, forces):
    def gradient(point, force):
        model = family(point)
        times = model.duration * np.linspace(0, 1, len(force) + 1)
        return linearise(Direct()._solver.ode_solver, model.field, Constraint(model.terminal), times, model.x0, force)

    return jax.vmap(gradient)(points, forces).by_force


def gradient(family, names, points, segments):
    """A function that takes the path and its derivative at all `points` at once."""
    traced = Family.trace(family, tuple(names))
    forces = np.zeros((len(points), segments, Direct()._solver.points, traced.outline.field.inputs))
    operands = jax.device_put((points, forces))
    return lambda: _gradients(traced, *operands)
