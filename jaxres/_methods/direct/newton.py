"""Newton's method with feedback in the rollout (differential dynamic programming), on one mesh at one duration.

Feedback holds each trial near the present path, so a step is not amplified along an unstable one. The constraint
enters through an augmented Lagrangian whose weight starts low, which lets the path relax before it is pulled taut.
The loop runs in Python, outside any trace, and costs time in proportion to the number of segments.
"""

from typing import Any

import jax
import numpy as np

from ..._numerics.arrays import constant, epsilon, magnitudes
from ..._problem.model import Model
from ..._problem.results import RESULTS
from ..interface import Kick
from .path import kick_direction
from .riccati import Iterate, Local, Penalty, Plan, constraint_at, expand_segments, plan, roll_out
from .settings import Settings

BLOCK = 64  # Segments are expanded this many at a time, so that a finer mesh does not compile that again.
_TRUST = (1, 1 - 1e-5, 0.999, 0.99, 0.96, 0.9, 0.8, 0.65, 0.45, 0.25, 0.1, 0.02, 0)
_RAISES = 24  # Of the penalty, tenfold each, before the target counts as unreachable.


class Newton:
    """Holds the penalty from one call of `solve` to the next, so that a new mesh or duration starts warm."""

    def __init__(self, settings: Settings, model: Model, kick: Kick, multiplier: Any):
        self.settings, self.model, self.kick = settings, model, kick
        self.penalty = Penalty(constant(multiplier), constant([np.inf] * model.constraints))
        self.steps = 0
        self.stationarity = self.miss = np.inf
        self._level, self._ceiling = 0 if np.any(multiplier) else len(_TRUST) - 1, np.inf

    def solve(self, now: Iterate) -> tuple[Iterate, Plan | None, Any]:
        """Converges from `now`, whose segments need not join up. Gives the last iterate and plan, and the result."""
        now = jax.device_get(now)
        size, tolerance = np.linalg.norm(now.z), self.settings.constraint
        if (joined := self._join(now)) is None:
            return now, None, RESULTS.non_finite
        now, proposal, raises, previous = joined, None, 0, np.inf
        # On a long horizon the phase has far to slide, and slides a fraction of a period at each step.
        while self.steps < self.settings.max_steps * max(len(now.z) // 256, 1):
            self.steps += 1
            c, _, scale = jax.device_get(constraint_at(self.model, now))
            self.miss = np.max(np.abs(c) / np.where(c == 0, 1, scale))
            if (proposal := self._plan(now, self._expand(now))) is None:
                break
            effort, pull = np.sum(now.z**2) / 2, self.penalty.weights @ c**2 / 2
            rounding = 10 * epsilon() * (effort + np.abs(now.multiplier) @ scale)
            self.stationarity = np.sqrt(max(proposal.decrease, 0) / effort) if effort else 0.0
            exact = _TRUST[self._level] > 0.9999  # Convex with the true Hessian, the subproblem proves a minimum.
            owed = np.abs(proposal.multiplier) @ np.abs(c)
            feasible = self.miss <= 0.1 * tolerance and owed <= 0.1 * tolerance * effort + rounding
            if feasible and exact and self.stationarity <= self.settings.stationarity:
                now = now._replace(costates=proposal.costates, multiplier=proposal.multiplier)
                return now, proposal, RESULTS.successful

            if not exact and proposal.decrease <= 1e-7 * (effort + pull) + rounding:
                moved = self._step_off_saddle(now, proposal, max(size, np.linalg.norm(now.z)))
            else:
                moved = self._search(now, proposal, rounding)
            if moved is None and feasible:
                break
            now = now if moved is None else moved
            if not feasible and (moved is None or proposal.decrease <= 0.01 * pull + rounding):
                slow = pull > 0.003 * previous
                raises, previous = raises + slow, pull * 10**slow
                if raises > _RAISES:
                    break
                self._tighten(now, proposal.multiplier if moved is not None and exact else None, 10.0**slow)
        else:
            return now, proposal, RESULTS.max_steps_reached
        return now, proposal, RESULTS.unreachable if self.miss > 10 * tolerance else RESULTS.stalled

    def _tighten(self, now: Iterate, multiplier: Any, factor: float) -> None:
        c, _, scale = jax.device_get(constraint_at(self.model, now))
        multiplier = self.penalty.multiplier + self.penalty.weights * c if multiplier is None else multiplier
        self.penalty = Penalty(multiplier, self._at_least_natural(factor * self.penalty.weights, now, scale))

    def _at_least_natural(self, weights: Any, now: Iterate, scale: np.ndarray) -> Any:
        """Missing the target by the size of the state should cost no less than the present effort."""
        natural = np.sum(now.z**2) / np.where(scale > 0, scale, np.inf) ** 2
        return constant(np.maximum(weights, np.minimum(natural, self._ceiling)))

    def _ease(self, now: Iterate, local: Local) -> None:
        """Weighs each constraint by no more than the inverse of its Gramian, which grows with the path."""
        c, rows, scale = jax.device_get(constraint_at(self.model, now))
        gramian, d = np.zeros_like(c), rows.shape[1]
        for i, jacobian in enumerate(local.jacobians[::-1]):
            both = rows @ jacobian
            rows, gramian = both[:, :d], gramian + np.sum(both[:, d:] ** 2, axis=1)
            if i == len(now.z) // 8:  # A component that has hardly moved yet says nothing of its natural size.
                self._ceiling = 1e3 / gramian
        weights = np.where(gramian > 0, 10 / np.minimum(gramian, np.finfo(c.dtype).max ** 0.5), 0)
        self.penalty = self.penalty._replace(
            weights=np.minimum(self._at_least_natural(weights, now, scale), self.penalty.weights)
        )

    def _expand(self, now: Iterate) -> Local:
        def block(i: int) -> Local:
            edges, inside = slice(i, i + BLOCK + 1), slice(i, i + BLOCK)
            part = Iterate(now.times[edges], now.states[edges], now.z[inside], now.costates[edges], now.multiplier)
            return expand_segments(self.model, part, solver=self.settings.solver)

        local = jax.tree.map(lambda *parts: np.concatenate(parts), *map(block, range(0, len(now.z), BLOCK)))
        if not (self.steps and self.penalty.multiplier.any()):
            self._ease(now, local)
        return local

    def _join(self, now: Iterate) -> Iterate | None:
        """A path that obeys the dynamics, near `now`; held ever more firmly until it stays finite."""
        local, scale = self._expand(now), np.asarray(magnitudes(now.states))
        hold = 1 / np.where(scale > 0, scale, 1) ** 2 / len(now.z)
        gaps = np.max(np.abs(local.ends - now.states[1:]) * np.sqrt(hold * len(now.z)))
        authority = np.sum((local.jacobians[:, :, len(hold) :] ** 2).sum(2) * hold) or 1
        for firmness in (0, *np.geomspace(1e-2, 1e8, 6) / authority):
            proposal = plan(self.model, now, local, self.penalty, constant(0), constant(firmness * hold))
            held = self._roll_out(now, np.asarray(proposal.step) * (gaps > 1e-2), proposal.feedback.gain)
            replayed = self._roll_out(now, 0 * now.z, 0 * proposal.feedback.gain)
            if np.isfinite(self._cost(moved := min(held, replayed, key=self._cost))):
                return moved
        return None

    def _plan(self, now: Iterate, local: Local) -> Plan | None:
        """The step that trusts the second derivatives most, short of making the subproblem indefinite."""
        for level in range(max(self._level - 3, 0), len(_TRUST)):
            proposal = plan(self.model, now, local, self.penalty, constant(_TRUST[level]), 0 * now.states[0])
            if proposal.convex:
                self._level = level
                return jax.device_get(proposal)
        return None

    def _roll_out(self, now: Iterate, step: Any, gain: Any) -> Iterate:
        return jax.device_get(roll_out(self.model, now, step, gain, solver=self.settings.solver))

    def _cost(self, now: Iterate) -> float:
        c = np.asarray(constraint_at(self.model, now)[0])
        cost = np.sum(now.z**2) / 2 + (self.penalty.multiplier + self.penalty.weights * c / 2) @ c
        return cost if np.isfinite(cost + np.sum(now.states)) else np.inf

    def _step_off_saddle(self, now: Iterate, proposal: Plan, size: Any) -> Iterate | None:
        direction = np.reshape(kick_direction(self.kick, len(now.z), self.settings.points), now.z.shape)
        moved = self._roll_out(now, 0.02 * size * direction, proposal.feedback.gain)
        return moved if np.isfinite(self._cost(moved)) else None

    def _search(self, now: Iterate, proposal: Plan, rounding: float) -> Iterate | None:
        cost = self._cost(now)
        for length in (0.4**i for i in range(16)):
            trial = self._roll_out(now, length * proposal.step, proposal.feedback.gain)
            if self._cost(trial) <= cost - 0.1 * length * proposal.decrease + rounding:
                return trial._replace(
                    costates=now.costates + length * (proposal.costates - now.costates),
                    multiplier=now.multiplier + length * (proposal.multiplier - now.multiplier),
                )
        return None
