"""Eliminates the inequalities' multipliers from a Newton step, which leaves a stiff spring on each constraint."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.arrays import by_precision, dot
from ..._numerics.driver import optional, put, xp
from ..._problem.model import Model
from .point import Point, split
from .riccati import System, Unknowns
from .scaling import Units
from .slacks import Each

_SOFTEST = 1e-11, 1e-4  # Times its share, the least compliance, in float64 and float32: rounding allows no less.


class Springs(NamedTuple):
    """A step δ moves the multipliers by (∇g·δ + gap)/compliance. The normals are by the unknowns without units."""

    model: Model
    point: Point
    units: Units
    path: Float[Array, "n stages r d+p"] | None
    end: Float[Array, "k d"]
    compliance: Each

    @classmethod
    def at(cls, model: Model, point: Point, units: Units, compliance: Each) -> "Springs":
        assert point.ending is not None
        both = xp.concatenate([units.state, xp.full(model.field.inputs, units.force)])
        path = optional(lambda normals: normals * both[None, None, None], point.local.normals)
        floor = by_precision(*_SOFTEST) * point.shares * (point.excess_units(model, units) / units.force) ** 2
        return cls(model, point, units, path, point.ending.normals * units.state[None], compliance + floor)

    def _loads(self, gaps: Each | int) -> tuple[Array | None, Array]:
        return split(self.model, gaps / self.compliance / self.units.force**2, self.point.weights)

    def stiffen(self, system: System) -> System:
        path, end = self._loads(1)
        system = system._replace(end_hessian=system.end_hessian + self.end.T @ (end[:, None] * self.end))
        if path is None or self.path is None:
            return system
        return system._replace(hessian=system.hessian + self.path.mT @ (path[..., None] * self.path))

    def load(self, gradient: Unknowns, gaps: Each) -> Unknowns:
        (path, end), (states, force), d = self._loads(gaps), gradient[:2], len(self.units.state)
        if path is not None and self.path is not None:
            pull = self.point.weights * (path[:, :, None] @ self.path)[:, :, 0]
            states, force = states + pull[..., :d], force + pull[..., d:]
        return gradient._replace(states=put(states, np.s_[-1, -1], states[-1, -1] + end @ self.end), force=force)

    def dual_step(self, step: Unknowns, gaps: Each) -> Each:
        both = xp.concatenate(step[:2], axis=2)
        path = optional(lambda normals: xp.sum(normals * both[:, :, None], axis=3), self.path)
        return (self.point.joined(path, dot(self.end, step.states[-1, -1])) + gaps) / self.compliance
