"""`verify` at many points of a sweep.

Most answers pass on their own segments, so a batch first runs a quick program that splits none. What that leaves
open goes to the whole of `verify`: in a batch if there is enough of it, and in the end on the host, whose windows have
no fixed room. So only the host ever rejects an answer.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from .._numerics.arrays import constant, take
from .._numerics.compile import Compiled
from .._numerics.placement import on_accelerator
from .._numerics.unstable import HASTY_OPTIONS, LANE_OPTIONS
from .._problem.model import Model
from .._problem.solution import Outcome, Solution
from .._verify.check import residual_names, verify_model, verify_unrefined
from .._verify.report import Report
from .._verify.size import numbers_held
from .devices import FEWEST_ROWS, Batched, for_each, lanes_in_cache
from .family import Family
from .grid import Points

Verdicts = dict[str, Any]
_FEWEST_LANES = 8  # On a CPU. With fewer, the time goes on starting kernels.
# Points of a sweep. The host checks so many in the time that it takes to compile the quick program, and the whole one.
_REPAYS = 384, 2048
_REPAYS_OPTIMISING = 2**27  # Points times the numbers that each works in. For less, compiling takes most of the time.
_MOST_STATES = 32  # For a batch on a CPU. With more, the host's BLAS is as quick.


def _recorded(model: Model) -> list[str]:
    """`maximum` counts only towards `verified`. A finished store of format 1 has no array for it, and must stay so."""
    return [name for name in residual_names(model) if name != "maximum"]


def blank_verdict(model: Model) -> Verdicts:
    """What a point holds where the solve failed."""
    names = *(f"{name}_residual" for name in _recorded(model)), "curvature", "lyapunov_exponent"
    return {"verified": np.False_} | dict.fromkeys(names, constant(np.nan))


def _verdict(model: Model, report: Report) -> Verdicts:
    residuals = {f"{name}_residual": report.residuals[name] for name in _recorded(model)}
    exponent = report.lyapunov_exponents[0]
    return {"verified": report.ok, **residuals, "curvature": report.curvature, "lyapunov_exponent": exponent}


def _whole(rtol: float, _: None, model: Model, outcome: Outcome) -> Verdicts:
    return _verdict(model, verify_model(model, Solution(model, outcome), rtol))


def _unrefined(rtol: float, model: Model, outcome: Outcome) -> Verdicts:
    report, is_resolved = verify_unrefined(model, Solution(model, outcome), rtol=rtol)
    return _verdict(model, report) | {"verified": report.ok & is_resolved}


def check_batch(family: Family, points: Points, outcomes: Outcome, *, rtol: float, refines: bool) -> dict[str, Array]:
    def check(point: Array, outcome: Outcome) -> Verdicts:
        return _whole(rtol, None, family(point), outcome) if refines else _unrefined(rtol, family(point), outcome)

    return family.mapped(check)(points, outcomes)


_optimised = Compiled(check_batch, options=LANE_OPTIONS)
_hasty = Compiled(check_batch, options=HASTY_OPTIONS)


class Checks(NamedTuple):
    family: Family
    rtol: float
    size: int  # Of the whole sweep.

    def __call__(self, points: Points, outcomes: Outcome) -> dict[str, np.ndarray]:
        """The verdicts on `outcomes`, which are stacked."""
        verdicts = {name: np.full(len(points), blank) for name, blank in blank_verdict(self.family.outline).items()}

        def enter(rows: np.ndarray, found: Verdicts) -> None:
            for name, values in found.items():
                verdicts[name][rows] = values

        for refines in (False, True):
            rows = np.flatnonzero(~verdicts["verified"])
            if len(rows) >= FEWEST_ROWS and self._repays_compiling(len(rows) / len(points), refines):
                for own, found in self._in_batches(points[rows], take(outcomes, rows), refines):
                    enter(rows[own], found)
        rows = np.flatnonzero(~verdicts["verified"])
        for own, found in for_each(_whole, self.rtol, None, self.family, points[rows], take(outcomes, rows), False):
            enter(rows[own], found)
        return verdicts

    def _repays_compiling(self, share: float, refines: bool) -> bool:
        """For this `share` of the sweep's points."""
        is_quicker = on_accelerator() or self.family.outline.x0.size <= _MOST_STATES
        return is_quicker and share * self.size >= _REPAYS[refines]

    def _in_batches(self, points: Points, outcomes: Outcome, refines: bool) -> Iterator[tuple[np.ndarray, Verdicts]]:
        numbers = numbers_held(self.family.outline, outcomes.path.edges.shape[1] - 1, refines)
        program = _optimised if refines or self.size * numbers >= _REPAYS_OPTIMISING else _hasty
        static = {"rtol": self.rtol, "refines": refines}
        return Batched(program, (self.family,), static, numbers, lanes_in_cache(numbers, _FEWEST_LANES))(
            points, outcomes
        )
