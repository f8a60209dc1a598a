"""The trials along a search direction, and the test of each. Steps and equations are numbered as in `options`."""

from typing import NamedTuple

from jaxtyping import Array, Int

from ..._numerics.arrays import Flag, Scalar
from ..._numerics.driver import NO, YES, xp
from . import filter as filters
from .barrier import longest_step
from .filter import Filter, Measures
from .options import OPTIONS
from .transcription import Point, Residuals, Step

_SHORTEST = 1e-4  # Of the trusted length. α_min (23) is zero at a feasible point, and each trial costs an evaluation.


class TrialStep(NamedTuple):
    """The point that is `length` along `step`."""

    step: Step
    length: Scalar

    @property
    def trusted_length(self) -> Scalar:
        return OPTIONS.trust_radius / xp.max(xp.abs(self.step.nodes))


class Line(NamedTuple):
    trial: TrialStep
    newton: (
        TrialStep  # The search direction, with the length that it has come down to. A correction leaves it for a while.
    )
    longest: Scalar  # α_max (15a).
    slope: Scalar  # Of the objective along it.
    residuals: Residuals  # What the step of `trial` cancels: c, or c_soc (27).
    corrections: Int[Array, ""]  # So far; or −1 once it backtracks.
    last_violation: Scalar  # Of the trial before, if this one is a correction.
    is_tiny: Flag  # Rounding hides all that the step does but to the multipliers (Section 3.9).
    is_last_resort: Flag  # The steps have become too short, and the longest is looked at once more.

    @classmethod
    def along(cls, point: Point, step: Step, slope: Scalar, barrier: Scalar) -> "Line":
        """Step A-5.1. The first trial goes as far as the slacks allow."""
        longest = longest_step(point.slack, step.slack, barrier)
        trial = TrialStep(step, longest)
        is_tiny = xp.maximum(xp.max(xp.abs(step.nodes)), xp.max(xp.abs(step.slack) / point.slack)) <= point.rounding
        return cls(trial, trial, longest, slope, point.residuals, xp.int32(0), 0 * slope, is_tiny, NO)

    @property
    def was_cut_short(self) -> Flag:
        return self.newton.length < OPTIONS.short_step * self.longest

    @property
    def description(self) -> str:
        return "Its second-order correction" if self.corrections > 0 else f"A step of {self.trial.length:.2g}"

    def may_correct(self, violation: Scalar, at_trial: Scalar) -> Flag:
        """Steps A-5.5 and A-5.9: after a first trial that raised the violation, or a correction that lowered it."""
        first = (self.corrections == 0) & (at_trial > violation)
        again = (self.corrections > 0) & (at_trial < OPTIONS.correction_progress * self.last_violation)
        return (first | again) & (self.corrections < OPTIONS.most_corrections)

    def corrected(self, at_trial: Residuals, violation: Scalar) -> "Line":
        """With the right-hand side for a second-order correction (27). Its step is still to be found."""
        pairs = zip(self.residuals, at_trial, strict=True)
        residuals = Residuals._make(self.trial.length * before + after for before, after in pairs)
        return self._replace(residuals=residuals, corrections=self.corrections + 1, last_violation=violation)

    def backtracked(self, point: Measures, filter: Filter) -> "Line":
        """Step A-5.10."""
        trusted = self.newton.trusted_length
        length = xp.minimum(self.newton.length / 2, trusted)
        full = xp.minimum(self.longest, trusted)
        shortest = xp.maximum(filters.shortest_step(point, self.slope, filter.small_violation), _SHORTEST * full)
        exhausted = ~(length > shortest)
        return self._replace(
            trial=self.newton._replace(length=xp.where(exhausted, full, length)),
            newton=self.newton._replace(length=length),
            corrections=xp.int32(-1),
            is_last_resort=exhausted,
        )


class Acceptance(NamedTuple):
    is_finite: Flag
    is_trusted: Flag = YES
    passes_filter: Flag = YES
    needs_armijo: Flag = NO
    progresses: Flag = YES
    augments: Flag = NO  # Whether the filter is to be augmented if the trial is accepted.

    @property
    def accepted(self) -> Flag:
        return self.is_finite & self.is_trusted & self.passes_filter & self.progresses

    @property
    def reason(self) -> str:
        """For a rejection."""
        if not self.is_finite:
            return "the model is not finite there"
        if not self.is_trusted:
            return "it is long, and the linear model fails along it"
        if not self.passes_filter:
            return "the filter forbids it"
        return "it fails Armijo's condition" if self.needs_armijo else "neither the violation nor the cost falls"


def check_trial(line: Line, filter: Filter, point: Measures, trial: Measures, is_finite: Flag) -> Acceptance:
    """Steps A-5.3 and A-5.4. A corrected step is judged by the length and the slope of the original."""
    switches = filters.switches(point, line.slope, line.newton.length)
    armijo = filters.meets_armijo(point, trial, line.slope, line.newton.length)
    needs_armijo = switches & (point.violation <= filter.small_violation)
    foreseen = trial.violation <= (1 - line.trial.length / 2) * point.violation + filter.small_violation
    return Acceptance(
        is_finite=is_finite,
        is_trusted=(line.trial.length <= line.trial.trusted_length) | foreseen & ((point.violation > 0) | armijo),
        passes_filter=filter.admits(trial) | line.is_tiny,
        needs_armijo=needs_armijo,
        progresses=xp.where(needs_armijo, armijo, filters.improves(point, trial)) | line.is_tiny,
        augments=~(switches & armijo) & ~line.is_tiny,
    )
