"""The forcings that can be played. Each gives F at fractions of a step, and the next time at which a step must end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.adaptive import BLOCK, NODES, evaluate, polynomial
from .._numerics.arrays import Scalar, by_precision, constant, epsilon, float_dtype, ratio
from .._numerics.driver import is_traced, on_host, running, xp
from .._problem.callables import trace
from .._problem.continuation import final_pair, inside
from .._problem.model import Force, Model, State
from .._problem.program import Function
from .._problem.samples import Samples, check_clock, check_gaps, read
from .._problem.solution import Solution
from .._problem.swept import is_swept, over_time
from .._problem.tables import headings, is_table
from .._solve.guess import check_solution
from .plant import as_given

_MARGIN = 4  # F is read this many roundings inside a segment, on its own side of any jump.
_TABLE_ERROR = 1e-10, 1e-6  # In a segment's ∫F dt, relative to the whole: in float64, and in float32.
_BRANCHES = 16  # Of the search in `passed`. It affects only the speed.
_SPLITS, _PARTS = 5, 8  # A segment with a kink is split so many times, into so many parts.


def within_step(t: Any, width: Any, fractions: Any, origin: Any = 0) -> Array:
    """The times at `fractions` of a step, clear of its ends by more than they round when counted from `origin`."""
    margin = xp.minimum(_MARGIN * epsilon() * (origin + t + width), width / 2)
    return t + xp.clip(width * fractions, margin, width - margin)


def passed(edges: Float[Array, " n"], t: Any) -> Array:
    """How many of the sorted `edges` are no later than `t`.

    It is a search with many branches, since XLA takes longer over each pass of a loop than over the comparisons.
    """
    edges, t = jnp.asarray(edges), jnp.asarray(t)[..., None]
    count, stride = jnp.zeros(t.shape, np.int32), 1
    while stride * _BRANCHES <= len(edges):
        stride *= _BRANCHES
    while stride:
        offsets = stride * np.arange(1, min(_BRANCHES, len(edges) // stride + 1), dtype=np.int32)
        places = count + (offsets - 1)[(None,) * (t.ndim - 1)]
        earlier = (places < len(edges)) & (edges.at[places].get(mode="clip") <= t)
        count, stride = count + stride * earlier.sum(-1, np.int32, keepdims=True), stride // _BRANCHES
    return count[..., 0]


def next_edge(edges: Float[Array, " n"], t: Scalar) -> Scalar:
    edge = jnp.asarray(edges)[jnp.minimum(passed(edges, t), len(edges) - 1)]
    return jnp.where(edge > t, edge, jnp.inf)


class Formula(NamedTuple):
    """A user's function F(t)."""

    function: Function
    unread: State  # It was traced as a function of (t, x).
    t0: Scalar | int

    def stop(self, t: Scalar) -> Scalar:
        return jnp.array(jnp.inf)

    def forces(self, t: Scalar, width: Scalar, fractions: Array, span: Array | None = None) -> Float[Array, "s p"]:
        """It may jump when the plant does, so it is read within the same `span`."""
        times = inside(t + width * fractions, span)
        return jax.vmap(self.function, (0, None))(self.t0 + times, self.unread)


class Solved(NamedTuple):
    """A solution's own forcing."""

    solution: Solution

    def stop(self, t: Scalar) -> Scalar:
        return next_edge(self.solution._mesh(), t)

    def forces(self, t: Scalar, width: Scalar, fractions: Array) -> Float[Array, "s p"]:
        return self.solution._elapsed(within_step(t, width, fractions), "forcing")


class Polynomials(NamedTuple):
    """A forcing as polynomials. The host passes a kernel a fixed number of them, whatever the mesh."""

    edges: Float[Array, "... n+1"]
    coefficients: Float[Array, "... n p q"]

    @classmethod
    def of(cls, solution: Solution) -> "Polynomials":
        if (holds := solution._model.holds) is not None:
            levels = xp.repeat(solution.coefficients[..., None], len(NODES), axis=-1)
            return cls(holds.edges * solution.duration, polynomial(levels))
        with_repeats = constant(solution._mesh())
        for remaining in range(_SPLITS, -1, -1):
            edges = np.unique(with_repeats)
            edges = edges if len(edges) > 1 else np.repeat(edges, 2)  # A failed solution's may be NaN.
            starts, widths = edges[:-1, None], np.diff(edges)[:, None]
            values = solution._elapsed(within_step(starts, widths, NODES), "forcing").mT
            coefficients = polynomial(values)
            # The last Chebyshev coefficients, but for a few halvings.
            errors = widths[:, 0] * np.abs(coefficients[..., :2]).max(axis=(1, 2)) / 2 ** (len(NODES) - 2)
            rough = errors > by_precision(*_TABLE_ERROR) * np.abs(values).max() * edges[-1]
            if not (remaining and rough.any()):
                break
            with_repeats = constant(np.append(edges, (starts + widths * np.arange(_PARTS) / _PARTS)[rough]))
        return cls(xp.asarray(edges), coefficients)

    @classmethod
    def through(cls, samples: Samples, t0: float) -> "Polynomials":
        curve = samples._replace(times=samples.times - t0).curve()
        edges, offsets = curve.x, np.diff(curve.x)[:, None, None] * NODES[None, None]
        values: Any = sum(part[..., None] * offsets**power for power, part in enumerate(curve.c[::-1]))
        with running(host=True):
            return cls(edges, polynomial(values)).silenced()

    def silenced(self) -> "Polynomials":
        """Zero before its first edge and after its last, as a waveform generator's output is."""
        far = np.finfo(float_dtype()).max / 4
        coefficients = np.pad(self.coefficients, ((1, 1), (0, 0), (0, 0)))
        return Polynomials(constant(np.concatenate([[-far], self.edges, [far]])), constant(coefficients))

    def padded(self, least: int = 0) -> "Polynomials":
        """With pieces of no width in front, up to a power of two, so that few tables need a program of their own."""
        added = (1 << (max(len(self.coefficients), least, BLOCK) - 1).bit_length()) - len(self.coefficients)
        edges = np.pad(self.edges, (added, 0), mode="edge")
        return Polynomials(
            constant(edges), constant(np.pad(self.coefficients, ((added, 0), (0, 0), (0, 0)), mode="edge"))
        )

    def at(self, t: Float[Array, "..."]) -> Float[Array, "... p"]:
        edges, coefficients = xp.asarray(self.edges), xp.asarray(self.coefficients)
        k = np.searchsorted(edges[1:-1], t, side="right") if on_host() else passed(edges[1:-1], t)
        return evaluate(coefficients[k], ratio(t - edges[k], edges[k + 1] - edges[k])[..., None, None])[..., 0]

    def ahead(self, t: Float[Array, "..."]) -> "Polynomials":
        """As many segments from `t` on as one block of steps can cross."""
        k = np.searchsorted(self.edges, t, side="right")[..., None] + np.arange(-1, BLOCK)
        return Polynomials(self.edges.take(k, mode="clip"), self.coefficients.take(k[..., :-1], axis=0, mode="clip"))

    def stop(self, t: Scalar) -> Scalar:
        return next_edge(self.edges, t)

    def forces(self, t: Scalar, width: Scalar, fractions: Array) -> Float[Array, "s p"]:
        k = passed(self.edges[1:-1], t)
        s = ratio(t - self.edges[k] + width * fractions, self.edges[k + 1] - self.edges[k])
        return evaluate(self.coefficients[k], s[None]).T


class Design(NamedTuple):
    """A solution, whose forcing goes on past τ by its model's state and adjoint equations."""

    forcing: Solved | Polynomials
    model: Model
    duration: Scalar
    pair: Float[Array, " 2d"]  # (x, G) at τ,
    scale: Float[Array, " 2d"]  # and their sizes.
    near: Force | None  # F at τ, unless G gives it.
    segments: int

    @classmethod
    def of(cls, solution: Solution) -> "Design":
        forcing = Polynomials.of(solution) if on_host() else Solved(solution)
        return cls(forcing, solution._model, solution.duration, *final_pair(solution), len(solution._path.edges) - 1)


Playable = Solution | Function | Polynomials


def _check_start(forcing: Solution, plant: Model) -> None:
    if not is_traced(starts := (forcing._model.t0, plant.t0)) and float(starts[0]) != float(starts[1]):
        raise ValueError(
            f"`forcing` starts at t0 = {starts[0]}, but `plant` at {starts[1]}. Give them the same `t0`, or pass "
            "`forcing.to_dataset()`, which is played at its own times."
        )


def forcing_samples(table: Any, plant: Model) -> tuple[Samples, Any]:
    """A user's samples, and what to add to their times so that those count from the plant's start."""
    if is_swept("forcing", table) and is_traced(plant.t0):  # Its times count from the start, wherever that is.
        return forcing_samples(over_time("forcing", table, 0), plant)[0], 0
    if (samples := read("forcing", table, "forcing", plant)) is None:
        raise ValueError(f"`forcing` must hold the variable `forcing`, but holds {headings('forcing', table)}.")
    return samples, -plant.t0


def tabulate(table: Any, plant: Model, length: Scalar) -> tuple[Polynomials, Any]:
    """The curve through those samples, and what is still to be added to its times if the start is traced."""
    samples, delay = forcing_samples(table, plant)
    check_gaps("forcing", samples)
    if is_traced(plant.t0):
        return Polynomials.through(samples, 0), delay
    if not is_traced(length):
        check_clock("forcing", samples, float(plant.t0), float(length))
    return Polynomials.through(samples, float(plant.t0)), 0


def _from_function(forcing: Any, plant: Model) -> Function:
    state = constant(np.zeros(plant.size))
    call = "`forcing(t)`, with t a scalar"
    source = trace("forcing", lambda t, x, args: forcing(as_given(plant, t)), state, None, call=call)
    if source.shape != (plant.field.inputs,):
        raise ValueError(
            f"`forcing` must give shape ({plant.field.inputs},), one value for each input, but gave {source.shape}."
        )
    return source


def as_source(forcing: Any, plant: Model, length: Scalar) -> Playable:
    """A user's forcing, checked against a run of the plant that has this `length`."""
    if isinstance(forcing, Solution):
        check_solution("forcing", forcing, plant)
        _check_start(forcing, plant)
        if forcing._model.is_map != plant.is_map:
            kinds = ("a map", "a differential equation")[:: 1 if plant.is_map else -1]
            raise ValueError(
                f"`plant` is {kinds[0]}, but `forcing` is the solution for {kinds[1]}. Pass a function or a table."
            )
        return forcing
    if is_table(forcing):
        table, delay = tabulate(forcing, plant, length)
        return table._replace(edges=table.edges + delay)
    if not callable(forcing):
        raise TypeError(
            "`forcing` must be a `Solution` or a function F(t), or a Dataset or DataFrame, "
            f"but got {type(forcing).__name__}."
        )
    return _from_function(forcing, plant)
