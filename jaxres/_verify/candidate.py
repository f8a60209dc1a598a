"""What is being checked, and its samples on a set of windows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import Scalar, by_precision, constant, epsilon, magnitudes
from .._numerics.driver import in_blocks, on_host, running, xp
from .._problem.model import Model, State
from .._problem.solution import Solution
from .lobatto import INSIDE, NODES

_WINDOWS = 128  # For a solution that has no `mesh`.
_BLOCK = 2048  # Times in one call of a user's own functions, in which each new shape would compile.
_ON_BOUND = 1e-8, 1e-5  # A forcing this near a bound, relatively, is on it: in float64, and in float32.


class Windows(NamedTuple):
    """The solution at the nodes of intervals that tile [0, τ]. Under a trace, some of zero width may follow."""

    edges: Float[Array, " w+1"]
    times: Float[Array, "w q"]
    states: Float[Array, "w q d"]
    forces: Float[Array, "w q p"]
    costates: Float[Array, "w+1 d"]  # At the edges.

    @property
    def widths(self) -> Float[Array, " w"]:
        return self.edges[1:] - self.edges[:-1]


def _sample(function: Callable, times: Array, foreign: bool) -> Array:
    def call(_: None, times: Array) -> Any:
        if not (on_host() and foreign):
            return xp.asarray(function(times), float)
        with running(host=False):
            return np.asarray(function(jax.device_put(constant(times))), float)

    values = in_blocks(call, _BLOCK, None, times.ravel()) if foreign else call(None, times.ravel())
    return values.reshape(*times.shape, *values.shape[1:])


class Candidate:
    """A model, and the public face of a supposed solution."""

    def __init__(self, model: Model, solution: Any, rtol: float):
        self.model, self._solution = model, solution
        self.effort, self.duration, self.multiplier = (
            xp.asarray(getattr(solution, name), float) for name in ("effort", "duration", "multiplier")
        )
        mesh = xp.asarray(getattr(solution, "mesh", np.arange(_WINDOWS + 1)), float)
        self.mesh = self.duration * (mesh / mesh[-1])
        if on_host() and self.duration > 0 and np.isfinite(self.mesh).all():
            self.mesh = np.unique(self.mesh)
        # An error of ε in the shape of F or G costs ε² in effort, so those are held to the square root.
        self.close, self.shape = min(100 * rtol, 0.15 * rtol**0.5), 2 * rtol**0.5
        self.segments = self.sample(self.mesh)
        scale = magnitudes(self.segments.states.reshape(-1, model.x0.size))
        self.scale: State = xp.where(scale > 0, scale, 1)

    @property
    def unit(self) -> Scalar:
        """The size of the forcing: the unit of its variations."""
        return xp.sqrt(2 * xp.where(self.effort > 0, self.effort, 0.5))

    def sample(self, edges: Float[Array, " w+1"]) -> Windows:
        solution, model, widths = self._solution, self.model, (edges[1:] - edges[:-1])[:, None]
        # The end nodes stay a few roundings inside, on the window's own side of any jump.
        margin = xp.minimum(8 * epsilon() * edges[1:, None], widths * NODES[1] / 2)
        times = edges[:-1, None] + xp.clip(widths * NODES, margin, widths - margin)
        foreign = not isinstance(solution, Solution)
        states = _sample(solution.state, xp.concatenate([edges, times[:, INSIDE].ravel()]), foreign)
        forces = _sample(jax.vmap(solution.forcing) if foreign else solution.forcing, times, foreign)
        shapes = states.shape[1:], forces.shape[2:], self.multiplier.shape
        expected = model.x0.shape, (model.field.inputs,), (model.constraints,)
        if shapes != expected:
            raise ValueError(
                f"`solution` is not one of `problem`: its state, forcing and multiplier have shapes {shapes}, "
                f"but the problem's have {expected}. Pass the problem that was solved."
            )
        ends, inside = states[: len(edges), None], states[len(edges) :].reshape(len(times), -1, model.x0.size)
        states = xp.concatenate([ends[:-1], inside, ends[1:]], axis=1)
        return Windows(edges, times, states, forces, _sample(solution.effective_forcing, edges, foreign))

    def clip(self, forces: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
        return forces if self.model.bounds is None else xp.clip(forces, *self.model.bounds)

    def is_free(self, forces: Float[Array, "*n p"]) -> Array:
        bounds = self.model.bounds
        if bounds is None:
            return xp.ones(forces.shape, bool)
        margin = by_precision(*_ON_BOUND) * xp.abs(forces)
        return (bounds[0] + margin < forces) & (forces < bounds[1] - margin)

    def variations(self, windows: Windows) -> Float[Array, "w q 2 p"]:
        """Two orthogonal shapes of δF on each window, of size `unit`, for each input that is not on a bound."""
        widths = windows.widths
        heights = xp.where(widths > 0, self.unit / xp.sqrt(xp.where(widths > 0, widths, 1)), 0)
        shapes = np.column_stack([np.ones_like(NODES), 3**0.5 * (2 * NODES - 1)])
        return (heights[:, None, None] * shapes)[..., None] * self.is_free(windows.forces)[:, :, None]
