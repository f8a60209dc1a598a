"""How descent leaves a degenerate start, from which the gradient leads nowhere or to a saddle.

| at the start | remedy |
|---|---|
| A symmetry would hold the path on a saddle | a random perturbation is added to the first step |
| K has no gradient, as an energy has none at rest | z is nudged off zero, by ever more until it has one |
| K has no derivative, as a distance has none at zero | the same |
| The costs have no gradient, so rest may be their maximum | one nudge; if descent then heads back, z is set to zero |
"""

from typing import NamedTuple

from ..._numerics.arrays import Flag, Scalar, by_precision, norm
from ..._numerics.driver import select, xp
from ..descent.orthogonal import Vector
from ..descent.point import BACK_AT_REST, DescentPoint
from ..interface import SLIGHT
from .line_search import Line
from .merit import TrialPoint

_LARGE_PERTURBATION = 0.1  # Relative to the step. A larger one is meant to go uphill, so the merit does not judge it.
_FIRST_NUDGE = 1e-30, 1e-12  # In float64 and float32.
_NUDGE_GROWTH, _LARGEST_NUDGE = 1e4, 1e12  # The nudges span any units in a dozen passes.


class EscapeState(NamedTuple):
    perturbation: Scalar  # Its size; zero once it is applied.
    nudge: Scalar  # The size of the next; zero once there is no need.
    first_step: Vector  # With its perturbation.

    @property
    def is_exhausted(self) -> Flag:
        return self.nudge >= _LARGEST_NUDGE


class Degeneracy(NamedTuple):
    """Of an accepted point."""

    stuck: Flag  # It has no gradient to follow,
    nudge: Scalar  # so the next trial is a random forcing of this size.
    hopeless: Flag  # Even the largest nudge has left it stuck.
    cleared: Flag  # Neither a nudge nor the perturbation is to come, so the point may be an answer.


class Escape(NamedTuple):
    """The random direction in which to leave the start."""

    direction: Vector  # Of unit length.
    step_factor: Scalar  # As in `Perturbation`.

    def init(self, z: Vector, perturbation: Scalar) -> EscapeState:
        return EscapeState(perturbation, xp.zeros_like(perturbation) + by_precision(*_FIRST_NUDGE), z)

    def diagnose(self, state: EscapeState, trial: TrialPoint, is_first: Flag) -> Degeneracy:
        point, size, nudge = trial.point, norm(trial.point.z), state.nudge
        idle = (norm(trial.projection.step) == 0) & (state.perturbation * size == 0)  # There is no step to take.
        stuck = trial.merit.deficient & (nudge > 0) & (~is_first | idle)
        if point.costs is not None:
            stationary = is_first & (size == 0) & idle & ~stuck
            costs = xp.abs(point.costs) + (point.costs == 0)  # They bound what a forcing could pay.
            stuck, nudge = stuck | stationary, xp.where(stationary, SLIGHT * xp.sqrt(costs), nudge)
        hopeless = stuck & (state.nudge > _LARGEST_NUDGE)
        return Degeneracy(stuck, nudge, hopeless, ~stuck & ((state.perturbation == 0) | (size == 0)))

    def redirect(
        self, state: EscapeState, line: Line, point: DescentPoint, found: Degeneracy
    ) -> tuple[Line, EscapeState]:
        """The line to take from an accepted `point`. Once the start is left behind, that is `line` itself."""
        line = self._perturbed(state, line, point.z)
        new = EscapeState(
            perturbation=xp.where(found.stuck, state.perturbation, 0),
            nudge=xp.where(found.stuck, _NUDGE_GROWTH * state.nudge, 0),
            first_step=xp.where(state.perturbation > 0, line.step, state.first_step),
        )
        if point.costs is not None:
            size = norm(point.z)
            returning = (size > 0) & (size < BACK_AT_REST * norm(state.first_step))
            returning &= found.cleared & (point.constraint_error == 0)
            line = select(returning, line._replace(step=-point.z, trusted=returning), line)
        nudged = line._replace(step=found.nudge * self.direction - point.z, trusted=found.stuck)
        return select(found.stuck, nudged, line), new

    def retry(self, state: EscapeState, line: Line, trial: TrialPoint) -> tuple[Flag, Line, EscapeState]:
        """Whether the rejected `trial` on `line` was on a kink of K at the start, and if so the line that leaves it."""
        on_kink = trial.kinked & line.trusted & (state.nudge > 0) & ~state.is_exhausted
        new = state._replace(nudge=xp.where(on_kink, _NUDGE_GROWTH * state.nudge, state.nudge))
        return on_kink, line._replace(step=state.nudge * self.direction), new

    def _perturbed(self, state: EscapeState, line: Line, z: Vector) -> Line:
        length = norm(line.step)
        random = state.perturbation * xp.maximum(norm(z), length)
        factor = xp.where(state.perturbation > 0, self.step_factor, 1)
        trusted = (random > _LARGE_PERTURBATION * length) | (factor != 1)
        return line._replace(step=factor * line.step + random * self.direction, trusted=trusted)
