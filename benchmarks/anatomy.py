"""Where jaxres's own time goes. This is the only part of the benchmarks that reaches past the public interface."""

from functools import partial

import jax
import numpy as np
import timing

from jaxres import Direct
from jaxres._methods.direct.rollout import Constraint, linearise
from jaxres._numerics.driver import kernel
from jaxres._sweep.family import Family
from jaxres._sweep.pilot import run_pilot


@partial(kernel, batch=True)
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


def of_sweep(family, names, points):
    """The mesh that a sweep chooses, and the microseconds a point of its pilot and of one gradient."""
    traced = Family.trace(family, tuple(names))
    predictor, pilot = timing.timed(lambda: run_pilot(traced, points, len(points), Direct()), 3)
    _, segments, lanes = predictor.layout
    one = timing.timed(gradient(family, names, np.resize(points, (lanes, len(names))), segments), 100)[1]
    return {"segments": segments, "pilot": 1e6 * pilot / len(points), "gradient": 1e6 * one / lanes}
