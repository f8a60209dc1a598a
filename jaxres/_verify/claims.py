"""What a supposed solution says of itself, in the model's own form: flat real states, and time since the start."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import constant
from .._numerics.driver import in_blocks, on_host, running, xp
from .._problem.model import Model
from .._problem.solution import Solution

_WINDOWS = 128  # For a solution that has no `mesh`.
_BLOCK = 2048  # Times in one call of a user's own functions, in which each new shape would compile.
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
            return values.reshape(*times.shape, width)
        if quantity != "density":
            raise mismatch(_PUBLIC[quantity], values.shape[1:], (width,))
        return xp.zeros((*times.shape, width))
