"""What a supposed solution says of itself, in the model's form and units: flat real states, time since the start."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import constant
from .._numerics.driver import in_blocks, on_host, optional, running, xp
from .._problem.model import Model
from .._problem.packing import real_entries
from .._problem.solution import Solution

_WINDOWS = 128  # The first mesh, for a solution that has no `mesh`. Refinement goes on from there.
_BLOCK = 2048  # A size of buffer: the times in one call of a user's functions, which compile for each shape.
_PUBLIC = {"state": "state", "costate": "effective_forcing", "forcing": "forcing", "density": "path_multiplier"}


def _foreign(function: Callable, times: Float[Array, " n"]) -> Array:
    def call(_: None, times: Array) -> Any:
        if not on_host():
            return xp.asarray(function(times), float)
        with running(host=False):
            return np.asarray(function(jax.device_put(constant(times))), float)

    return in_blocks(call, _BLOCK, None, times)


def mismatch(what: str, found: Any, expected: Any) -> ValueError:
    return ValueError(
        f"`solution` is not one of `problem`: its {what} has shape {found}, but the problem's has {expected}. "
        "Pass the problem that was solved."
    )


class Claims:
    def __init__(self, model: Model, solution: Any):
        self._model, self._solution = model, solution

    def number(self, name: str) -> Any:
        """None if the solution has no such attribute."""
        value = getattr(self._solution, name, None)
        return None if value is None else xp.asarray(value, float)

    def in_cost_units(self, name: str) -> Any:
        """A cost or a multiplier, in the model's units."""
        return optional(self._in_units, self.number(name))

    def multipliers(self) -> tuple[Array, Array]:
        """Those of the equalities at the end, and those of the waypoints."""
        given, waypoints = self.in_cost_units("multiplier"), self._model.waypoints
        if waypoints is None:
            return given, xp.zeros(0)
        count = self._model.counts[0]
        if given.shape != (expected := (count + sum(waypoints.sizes),)):
            raise mismatch("multiplier", given.shape, expected)
        return given[:count], given[count:]

    def holds(self, count: int) -> bool:
        """Whether it was solved with `count` held samples, so that its mesh has an edge on each."""
        holds = self._solution._model.holds if isinstance(self._solution, Solution) else None
        return holds is not None and holds.count == count

    def _in_units(self, values: Array) -> Array:
        return values if self._model.unit is None else values / self._model.unit

    @property
    def origin(self) -> Any:
        """The size of what is added to a time before the solution reads it, which sets the rounding."""
        shift = self._solution._model.t0 if isinstance(self._solution, Solution) else 0
        return abs(self._model.t0 - shift)

    def chosen(self) -> Float[Array, " k"]:
        """The free values: from the state at the start, and from `args`."""
        if self._model.choices is None:
            return xp.zeros(0)
        layout = self._model.choices.layout
        parts = [self.at("state", xp.zeros(1))[0, np.array(layout.components, int)]]
        if layout.slots and isinstance(self._solution, Solution) and self._solution._model.choices is not None:
            other = self._solution._model.choices.layout
            if other.names[len(other.components) :] == layout.names[len(parts[0]) :]:
                return xp.concatenate([*parts, xp.asarray(self._solution._chosen, float)[len(other.components) :]])
        leaves = jax.tree.leaves(getattr(self._solution, "args", None)) if layout.slots else []
        for slot in layout.slots:
            if slot.leaf >= len(leaves):
                raise TypeError("`solution` must have `args`, with a value in place of each `Free`, but has none.")
            if np.shape(leaves[slot.leaf]) != slot.shape:
                raise mismatch("free leaf of `args`", np.shape(leaves[slot.leaf]), slot.shape)
            parts.append(real_entries(xp.asarray(leaves[slot.leaf], complex if slot.complex else float)))
        return xp.concatenate(parts)

    @property
    def edges(self) -> Float[Array, " n+1"]:
        """From 0 to 1."""
        if isinstance(self._solution, Solution):
            mesh = xp.asarray(self._solution._mesh(), float)
        else:
            given = self.number("mesh")
            mesh = xp.asarray(np.arange(_WINDOWS + 1), float) if given is None else given - self._model.t0
        return mesh / mesh[-1]

    def at(self, quantity: str, times: Float[Array, "..."]) -> Float[Array, "... k"]:
        """A `density` that the solution does not have is zero."""
        model, solution, flat = self._model, self._solution, times.ravel()
        width = model.field.inputs if quantity == "forcing" else model.size
        if quantity == "density":
            assert model.field.inequality is not None
            (width,) = model.field.inequality.shape
        if isinstance(solution, Solution):
            values = xp.asarray(solution._elapsed(flat + (model.t0 - solution._model.t0), quantity), float)
        elif (function := getattr(solution, _PUBLIC[quantity], None)) is None:
            values = flat
        elif quantity in ("forcing", "density"):
            values = _foreign(jax.vmap(function), model.t0 + flat)
        else:
            packing = model.packing
            values = _foreign(function if packing is None else lambda t: packing.pack(function(t), 1), model.t0 + flat)
        if values.shape[1:] == (width,):
            values = values.reshape(*times.shape, width)
            return self._in_units(values) if quantity in ("costate", "density") else values
        if quantity != "density":
            raise mismatch(_PUBLIC[quantity], values.shape[1:], (width,))
        return xp.zeros((*times.shape, width))
