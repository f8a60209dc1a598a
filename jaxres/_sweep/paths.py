"""A path as one vector of numbers, so that the paths of neighbouring points can be interpolated."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._methods.collocation.expansion import dimension, with_integral
from .._methods.collocation.path import TO_GAUSS
from .._methods.collocation.radau import NODES, STAGES, WEIGHTS
from .._methods.interface import PolynomialPath, Seed
from .._numerics.arrays import constant
from .._numerics.driver import xp
from .._numerics.mesh import Edges, combine, gauss, locate, occupied, piecewise, within
from .._problem.model import Model
from .._problem.solution import Outcome
from .answers import Answers

_NEAR_JUMP = 1e-3  # Of τ: a prediction this close to a jump is taken to be on it.
_WINDOWS = 16  # Of time, in a signature.


def _starting_duration(model: Model, log_duration: Array) -> Array:
    """A free τ that is predicted on a jump starts just before it. Just after, the last segment has no width."""
    if not model.free:
        return model.duration
    duration = xp.exp(log_duration)
    if (clock := model.field.jumping) is None:
        return duration
    jump = clock.nearest_jump(duration)[0]
    return xp.where(xp.abs(duration - jump) < _NEAR_JUMP * duration, (1 - _NEAR_JUMP) * jump, duration)


class Paths(NamedTuple):
    """One path; or with a leading axis, many."""

    values: Any
    edges: Any


class Parts(NamedTuple):
    """What the vector of a path holds. Any further axes of that vector come last in each part."""

    demand: Float[Array, "stages p n ..."]  # The forcing, plus the multiplier of any bound that holds it.
    states: Float[Array, "stages d n ..."]
    costates: Float[Array, "stages d n ..."]
    densities: Float[Array, "stages r n ..."]  # μ, the multiplier of the path inequality per unit time.
    multiplier: Float[Array, "e ..."]  # Of the terminal rows.
    log_duration: Float[Array, "..."]

    def joined(self) -> Array:
        return xp.concatenate([xp.ravel(part) for part in self])


class Layout(NamedTuple):
    """The sizes of the `Parts`. Descent needs only the forcing, and then the others are empty."""

    inputs: int
    states: int = 0
    densities: int = 0

    @classmethod
    def whole(cls, model: Model) -> "Layout":
        densities = 0 if model.field.inequality is None else model.field.inequality.shape[0]
        return cls(model.field.inputs, dimension(model), densities)

    def split(self, values: Array, segments: int) -> Parts:
        parts, start = [], 0
        for width in (self.inputs, self.states, self.states, self.densities):
            size = STAGES * width * segments
            parts.append(values[start : start + size].reshape(STAGES, width, segments, *values.shape[1:]))
            start += size
        return Parts._make([*parts, values[start:-1], values[-1]])

    def sampled(self, model: Model, outcome: Outcome, edges: Edges) -> Paths:
        """The path of any method, on `edges`."""
        path = outcome.path
        s = xp.minimum(within(edges, NODES), edges[1:, None]).ravel()  # No rounding carries a node across a jump.
        if isinstance(path, PolynomialPath):  # Before it is clipped.
            demand = piecewise(gauss(path.force.shape[1])[0], path.force, *locate(path.edges, s))
        else:
            demand = path.forcing(model, s)
        nodes, multiplier = [demand, *[demand[:, :0]] * 3], outcome.multiplier[:0]
        if self.states:
            nodes[1:] = *(at(model, s)[:, : self.states] for at in (path.state, path.costate)), path.density(model, s)
            multiplier = model.with_costs(outcome.multiplier)
        nodes = [values.reshape(len(edges) - 1, STAGES, values.shape[1]).transpose(1, 2, 0) for values in nodes]
        return Paths(Parts._make([*nodes, multiplier, xp.log(path.duration)]).joined(), edges)

    def unpadded(self, path: Paths) -> Paths:
        parts, count = self.split(path.values, len(path.edges) - 1), occupied(path.edges)
        return Paths(
            Parts._make([*(part[..., :count] for part in parts[:4]), *parts[4:]]).joined(), path.edges[: count + 1]
        )

    def seed(self, model: Model, path: Paths) -> Seed:
        parts = self.split(path.values, len(path.edges) - 1)
        force, states, costates, densities = (
            combine(TO_GAUSS, part.transpose(2, 0, 1)) if part.size else None for part in parts[:4]
        )
        duration = _starting_duration(model, parts.log_duration)
        seed = Seed(path.edges, duration, force, 0 * duration)  # type: ignore[arg-type]
        if states is None or costates is None:
            return seed
        return seed._replace(
            states=with_integral(model, states, 0),
            costates=with_integral(model, costates, -1),
            multiplier=parts.multiplier,
            densities=densities,
        )

    def signatures(self, paths: Paths) -> Float[np.ndarray, "paths m"]:
        """A few numbers that tell paths apart on any mesh: the forcing's means over even windows of time."""
        count, segments = len(paths.edges), paths.edges.shape[1] - 1
        shares = (np.diff(paths.edges)[:, :, None] * WEIGHTS).reshape(count, STAGES * segments)
        demand = paths.values[:, : STAGES * self.inputs * segments].reshape(count, STAGES, self.inputs, segments)
        # The paths are laid end to end, so that one interpolation of their integral serves them all.
        times = np.append(0, np.cumsum(shares))
        windows = times[: -1 : STAGES * segments, None] + np.linspace(0, 1, _WINDOWS + 1)
        integrals = (
            np.cumsum(shares.ravel() * force.transpose(0, 2, 1).ravel()) for force in np.moveaxis(demand, 2, 0)
        )
        return _WINDOWS * np.hstack([np.diff(np.interp(windows, times, np.append(0, each))) for each in integrals])


def stacked(paths: Any) -> Paths:
    return Paths(*(constant([path[i] for path in paths]) for i in range(2)))


class Found(NamedTuple):
    """What a corrector has made of some starts."""

    answers: Answers
    paths: Paths  # On as many segments as the starts had.
    is_news: Bool[np.ndarray, " n"]  # Whether the path holds anything that its start did not.
