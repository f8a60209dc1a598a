"""The answer to a problem."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._numerics.arrays import Module, Scalar, by_precision
from .._numerics.driver import algorithm, is_traced, kernel, on_host, to_device, to_host, xp
from .._numerics.mesh import Edges, gauss, within
from .arguments import Recipe
from .display import html_table
from .format import describe, table
from .inputs import real_array
from .model import Model
from .results import RESULTS, member, succeeded

if TYPE_CHECKING:
    import xarray

_ERRORS = "constraint_error", "stationarity_error", "discretisation_error"  # Shown on a failure: how near it came.
_MOST_SHOWN = 8  # Only for display: the free values that each get a line of the summary.


def distinct_efforts() -> float:
    """The relative gap beyond which two efforts belong to different minima: a few times the default `rtol`."""
    return by_precision(1e-5, 3e-3)


class Path(Module):
    """What a method found, with the means to evaluate it at any normalised time s = t/τ in [0, 1]."""

    method: ClassVar[str]  # The public name of the method that makes such paths.
    edges: Edges
    duration: Scalar
    states: Float[Array, "n+1 d"]
    costates: Float[Array, "n+1 d"]
    coefficients: Float[Array, "b p"] | None = eqx.field(default=None, kw_only=True)  # Of a basis.
    # Of the waypoints, as `Waypoints.padded` lays their rows out.
    waypoint_multiplier: Float[Array, "k m"] | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def forcing(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k p"]: ...

    @abc.abstractmethod
    def state(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]: ...

    @abc.abstractmethod
    def costate(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]: ...

    def density(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k r"]:
        """μ, the multiplier of the path inequality."""
        return xp.zeros((len(s), 0), s.dtype)

    def at_gauss_nodes(self, model: Model, points: int) -> tuple[Array, Array, Array, Array | None]:
        """F, x, G and any μ, at so many `points` or more in each segment."""
        s = within(self.edges, gauss(points)[0])

        def sampled(quantity: Callable[[Model, Array], Array]) -> Array:
            return quantity(model, s.ravel()).reshape(*s.shape, -1)

        densities = None if model.field.inequality is None else sampled(self.density)
        return sampled(self.forcing), sampled(self.state), sampled(self.costate), densities


class Outcome(Module):
    """A solution without its model: what the methods return, and what the implicit derivative is defined on."""

    path: Any
    effort: Scalar
    multiplier: Float[Array, " m"]
    result: Int[Array, ""]
    stats: dict[str, Array]
    total: Scalar | None = None  # The weighted effort with the costs, if there are any. In the model's units.
    weight: Scalar | None = None  # The model's. Without it, `size` counts the effort in full.
    least_size: Scalar | None = None  # The cost can vanish, as at a perfect fit, and be no measure.

    @property
    def cost(self) -> Scalar:
        return self.effort if self.total is None else self.total

    @property
    def size(self) -> Scalar:
        """What errors in the cost are measured against. That may itself be negative, or zero by chance."""
        priced = self.effort if self.weight is None else self.weight * self.effort
        priced = priced if self.least_size is None else xp.maximum(priced, self.least_size)
        return priced if self.total is None else xp.maximum(priced, xp.abs(self.total))

    @property
    def unbeatable(self) -> bool:
        return self.total is None and bool(self.effort == 0)

    def undercuts(self, other: "Outcome", margin: float) -> Any:
        return self.cost < other.cost - margin * other.size

    def after(self, steps: ArrayLike) -> "Outcome":
        """The same, with earlier `steps` added to its count."""
        return dataclasses.replace(self, stats=self.stats | {"steps": self.stats["steps"] + steps})


def _sample(model: Model, path: Path, times: Array, *, quantity: str, public: bool) -> Any:
    """Unless `public`, the times count from the start, and a state is the vector of its real components."""
    if path.duration.ndim:
        return jax.vmap(lambda model, path: _sample(model, path, times, quantity=quantity, public=public))(model, path)
    s = (times.ravel() - model.t0 if public else times.ravel()) / path.duration
    values = getattr(path, quantity)(model, xp.where(s < 0, 0, xp.where(s > 1, 1, xp.where(xp.isnan(s), 0, s))))
    values = xp.where(xp.isnan(s)[:, None], np.nan, values).reshape(*times.shape, values.shape[1])
    if quantity in ("costate", "density") and model.unit is not None:
        values = values * model.unit
    if quantity not in ("state", "costate"):
        return values
    values = values[..., : model.size]
    return model.packing.unpack(values) if public and model.packing is not None else values


def _coefficients(model: Model, path: Path) -> Float[Array, "... n p"]:
    if path.duration.ndim:
        return jax.vmap(_coefficients)(model, path)
    if model.holds is not None:
        return path.forcing(model, xp.asarray(model.holds.middles))
    assert path.coefficients is not None
    return path.coefficients


def _in_users_units(model: Model, values: Array) -> Array:
    """A cost or multipliers of the model. Any batch axes are in front."""
    values, unit = to_host((values, model.unit))
    if unit is not None:
        values = values * (unit[..., None] if np.ndim(values) > np.ndim(unit) > 0 else unit)
    return values if on_host() else to_device(values)


def _of_equalities(model: Model, outcome: Outcome) -> Float[Array, "... m"]:
    """The multipliers that `Solution` shows."""
    multiplier = to_host(outcome.multiplier)[..., : model.counts[0]]
    if model.waypoints is not None:
        parts = multiplier, to_host(outcome.path.waypoint_multiplier)[..., model.waypoints.is_row]
        multiplier = (jnp if is_traced(parts) else np).concatenate(parts, axis=-1)
    return _in_users_units(model, multiplier)


_sample_one, _sample_batch = algorithm(_sample), kernel(_sample)
_coefficients_one, _coefficients_batch = algorithm(_coefficients), kernel(_coefficients)


class Solution(eqx.Module):
    """The least-effort forcing of a problem, or the last attempt at it when `success` is False.

    `forcing`, `state` and `effective_forcing` take a time or an array of times, and put its shape in front. A
    time outside [t0, t0 + τ] means the nearer end. A solution made under `jax.vmap` has the batch axes in front.
    For a map they take the step k.

    Attributes:
        effort: ½∫|F|² dt.
        cost: What was minimised: the effort times its weight, plus any costs.
        duration: τ.
        multiplier: λ: for each entry of `terminal`, then of `boundary`, and then of each of the `waypoints`.
        success: Whether the constraint, stationarity and the estimated discretisation error are within tolerance.
        result: A member of `RESULTS`, which says why not.
        stats: `steps` (evaluations of the derivative), `segments`, and the relative `constraint_error`,
            `stationarity_error` and `discretisation_error`.
    """

    effort: Scalar
    duration: Scalar
    multiplier: Float[Array, " m"]
    success: Bool[Array, ""]
    result: RESULTS
    stats: dict[str, Array]
    _model: Model
    _path: Path
    _others: tuple[Outcome, ...]
    _total: Scalar | None = None
    _multipliers: Float[Array, " rows"] | None = None  # The model's, of all its rows, if those are not `multiplier`.
    _recipe: Recipe = eqx.field(static=True, default=Recipe())

    def __init__(self, model: Model, outcome: Outcome, others: tuple[Outcome, ...] = (), recipe: Recipe | None = None):
        self._model, self._path, self._others = model, outcome.path, others
        self._recipe = recipe or model.arguments.recipe
        self.effort, self.duration, self.multiplier = outcome.effort, outcome.path.duration, outcome.multiplier
        self._total = outcome.total if model.unit is None else _in_users_units(model, outcome.cost)
        are_public = model.equalities is None and model.unit is None and model.waypoints is None
        self._multipliers = None if are_public else outcome.multiplier
        if not are_public:
            self.multiplier = _of_equalities(model, outcome)
        result = outcome.result
        success = succeeded(to_host(result))
        self.success = success if on_host() else to_device(success)
        self.result, self.stats = member(result), outcome.stats

    @property
    def cost(self) -> Scalar:
        return self.effort if self._total is None else self._total

    @property
    def args(self) -> PyTree:
        """The problem's `args`, with the value that was found in place of each `Free`."""
        slots = () if self._model.choices is None else self._model.choices.layout.slots
        found = {slot.leaf: slot.read(self._chosen) for slot in slots}
        return self._recipe(self._model.field.dynamics.arguments, found if on_host() else to_device(found))

    @property
    def _chosen(self) -> Float[Array, "... k"]:
        """The free values, q."""
        rows = slice(0) if self._model.choices is None else self._model.choices.rows
        return to_host(self._path.states)[..., 0, rows]

    @property
    def coefficients(self) -> Float[Array, "... n p"]:
        """The samples of a `Held` waveform, the weights of the shapes of a `Basis`, or the kicks Fₖ of a map."""
        if self._model.waveform is None:
            raise AttributeError(
                "`coefficients` belong to a problem with a `waveform` or with `Steps`. For F itself, call `forcing(t)`."
            )
        return (_coefficients_batch if self.duration.ndim else _coefficients_one)(self._model, self._path)

    @property
    def method(self) -> str:
        """The name of the method that gave this answer, which need not be the first that ran."""
        return self._path.method

    @property
    def inequality_multiplier(self) -> Float[Array, " k"]:
        """ν ≥ 0: for each entry of `terminal_inequality`, and then for each of `path_inequality` at the very end.

        Then comes one for `max_effort`, and, if a `Free` can break `path_inequality` at the start, one for each entry
        there.
        """
        return self._rows(self._model.inequalities)

    def path_multiplier(self, t: ArrayLike) -> Float[Array, "... r"]:
        """μ(t), the multiplier of `path_inequality` per unit time. A point mass shows as a spike that rings."""
        return self._at(t, "density")

    def forcing(self, t: ArrayLike) -> Float[Array, "... p"]:
        """F(t)."""
        return self._at(t, "forcing")

    def state(self, t: ArrayLike) -> PyTree:
        """x(t), in the structure of `x0`."""
        return self._at(t, "state")

    def effective_forcing(self, t: ArrayLike) -> PyTree:
        """G(t), the costate: Ġ = −JᵀG, and `effort_weight` F = BᵀG within the bounds."""
        return self._at(t, "costate")

    def continued_forcing(self, t: ArrayLike) -> Float[Array, "... p"]:
        """F(t), carried on past τ by the model's state and adjoint equations: the waveform that `drive` plays."""
        from .continuation import continued_forcing

        self._require_single("continued_forcing")
        return continued_forcing(self, real_array("t", t))

    @property
    def mesh(self) -> Float[Array, "... n"]:
        """The times from t0 to t0 + τ between which the forcing is smooth. The last may repeat."""
        return self._mesh(self._model.t0)

    def _mesh(self, start: Any = 0) -> Float[Array, "... n"]:
        edges, duration, start = (self._path.edges, self.duration, start)
        if not is_traced(self):
            edges, duration, start = to_host((edges, duration, start))
        mesh = edges * duration[..., None] + (start[..., None] if np.ndim(start) else start)
        return mesh if on_host() else to_device(mesh)

    @property
    def minima(self) -> tuple["Solution", ...]:
        """The local minima of distinct cost that the starts found, the least first."""
        self._require_single("minima")
        if is_traced(self.effort):
            raise ValueError("`minima` has a length that depends on values, so read it outside jit, vmap and grad.")
        found = [self] if self.success else []
        weight, unit = float(self._model.effort_weight), 1 if self._model.unit is None else float(self._model.unit)
        for other in sorted((o for o in to_host(self._others) if succeeded(o.result)), key=lambda o: o.cost):
            size = max(weight * other.effort, abs(other.cost))
            if found and other.cost > float(found[-1].cost) / unit + distinct_efforts() * size:
                found.append(Solution(self._model, to_device(other), recipe=self._recipe))
        return tuple(found)

    def to_dataset(self, ts: ArrayLike | None = None) -> "xarray.Dataset":
        """F, x and G at the times `ts`, with the scalar results.

        By default there are 201 from start to end, or as many more as straight lines between them need to follow F.

        A structured or complex state is spread along `component`, whose labels name its real parts.
        """
        from .dataset import as_dataset

        self._require_single("to_dataset")
        return as_dataset(self, ts)

    @property
    def _all_multipliers(self) -> Float[Array, " rows"]:
        return self.multiplier if self._multipliers is None else self._multipliers

    def _rows(self, rows: slice) -> Array:
        return _in_users_units(self._model, to_host(self._all_multipliers)[..., rows])

    def _elapsed(self, t: ArrayLike, quantity: str) -> Array:
        return self._at(t, quantity, public=False)

    def _at(self, t: ArrayLike, quantity: str, public: bool = True) -> Any:
        times = real_array("t", t)
        sample = _sample_batch if self.duration.ndim or not times.size else _sample_one
        return sample(self._model, self._path, times, quantity=quantity, public=public and not self._model.is_plain)

    def _require_single(self, name: str) -> None:
        if self.effort.ndim:
            raise ValueError(
                f"`{name}` needs a single solution, but this is a batch of shape {self.effort.shape}. "
                "Use `jax.vmap`, or pick one with `jax.tree.map(lambda leaf: leaf[i], solution)`."
            )

    def _summary(self) -> list[tuple[str, str]]:
        names = ["success", "result", *["cost"] * (self._total is not None), "effort", "duration"]
        names += ["multiplier"] if np.size(self.multiplier) else []
        batch = np.shape(self.effort)
        rows = [(name, describe(getattr(self, name), batch)) for name in names]
        if (choices := self._model.choices) is not None and choices.count <= _MOST_SHOWN:
            rows += [(name, describe(self._chosen[..., i], batch)) for i, name in enumerate(choices.layout.names)]
        rows.append(("method", self.method))
        rows += [(key, describe(self.stats[key], batch)) for key in ("steps", "segments")]
        if self._has_failed:
            rows += [(key, describe(self.stats[key], batch, 2)) for key in _ERRORS]
        if not batch and not is_traced(self) and len(minima := self.minima) > 1:
            efforts = describe([minimum.cost for minimum in minima[1:]])
            rows.append(("minima", f"The starts disagreed: others ended at {efforts}. More `starts` may find less."))
        return rows

    @property
    def _has_failed(self) -> bool:
        return not is_traced(self) and not np.asarray(self.success).all()

    def __repr__(self) -> str:
        return table("Solution", np.shape(self.effort), self._summary())

    def _repr_html_(self) -> str:
        failed = ("success", "result") if self._has_failed else ()
        return html_table("Solution", np.shape(self.effort), self._summary(), failed)


class SolveError(RuntimeError):
    """Raised by `solve(..., throw=True)`. `solution` holds the last attempt."""

    def __init__(self, message: str, solution: Solution | None = None):
        super().__init__(message)
        self.solution = solution
