"""`resonance_curve`: a sweep that plays each forcing on a plant."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, ArrayLike

from .._methods.direct.method import Direct
from .._numerics.arrays import Scalar, by_precision, constant
from .._numerics.driver import running, to_host, xp
from .._numerics.unstable import outside_trace
from .._problem.inputs import positive_scalar
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.solution import Solution
from .._solve.choice import Preferred
from .._solve.guess import check_solution
from .._sweep.grid import Points
from .._sweep.readings import Variable
from .._sweep.run import run
from .._sweep.shooting import Corrector
from .drive import as_plant, respond
from .lanes import can_drive, drive_in_lanes
from .plant import bare_plant

if TYPE_CHECKING:
    import xarray


def design_method() -> Direct:
    """Tighter than the default: an error in the forcing affects a plant at first order, the effort at second."""
    return Preferred(rtol=by_precision(1e-7, None))


@dataclass(frozen=True)
class _Drive:
    scalars = "model_effort", "model_duration"

    def variables(self) -> dict[str, Variable]:
        number = Variable({}, constant(np.nan))
        return {"effort": number, "time": number, "reached": Variable({}, np.False_)}

    def measure(self, subject: tuple[Model, Scalar | None], solution: Solution) -> dict[str, Array]:
        plant, horizon = subject
        check_solution("family", solution, plant)
        reached, arrival = respond(plant, solution, horizon)
        return {"effort": arrival.effort, "time": arrival.time, "reached": reached}

    def measure_in_lanes(
        self, subject: tuple[Model, Scalar | None], corrector: Corrector, points: Points, extremals: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Also gives the points that it could measure. It runs on the host, or in a compiled batch."""
        (plant, horizon), model = to_host(subject), corrector.family.outline
        if plant.field.inputs != model.field.inputs or not can_drive(plant, model):
            return {}, np.zeros(len(points), bool)
        with running(host=outside_trace()):
            design = corrector.shooting, points.T, corrector.extremals(extremals)
            time, effort, is_known = drive_in_lanes(bare_plant(plant), horizon, *design)
            return {"effort": effort, "time": time, "reached": ~xp.isnan(time)}, is_known


def resonance_curve(
    family: Callable[..., Problem], grid: Any, plant: Problem, *, horizon: ArrayLike | None = None, **sweep_options: Any
) -> "xarray.Dataset":
    """Designs the optimal forcing for `family(**point)` at each point of `grid`, and `drive`s `plant` with it.

    The plant's effort is least where the model matches it. `horizon` is as for `drive`, and `grid` and the other
    options are as for `sweep`.

    Returns:
        A Dataset with the plant's `effort`, `time` and `reached`; and the design's `model_effort`, `model_duration`,
        `success` and `result`.
    """
    as_plant(plant)
    if sweep_options.get("method") is None:
        sweep_options["method"] = design_method()
    limit = None if horizon is None else positive_scalar("horizon", horizon)
    return run(family, grid, (_Drive(), plant, limit), **sweep_options)
