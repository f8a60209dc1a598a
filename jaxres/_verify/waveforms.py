"""The forcings that a `waveform` allows, on a set of windows, and the projection onto them."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.arrays import Scalar, by_precision, ratio, relative
from .._numerics.driver import in_blocks, kernel, xp
from .._problem.model import Model
from .algebra import row_space
from .nodes import Windows
from .waypoints import by_window

_BLOCK = 512  # A size of buffer: the times in one call of the user's functions.
# In float64 and float32: a function that the others give to within this part repeats them.
_REDUNDANT = 1e-10, 1e-5

Values = Float[Array, "w q p"]


def intervals(count: int, edges: Float[Array, " w+1"]) -> Int[Array, " w"]:
    """Which of `count` held samples each window lies in."""
    middles = (edges[:-1] + edges[1:]) / 2
    return xp.clip(xp.nan_to_num(middles / (edges[-1] / count)), 0, count - 1).astype(int)


class HeldSamples:
    """Held samples. Each window lies within one interval.

    Attributes:
        opens: Whether a window is the first of its interval.
        shapes: The one function that is not zero on each window, with a norm of 1.
    """

    def __init__(self, count: int, windows: Windows):
        self._count, self._windows, self._intervals = count, windows, intervals(count, windows.edges)
        self._lengths = by_window(count, self._intervals, windows.widths)
        self.opens = xp.concatenate([np.ones(1, bool), self._intervals[1:] > self._intervals[:-1]])
        self.shapes = xp.ones((*windows.times.shape, 1)) / xp.sqrt(windows.edges[-1] / count)

    def project(self, values: Values) -> Values:
        """The mean over each interval."""
        totals = by_window(self._count, self._intervals, (self._windows.weights[..., None] * values).sum(axis=1))
        return xp.broadcast_to(ratio(totals, self._lengths[:, None])[self._intervals, None], values.shape)

    average = project


@kernel
def _functions(model: Model, times: Float[Array, " k"]) -> Float[Array, "k orders n"]:
    """With a free τ, their first two derivatives too."""

    def derivative(function: Callable, t: Scalar) -> Array:
        return jax.jvp(function, (t,), (jnp.ones_like(t),))[1]

    assert model.shapes is not None
    orders = [model.shapes.at]
    for _ in range(2 * model.free):
        orders.append(partial(derivative, orders[-1]))
    return jax.vmap(lambda t: jnp.stack([function(t) for function in orders]))(times)


class Combinations:
    """Combinations of the functions of a basis.

    Attributes:
        shapes: Orthonormal functions that span the same, and zeros for any that repeat.
        derivatives: The first and second of those by t, if τ is free.
    """

    def __init__(self, model: Model, windows: Windows):
        self._windows, roots = windows, xp.sqrt(windows.weights).reshape(-1, 1)
        given = in_blocks(_functions, _BLOCK, model, windows.times.ravel())
        norms = xp.sqrt(((roots * given[:, 0]) ** 2).sum(axis=0))
        space = row_space(ratio(roots * given[:, 0], norms).T, by_precision(*_REDUNDANT))
        # Taken from the rows themselves, since a product with the ill-conditioned inverse would lose orthogonality.
        self.shapes = ratio(space.basis.T, roots).reshape(*windows.times.shape, -1)
        change = ratio(space.inverse @ space.basis.T, norms[:, None])
        self.derivatives = [(given[:, i] @ change).reshape(self.shapes.shape) for i in range(1, given.shape[1])]

    def coefficients(self, values: Values) -> Float[Array, "n p"]:
        weighted = (self._windows.weights[..., None] * values).reshape(-1, values.shape[-1])
        return self.shapes.reshape(len(weighted), -1).T @ weighted

    def project(self, values: Values) -> Values:
        return self.shapes @ self.coefficients(values)

    def average(self, values: Values) -> Values:
        """Over the times that a coefficient acts on."""
        return xp.broadcast_to(self._windows.integral(values) / self._windows.edges[-1], values.shape)


Waveform = HeldSamples | Combinations


def kind_of(model: Model) -> str:
    return "map" if model.is_map else "free" if model.waveform is None else "basis" if model.holds is None else "held"


def waveform_on(model: Model, windows: Windows) -> Waveform | None:
    """None for a map too, whose forcing is free at each step."""
    if model.waveform is None or model.is_map:
        return None
    return Combinations(model, windows) if model.holds is None else HeldSamples(model.holds.count, windows)


def departure(waveform: Waveform, windows: Windows) -> Scalar:
    """How far F is from that form, relative to its size."""
    outside = windows.forces - waveform.project(windows.forces)
    return xp.sqrt(relative(windows.integral(outside**2).sum(), windows.integral(windows.forces**2).sum()))
