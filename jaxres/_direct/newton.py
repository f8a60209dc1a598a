"""Newton's method with feedback in the rollout (differential dynamic programming), on one mesh at one duration.

Feedback holds each trial near the present path, so a step is not amplified along an unstable one. The constraint
enters through an augmented Lagrangian whose weight starts low, which lets the path relax before it is pulled taut.
The loop runs in Python, outside any trace, and costs time in proportion to the number of segments.
"""

from typing import Any

import jax
import numpy as np

from .._arrays import constant, epsilon, magnitudes
from .._method import Kick
from .._model import Model
from .._results import RESULTS
from .path import kick_direction
from .riccati import Iterate, Local, Penalty, Plan, constraint_at, expand_segments, plan, roll_out
from .settings import Settings

BLOCK = 64  # Segments are expanded this many at a time, so that a finer mesh does not compile that again.
_TRUST = (1, 1 - 1e-5, 0.999, 0.99, 0.96, 0.9, 0.8, 0.65, 0.45, 0.25, 0.1, 0.02, 0)
_RAISES = 24


class Newton:
    """Holds the penalty from one call of `solve` to the next, so that a new mesh or duration starts warm."""

    def __init__(self, settings: Settings, model: Model, kick: Kick):
        self.settings, self.model, self.kick = settings, model, kick
        self.penalty: Penalty | None = None
        self.steps = 0
        self.stationarity = self.miss = np.inf
        self._level = len(_TRUST) - 1

    def solve(self, now: Iterate) -> tuple[Iterate, Plan | None, Any]:
        """Converges from `now`, whose segments need not join up. Gives the last iterate and plan, and the result."""
        now = jax.device_get(now)
        size = np.linalg.norm(now.z)
        joined = self._join(now)
        if joined is None:
            return now, None, RESULTS.non_finite
        now, proposal, raises, previous, local = joined, None, 0, np.inf, None
        while self.steps < self.settings.max_steps:
            assert self.penalty is not None
            self.steps += 1
            local = self._expand(now) if local is None else local
            proposal = self._plan(now, local)
            if proposal is None:
                return now, None, RESULTS.stalled
            c, _, scale = jax.device_get(constraint_at(self.model, now))
            effort, pull = np.sum(now.z**2) / 2, self.penalty.weights @ c**2 / 2
            rounding = 10 * epsilon() * (effort + np.abs(now.multiplier) @ scale)
            self.miss = np.max(np.abs(c) / np.where(c == 0, 1, scale))
            self.stationarity = np.sqrt(max(proposal.decrease, 0) / effort) if effort else 0.0
            exact = _TRUST[self._level] > 0.9999
            tolerance = self.settings.constraint
            feasible = (
                self.miss <= 0.1 * tolerance
                and np.abs(proposal.multiplier) @ np.abs(c) <= 0.1 * tolerance * effort + rounding
            )
            if feasible and exact and self.stationarity <= self.settings.stationarity:
                return (
                    now._replace(costates=proposal.costates, multiplier=proposal.multiplier),
                    proposal,
                    RESULTS.successful,
                )

            settled = proposal.decrease <= 0.01 * pull + rounding
            if not exact and proposal.decrease <= 1e-7 * (effort + pull) + rounding:
                size = max(size, np.linalg.norm(now.z))  # On a saddle: step off it.
                direction = kick_direction(self.kick, len(now.z), self.settings.points)
                moved = self._roll_out(now, 0.02 * size * np.reshape(direction, now.z.shape), proposal)
                moved = moved if np.isfinite(self._cost(moved)) else None
            else:
                moved = self._search(now, proposal, rounding)
            if moved is not None:
                now, local = moved, None
            elif feasible:
                return now, proposal, RESULTS.stalled
            if not feasible and (settled or moved is None):
                c, _, scale = jax.device_get(constraint_at(self.model, now))
                weights = self.penalty.weights
                multiplier = (
                    proposal.multiplier if moved is not None and exact else self.penalty.multiplier + weights * c
                )
                if pull > 0.003 * previous:
                    weights, raises, pull = 10 * weights, raises + 1, 10 * pull
                if raises > _RAISES:
                    return now, proposal, RESULTS.unreachable if self.miss > tolerance else RESULTS.stalled
                self.penalty, previous = Penalty(multiplier, self._at_least_natural(weights, now, scale)), pull
        return now, proposal, RESULTS.max_steps_reached

    @staticmethod
    def _at_least_natural(weights: np.ndarray, now: Iterate, scale: np.ndarray) -> np.ndarray:
        """Missing the target by the size of the state should cost no less than the present effort."""
        return np.maximum(weights, np.sum(now.z**2) / np.where(scale > 0, scale, np.inf) ** 2)

    def _join(self, now: Iterate) -> Iterate | None:
        """A path that obeys the dynamics, near `now`; held ever more firmly until it stays finite."""
        local = self._expand(now)
        if self.penalty is None:
            self.penalty = self._first_penalty(now, local)
        scale = np.asarray(magnitudes(now.states))
        hold = 1 / np.where(scale > 0, scale, 1) ** 2 / len(now.z)
        gaps = np.max(np.abs(local.ends - now.states[1:]) * np.sqrt(hold * len(now.z)))
        authority = np.sum((local.jacobians[:, :, len(scale) :] ** 2).sum(2) * hold) or 1
        for firmness in (0, *np.geomspace(1e-2, 1e8, 6) / authority):
            proposal = jax.device_get(
                plan(self.model, now, local, self.penalty, constant(0), constant(firmness * hold))
            )
            moved = self._roll_out(now, proposal.step * (gaps > 1e-2), proposal)
            if np.isfinite(self._cost(moved)):
                return moved
        return None

    def _first_penalty(self, now: Iterate, local: Local) -> Penalty:
        """Weighs each constraint by the inverse of its controllability Gramian."""
        c, rows, scale = jax.device_get(constraint_at(self.model, now))
        gramian, d = np.zeros_like(c), rows.shape[1]
        for jacobian in local.jacobians[::-1]:
            both = rows @ jacobian
            rows, gramian = both[:, :d], gramian + np.sum(both[:, d:] ** 2, axis=1)
        weights = np.where(gramian > 0, 10 / np.minimum(gramian, np.finfo(c.dtype).max ** 0.5), 0)
        return Penalty(0 * c, self._at_least_natural(weights, now, scale))

    def _expand(self, now: Iterate) -> Local:
        def block(i: int) -> Local:
            edges, inside = slice(i, i + BLOCK + 1), slice(i, i + BLOCK)
            part = Iterate(now.times[edges], now.states[edges], now.z[inside], now.costates[edges], now.multiplier)
            return expand_segments(self.model, part, solver=self.settings.solver)

        blocks = [block(i) for i in range(0, len(now.z), BLOCK)]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)

    def _plan(self, now: Iterate, local: Local) -> Plan | None:
        """The step that trusts the second derivatives most, short of making the subproblem indefinite."""
        for self._level in range(max(self._level - 3, 0), len(_TRUST)):
            proposal = plan(self.model, now, local, self.penalty, constant(_TRUST[self._level]), 0 * now.states[0])
            if proposal.convex:
                return jax.device_get(proposal)
        return None

    def _roll_out(self, now: Iterate, step: np.ndarray, proposal: Plan) -> Iterate:
        return jax.device_get(roll_out(self.model, now, step, proposal.feedback.gain, solver=self.settings.solver))

    def _cost(self, now: Iterate) -> float:
        assert self.penalty is not None
        c = np.asarray(constraint_at(self.model, now)[0])
        cost = np.sum(now.z**2) / 2 + (self.penalty.multiplier + self.penalty.weights * c / 2) @ c
        return cost if np.isfinite(now.states).all() else np.inf

    def _search(self, now: Iterate, proposal: Plan, rounding: float) -> Iterate | None:
        cost = self._cost(now)
        for length in (0.4**i for i in range(16)):
            trial = self._roll_out(now, length * proposal.step, proposal)
            if self._cost(trial) <= cost - 0.1 * length * proposal.decrease + rounding:
                if length < 0.1:
                    self._level = min(self._level + 4, len(_TRUST) + 2)
                return trial._replace(
                    costates=now.costates + length * (proposal.costates - now.costates),
                    multiplier=now.multiplier + length * (proposal.multiplier - now.multiplier),
                )
        return None
