"""What `solve` and `sweep` ask of a method.

A public `Method` holds a user's options, and gives a `Solver`. That begins an iteration on one mesh at one duration, as
a `Stepper` and its state, and can estimate its own error. All else is shared: restarts, meshes, the search for a free
duration, and derivatives. Everything here runs both on the host and under a trace.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Flag, Scalar, by_precision, constant, take
from .._numerics.driver import NO, to_host, xp
from .._numerics.mesh import Edges, combine, gauss, lagrange, locate, piecewise, quadrature, regrade, uniform, within
from .._problem.inputs import tolerance
from .._problem.model import Model, State
from .._problem.results import RESULTS, among, succeeded
from .._problem.slope import Slope
from .._problem.solution import Outcome, Path

Values = Float[Array, "n q k"]  # At the Gauss nodes of each segment.
TIGHTEST = 1e-12  # The least `rtol` that float64 can meet.
MODES = 12  # In a perturbation: enough to tell apart paths of a few swings.
SLIGHT = 1e-3  # A perturbation that breaks a symmetry, and leads to no other minimum.
# For a free duration, however it is found:
REACH = 4.0  # The factor by which τ may change before the mesh is checked again.
LEVELLED = 0.3  # A stretch of log τ with no slope that is longer than any shelf.
SLOPE_NOISE = 10, 1  # Tolerances, in float64 and float32: a smaller slope has no reliable sign.
_EXTRAPOLATED = 1.3  # Segments. Farther past its end, a polynomial says nothing of the function that it fits.
_ON_BOUND = 1e-9, 1e-5  # Relative, in float64 and float32: above the rounding of a value that was set to its bound.
_SAMPLES = 5  # In each segment of a path that one method hands to another: what all of them use by default.
_GOLDEN_ANGLE = 2.4  # Radians. Its multiples never bunch up.


class Seed(NamedTuple):
    """Where an iteration starts. A method that has the states as unknowns also fills in the rest."""

    edges: Edges
    duration: Scalar
    force: Values
    curvature: Scalar  # The derivative by log τ of the effort's slope, if a minimum in τ is known to be near; or zero.
    states: Values | None = None
    costates: Values | None = None
    multiplier: Float[Array, " m"] | None = None
    densities: Values | None = None  # μ, if there is a path inequality.

    @classmethod
    def unforced(cls, model: Model, segments: int, points: int) -> "Seed":
        force = constant(np.zeros((segments, points, model.field.inputs)))
        return cls(uniform(segments), model.duration, force, constant(0))

    @classmethod
    def sampled(cls, model: Model, path: Path, multiplier: Float[Array, " m"]) -> "Seed":
        """The whole of a path of any method, on its own mesh."""
        force, states, costates, densities = path.at_gauss_nodes(model, _SAMPLES)
        return cls(path.edges, path.duration, force, 0 * path.duration, states, costates, multiplier, densities)

    def resampled(self, edges: Edges, points: int) -> "Seed":
        """On `edges`. Past its own end it is extrapolated a little, then held."""
        segment, fraction = locate(self.edges, within(edges, gauss(points)[0]))
        fraction = xp.minimum(fraction, _EXTRAPOLATED)
        force, states, costates, densities = jax.tree.map(
            lambda values: piecewise(gauss(values.shape[1])[0], values, segment, fraction),
            (self.force, self.states, self.costates, self.densities),
        )
        return self._replace(edges=edges, force=force, states=states, costates=costates, densities=densities)

    def padded(self, room: int) -> "Seed":
        """With segments of zero width added at its end."""

        def pad(array: Array) -> Array:
            added = [(0, room - len(self.force))] + [(0, 0)] * (array.ndim - 1)
            return xp.pad(array, added, mode="edge") if array.ndim else array

        return jax.tree.map(pad, self._replace(multiplier=None))._replace(multiplier=self.multiplier)

    def aligned(self, model: Model) -> "Seed":
        """With an edge on each jump, of the field or of a held forcing."""
        if not model.fixed_edges:
            return self
        edges = self.edges
        if len(self.force) <= model.fixed_edges:
            edges = regrade(edges, model.segments_for(len(self.force)))
        return self.resampled(model.aligned(edges, self.duration), self.force.shape[1])


@lru_cache(maxsize=16)
def _normal(seed: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.random.RandomState(seed).standard_normal(shape)


class Perturbation(NamedTuple):
    """A smooth random addition to a start. A slight one breaks any symmetry that could hold it on a saddle."""

    size: Scalar  # Relative to the first step, or to the size of the path.
    step_factor: Scalar  # On the move straight towards the target: the best path may set out against it.
    force: Float[Array, "modes p"]  # The weights of sinusoids, in the forcing
    states: Float[Array, "modes d"]  # and in the state.
    restart: Flag  # Whether the method may follow this start with others of its own.

    @classmethod
    def draw(cls, model: Model, starts: int, key: Array | None, restart: bool) -> "Perturbation":
        """One for each start, along a leading axis. The first is slight; the others range from gentle to large."""
        size = np.append(SLIGHT, np.geomspace(0.1, 3, starts - 1))
        factor = np.cos(_GOLDEN_ANGLE * np.arange(starts)) * np.append(1, np.minimum(2 * size[1:], 1))

        def modes(seed: int, width: int) -> Array:
            shape = starts, MODES, width
            if key is None:
                weights: Any = constant(_normal(seed, shape))
            else:
                weights = to_host(jax.random.normal(jax.random.fold_in(key, seed) if seed else key, shape))
            return weights * constant((1 + np.arange(MODES)) ** -0.5)[None, :, None]

        first = (np.arange(starts) == 0) & restart
        return cls(constant(size), constant(factor), modes(0, model.field.inputs), modes(1, model.x0.size), first)

    @classmethod
    def slight(cls, model: Model) -> "Perturbation":
        """That of a first start, with no restarts."""
        return take(cls.draw(model, 1, None, False), 0)

    def removed(self) -> "Perturbation":
        return self._replace(size=0 * self.size, restart=self.restart & False)

    def reshuffled(self, number: Any) -> "Perturbation":
        return self._replace(force=xp.roll(self.force, number, axis=0), states=xp.roll(self.states, number, axis=0))


class PolynomialPath(Path):
    """A path whose forcing is a polynomial on each segment, clipped to the bounds.

    With `coefficients`, those polynomials only stand for their combination of the shapes.
    """

    force: Values
    # At waypoints: G just before each segment's end, less G just after.
    costate_jumps: Float[Array, "n d"] | None = eqx.field(default=None, kw_only=True)

    @property
    def seed(self) -> Seed:
        return Seed(self.edges, self.duration, self.force, 0 * self.duration)

    @property
    def end_costates(self) -> Float[Array, "n d"]:
        """G just before the end of each segment."""
        return self.costates[1:] if self.costate_jumps is None else self.costates[1:] + self.costate_jumps

    def effort(self, model: Model) -> Scalar:
        """By the rule that the method integrates with."""
        return xp.sum(quadrature(self.edges, self.duration, self.force.shape[1]) * model.clip(self.force) ** 2) / 2

    def force_at_fractions(self, model: Model, fractions: np.ndarray) -> Float[Array, "n k p"]:
        """F, at these fractions of each segment."""
        if model.shapes is not None and self.coefficients is not None:
            return model.shapes.at(model.times(self.edges, self.duration, fractions)) @ self.coefficients[None]
        return model.clip(combine(lagrange(gauss(self.force.shape[1])[0], fractions), self.force))

    def forcing(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k p"]:
        if model.shapes is not None and self.coefficients is not None:
            return model.shapes.at(self.duration * s) @ self.coefficients
        if model.holds is not None:
            s = xp.asarray(model.holds.middles)[model.holds.interval(s)]
        return model.clip(piecewise(gauss(self.force.shape[1])[0], self.force, *locate(self.edges, s)))


class Progress(NamedTuple):
    """What a step tells the search for a free duration."""

    ready: Flag  # The step reached a new point, which the other fields describe.
    error: Scalar  # The relative distance from the optimum at this duration.
    out_of_reach: Flag  # The bounds keep the target out of reach at this duration.
    duration: Scalar
    size: Scalar  # As for an `Outcome`.
    slope: Slope  # Of the cost by the duration.


class Bisection(NamedTuple):
    """Each segment of a path, integrated again in two halves from its own start, and G back from its own end."""

    ends: Float[Array, "n d"]
    costates: Float[Array, "n d"]  # At the starts.
    demand: Float[Array, "n 2q p"]  # BᵀG at the Gauss nodes of the halves.
    # The worst error inside each segment, in x and in G, where a path is less accurate there than at its edges.
    inside: tuple[Float[Array, "n d"], Float[Array, "n d"]] | None = None
    least_scale: State | None = None  # A component that is smaller is noise, and its errors are measured against this.


class Optimality(NamedTuple):
    """The conditions that define a solution, from which it is differentiated. These run only under a trace.

    The functions take (unknowns, model, edges of the mesh).
    """

    unknowns: Any  # At the solution.
    lagrangian: Callable[[Any, Model, Edges], Scalar]
    conditions: Callable[[Any, Model, Edges], tuple[Any, tuple[Any, Array]]]  # Residuals; and the path, with λ.
    solve: Callable[[Callable, Any], Any]  # Given a product with their Jacobian and a right-hand side. NaN on failure.
    solve_transposed: Callable[[Callable, Any], Any] | None = None  # None if they are the Lagrangian's gradient.
    # If the path may touch a limit: how far each edge must move for the mesh to go with those touches.
    following: Callable[[Any, Model, Edges], Edges] | None = None


def duration_at(model: Model, outcome: Outcome, change: Scalar) -> Scalar:
    """τ as the model dictates it; or if free, and on no limit or jump, the solution's with `change` in log τ."""
    if model.limits is None:
        return model.duration
    duration, (low, high) = outcome.path.duration, model.limits
    limit = xp.where(xp.abs(duration - high) < xp.abs(duration - low), high, low)
    moved = duration * xp.exp(change)
    if (clock := model.field.jumping) is not None:
        jump, on_jump = clock.nearest_jump(duration)
        moved = xp.where(on_jump, jump, moved)
    return xp.where(among(outcome.result, RESULTS.duration_at_limit), limit, moved)


def active_bounds(model: Model, force: Values) -> Array | None:
    """−1 where the forcing is on its lower bound, 1 on its upper, and 0 between."""
    if model.bounds is None:
        return None
    (low, high), margin = model.bounds[:, None, None], by_precision(*_ON_BOUND) * xp.abs(force)
    return xp.where(force <= low + margin, -1, xp.where(force >= high - margin, 1, 0))


class Stepper(Protocol):
    """An iteration on one mesh. Its state is a NamedTuple with `steps`, and a `result` that starts as `RUNNING`."""

    def step(self, state: Any) -> tuple[Any, Any]:
        """Evaluates the model's derivatives once. Also gives `Progress`, if the solver `searches_duration`."""

    def conclude(self, state: Any) -> tuple[Outcome, Any]:
        """The verdict, and a hint for its `Restarts`."""


class Retimable(Stepper, Protocol):
    def retime(self, state: Any, duration: Scalar, wanted: Flag) -> Any:
        """Where `wanted`, makes the next step go to `duration`."""


class Restarts(NamedTuple):
    """Further starts that may follow the first on its mesh."""

    most: int
    steps: int  # For each.
    wanted: Callable[[Outcome, Any], Flag]  # Given the best outcome so far, and the first one's hint.
    perturbation: Callable[[Perturbation, Array, Any], Perturbation]  # From the first, a number from 1, and the hint.
    no_hint: Any = None  # Shaped like one, for a first start.


@dataclasses.dataclass(frozen=True)
class Solver(abc.ABC):
    """A method with its defaults filled in. Hashable, and so static under a trace."""

    rtol: float
    max_steps: int  # On one size of mesh.
    dense: bool = dataclasses.field(default=True, kw_only=True)  # Whether to look densely at a dependence on t.

    name: ClassVar[str]
    searches_duration: ClassVar[bool] = True  # Otherwise a free τ is one of its own unknowns.
    starts_unforced: ClassVar[bool] = True  # Otherwise it needs a curve through state space, and is costly per step.
    meshes: ClassVar[tuple[int, ...]]  # The segments that a trace tries first, and then if need be.
    usable_error: ClassVar[float]  # The largest error of a path from which a finer mesh can start.

    @property
    def stationarity(self) -> float:
        """The effort's error is the square of this, but those of F, λ, τ and derivatives are proportional to it."""
        return min(max(self.rtol, 1e-8), 1e-3)

    @property
    def constraint(self) -> float:
        return min(self.rtol, 1e-3)

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """Of the error at the edges."""

    @property
    def points(self) -> int:
        """Values of the forcing in each segment: a polynomial of about half the order balances the errors."""
        return self.order // 2 + 1

    def round_up(self, segments: float) -> int:
        """The next size of mesh that suits the host."""
        return math.ceil(segments)

    def round_steps(self, model: Model) -> int:
        """The most steps between two looks at the mesh."""
        return self.max_steps

    def is_stationary(self, outcome: Outcome) -> Flag:
        """Whether it is near enough to an optimum, at its duration and on its mesh, for that mesh to be judged."""
        on_the_move = among(outcome.result, RESULTS.no_finite_optimum, RESULTS.duration_vanishes)
        return succeeded(outcome.result) | on_the_move & (outcome.stats["stationarity_error"] <= self.stationarity)

    def is_interrupted(self, state: Any) -> Flag:
        """Whether its own unknown τ has moved so far that the mesh must be checked before it goes on."""
        return NO

    def adopt(self, model: Model, seed: Seed) -> Seed:
        """`seed`, with the fields that this method uses and no others."""
        return seed

    @abc.abstractmethod
    def init(self, model: Model, seed: Seed, perturbation: Perturbation) -> tuple[Stepper, Any]: ...

    @abc.abstractmethod
    def seed_of(self, model: Model, outcome: Outcome) -> Seed: ...

    def seed_on(self, model: Model, outcome: Outcome, edges: Edges) -> Seed:
        """`outcome`, as a start on another mesh."""
        return self.seed_of(model, outcome).resampled(edges, self.points)

    def resolves(self, path: Any) -> bool:
        """Whether the mesh is known to be fine enough to iterate on, though `path` may not obey the dynamics yet."""
        return False

    def for_a_guess(self) -> "Solver":
        """For the start that the user gave, which no other start can stand in for."""
        return self

    def restarts(self, model: Model) -> Restarts | None:
        return None

    def unforced(self, model: Model, edges: Edges, duration: Scalar) -> PolynomialPath:
        """The path with no forcing. Only a method that `searches_duration` needs this, and a `Retimable`."""
        raise NotImplementedError

    @abc.abstractmethod
    def bisect(self, model: Model, path: Any) -> Bisection: ...

    @abc.abstractmethod
    def optimality(self, model: Model, outcome: Outcome) -> Optimality: ...


class Method(eqx.Module):
    """The options that a user chose."""

    segments: eqx.AbstractVar[int | None]
    rtol: eqx.AbstractVar[float | None]

    @property
    @abc.abstractmethod
    def _solver(self) -> Solver: ...

    def _check(self, model: Model) -> None:
        """Raises if this method cannot solve such a problem, and names one that can."""

    def _rtol(self, double: float = 1e-6, single: float = 1e-3) -> float:
        return by_precision(double, single) if self.rtol is None else tolerance(self.rtol, TIGHTEST)
