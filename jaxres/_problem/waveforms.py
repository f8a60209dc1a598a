"""Forcings of a given form: held samples, a combination of shapes, and the kicks of a map."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.arrays import Module, Scalar, constant, epsilon
from .._numerics.driver import pointwise, xp
from .inputs import as_pytree
from .inputs import count as whole_number
from .program import Function

_MOST_SAMPLES = 2**18  # A limit on input, which leaves a mesh room for several segments in each.
_ROUNDINGS = 3  # A time this near the start of an interval is taken to be in it.
_BLOCK = 2**10  # Times in one call of the shapes.


class Held(eqx.Module):
    """A waveform that is constant on each of `count` equal parts of the duration, as a generator plays its samples.

    `Solution.coefficients` has the samples.
    """

    count: int = eqx.field(static=True)

    def __init__(self, count: int):
        self.count = whole_number("count", count, 1, _MOST_SAMPLES)


class Basis(eqx.Module):
    """A waveform in which each input is a combination of the n values of `functions(t)`.

    They need not be orthogonal. A list of functions of t is taken too. `Solution.coefficients` has the combination.
    """

    functions: tuple[Callable[..., Any], ...]

    def __init__(self, functions: Callable[..., Any] | Sequence[Callable[..., Any]]):
        listed = tuple(functions) if isinstance(functions, list | tuple) else (functions,)
        if not listed or not all(map(callable, listed)):
            raise TypeError(
                "`functions` must be a function of t that returns the n shapes, such as "
                f"`lambda t: jnp.sin(frequencies * t)`, but got {functions!r}."
            )
        self.functions = tuple(map(as_pytree, listed))


class Steps(eqx.Module):
    """The duration of a map, xₖ₊₁ = f(k, xₖ) + B Fₖ, of `count` steps. Its effort is ½Σ|Fₖ|².

    The problem's functions, and the solution's, take the integer k in place of t.
    """

    count: int = eqx.field(static=True)

    def __init__(self, count: int):
        self.count = whole_number("count", count, 1, _MOST_SAMPLES)


class AllShapes(eqx.Module):
    """A basis, in the form in which a problem's functions are traced."""

    basis: Basis

    def __call__(self, t: Scalar, x: Any, args: Any) -> Array:
        parts = [jnp.ravel(part) for f in self.basis.functions for part in jax.tree.leaves(f(t))]
        return 1.0 * jnp.hstack(parts)  # A window such as `t < 2` is a shape too.


class WithinBounds(eqx.Module):
    """Any path inequality, and then the bounds on a combination of shapes, which no clipping can keep."""

    inequality: Callable[..., Any] | None
    bounds: Float[Array, "2 p"]

    def __call__(self, t: Scalar, x: Any, force: Array, args: Any) -> tuple:
        own = None if self.inequality is None else self.inequality(t, x, force, args)
        return own, self.bounds[0] - force, force - self.bounds[1]


class Holds(Module):
    """The model's form of `Held`, and of `Steps`."""

    count: int = eqx.field(static=True)
    is_held = True

    @property
    def edges(self) -> Float[np.ndarray, " count+1"]:
        """Of the intervals, as shares of the duration."""
        return constant(np.linspace(0, 1, self.count + 1))

    @property
    def middles(self) -> Float[np.ndarray, " count"]:
        return constant((np.arange(self.count) + 0.5) / self.count)

    def interval(self, s: Float[Array, "*t"]) -> Int[Array, "*t"]:
        """That which holds at each share `s` of the duration. At an edge, it is the one that begins there."""
        return xp.clip(xp.floor(s * (self.count * (1 + _ROUNDINGS * epsilon()))), 0, self.count - 1).astype(np.int32)


class Shapes(Module):
    """The model's form of `Basis`."""

    function: Function
    t0: Scalar
    bounds: Float[Array, "2 p"] | None  # The problem's, which the model has among the rows of its path inequality.
    is_held = False

    @property
    def count(self) -> int:
        return self.function.shape[0]

    @pointwise(lambda shapes: _BLOCK)
    def at(self, t: Scalar) -> Float[Array, " count"]:
        """At any array of times since the start."""
        return self.function(self.t0 + t, jnp.zeros(1, self.t0.dtype))
