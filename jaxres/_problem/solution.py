"""The answer to a problem."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._numerics.arrays import Module, Scalar, by_precision
from .._numerics.driver import algorithm, is_traced, kernel, on_host, to_device, to_host, xp
from .._numerics.mesh import Edges
from .continuation import continued_forcing
from .format import describe, table
from .inputs import real_array
from .model import Model
from .results import RESULTS, member, message, succeeded

if TYPE_CHECKING:
    import xarray


def distinct_efforts() -> float:
    """The relative gap beyond which two efforts belong to different minima: a few times the default `rtol`."""
    return by_precision(1e-5, 3e-3)


class Path(Module):
    """What a method found, with the means to evaluate it at any normalised time s = t/τ in [0, 1]."""

    edges: Edges
    duration: Scalar
    states: Float[Array, "n+1 d"]
    costates: Float[Array, "n+1 d"]

    @abc.abstractmethod
    def forcing(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k p"]: ...

    @abc.abstractmethod
    def state(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]: ...

    @abc.abstractmethod
    def costate(self, model: Model, s: Float[Array, " k"]) -> Float[Array, "k d"]: ...


class Outcome(Module):
    """A solution without its model: what the methods return, and what the implicit derivative is defined on."""

    path: Any
    effort: Scalar
    multiplier: Float[Array, " m"]
    result: Int[Array, ""]
    stats: dict[str, Array]

    def after(self, steps: ArrayLike) -> "Outcome":
        """The same, with earlier `steps` added to its count."""
        return dataclasses.replace(self, stats=self.stats | {"steps": self.stats["steps"] + steps})


def _sample(model: Model, path: Path, times: Array, *, quantity: str) -> Array:
    if path.duration.ndim:
        return jax.vmap(lambda model, path: _sample(model, path, times, quantity=quantity))(model, path)
    s = times.ravel() / path.duration
    values = getattr(path, quantity)(model, xp.where(s < 0, 0, xp.where(s > 1, 1, xp.where(xp.isnan(s), 0, s))))
    return xp.where(xp.isnan(s)[:, None], np.nan, values).reshape(*times.shape, values.shape[1])


_sample_one, _sample_batch = algorithm(_sample), kernel(_sample)


class Solution(eqx.Module):
    """The least-effort forcing of a problem, or the last attempt at it when `success` is False.

    `forcing`, `state` and `effective_forcing` take a time or an array of times, and add one axis to its shape. A
    time outside [0, τ] means the nearer end. A solution made under `jax.vmap` has the batch axes in front.

    Attributes:
        effort: ½∫|F|² dt.
        duration: τ.
        multiplier: λ, of shape (m,).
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

    def __init__(self, model: Model, outcome: Outcome, others: tuple[Outcome, ...] = ()):
        self.effort, self.duration, self.multiplier = outcome.effort, outcome.path.duration, outcome.multiplier
        result = outcome.result
        success = succeeded(to_host(result))
        self.success = success if on_host() else to_device(success)
        self.result, self.stats = member(result), outcome.stats
        self._model, self._path, self._others = model, outcome.path, others

    def forcing(self, t: ArrayLike) -> Float[Array, "... p"]:
        """F(t)."""
        return self._at(t, "forcing")

    def state(self, t: ArrayLike) -> Float[Array, "... d"]:
        """x(t)."""
        return self._at(t, "state")

    def effective_forcing(self, t: ArrayLike) -> Float[Array, "... d"]:
        """G(t), the costate: Ġ = −JᵀG, and F = BᵀG within the bounds."""
        return self._at(t, "costate")

    def continued_forcing(self, t: ArrayLike) -> Float[Array, "... p"]:
        """F(t), carried on past τ by the model's state and adjoint equations: the waveform that `drive` plays."""
        self._require_single("continued_forcing")
        return continued_forcing(self, real_array("t", t))

    @property
    def mesh(self) -> Float[Array, "... n"]:
        """The times from 0 to τ between which the forcing is smooth. τ may repeat at the end."""
        if is_traced(self):
            return self._path.edges * self.duration[..., None]
        mesh = np.asarray(self._path.edges) * np.asarray(self.duration)[..., None]
        return mesh if on_host() else to_device(mesh)

    @property
    def minima(self) -> tuple["Solution", ...]:
        """The local minima of distinct effort that the starts found, the least first."""
        self._require_single("minima")
        if is_traced(self.effort):
            raise ValueError("`minima` has a length that depends on values, so read it outside jit, vmap and grad.")
        found = [self] if self.success else []
        for other in sorted((o for o in to_host(self._others) if succeeded(o.result)), key=lambda o: o.effort):
            if found and other.effort > float(found[-1].effort) * (1 + distinct_efforts()):
                found.append(Solution(self._model, to_device(other)))
        return tuple(found)

    def to_dataset(self, ts: ArrayLike | None = None) -> "xarray.Dataset":
        """F, x and G at the times `ts` (default: 201 from 0 to τ), with the scalar results."""
        import xarray

        self._require_single("to_dataset")
        times = np.linspace(0, float(self.duration), 201) if ts is None else np.atleast_1d(real_array("ts", ts))
        if times.ndim != 1:
            raise ValueError(f"`ts` must have shape (n,), but has shape {times.shape}.")
        data = {
            "forcing": (("time", "input"), self.forcing(times)),
            "state": (("time", "component"), self.state(times)),
            "effective_forcing": (("time", "component"), self.effective_forcing(times)),
            "multiplier": ("constraint", self.multiplier),
            **{name: ((), getattr(self, name)) for name in ("effort", "duration", "success")},
        }
        variables = {name: (dims, np.asarray(values)) for name, (dims, values) in data.items()}
        return xarray.Dataset(variables, {"time": times}, {"result": message(self.result)})

    def _at(self, t: ArrayLike, quantity: str) -> Array:
        times = real_array("t", t)
        sample = _sample_batch if self.duration.ndim or not times.size else _sample_one
        return sample(self._model, self._path, times, quantity=quantity)

    def _require_single(self, name: str) -> None:
        if self.effort.ndim:
            raise ValueError(
                f"`{name}` needs a single solution, but this is a batch of shape {self.effort.shape}. "
                "Use `jax.vmap`, or pick one with `jax.tree.map(lambda leaf: leaf[i], solution)`."
            )

    def __repr__(self) -> str:
        names = "success", "result", "effort", "duration", "multiplier"
        batch = np.shape(self.effort)
        rows = [(name, describe(getattr(self, name), batch)) for name in names]
        rows += [(key, describe(self.stats[key], batch)) for key in ("steps", "segments")]
        if not batch and not is_traced(self) and len(minima := self.minima) > 1:
            efforts = describe([minimum.effort for minimum in minima[1:]])
            rows.append(("minima", f"The starts disagreed: others ended at {efforts}. More `starts` may find less."))
        return table("Solution", batch, rows)


class SolveError(RuntimeError):
    """Raised by `solve(..., throw=True)`. `solution` holds the last attempt."""

    def __init__(self, message: str, solution: Solution | None = None):
        super().__init__(message)
        self.solution = solution
