"""Traces the functions that a user passes in, and explains what went wrong when that fails."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.arrays import constant, float_dtype
from .inputs import real_array
from .program import Function

_ADVICE = (
    (jax.errors.TracerBoolConversionError, "uses a Python `if`, `min` or `max` on a traced value. Use `jnp.where`"),
    (jax.errors.TracerArrayConversionError, "passes a traced value to NumPy. Use `jax.numpy` in place of `numpy`"),
    (
        jax.errors.ConcretizationTypeError,
        "needs a traced value as a Python number, as `math`, `float` and NumPy arrays do. Use `jax.numpy` instead",
    ),
)


def explain(name: str, error: BaseException, call: str) -> TypeError:
    """The error to raise when tracing the user's function `name`, called as `call`, raised `error`."""
    cause: BaseException | None = error
    while cause is not None:
        for kind, advice in _ADVICE:
            if isinstance(cause, kind):
                return TypeError(f"`{name}` {advice}.")
        cause = cause.__cause__
    return TypeError(f"`{name}` raised {type(error).__name__}: {error}\nIt was called as {call}.")


def _check_signature(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"`{name}` must be a function `{name}(t, x, args)`, but got {function!r}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return  # Some compiled callables have none; tracing will tell.
    try:
        signature.bind(0, 0, 0)
    except TypeError:
        raise TypeError(
            f"`{name}` must take three arguments, `{name}(t, x, args)`, but takes {signature}. "
            "Unlike SciPy's `f(t, x)`, it gets `args` even when that is None, and gets it whole, as one argument."
        ) from None


class _BadOutput(ValueError):
    pass


def _call(name: str, function: Callable, static: PyTree, tree: Any, scalar: bool, t: Array, x: Array, *leaves: Array
          ) -> Array:  # fmt: skip
    """The user's function on flat arguments, with its output as an array of at least one axis."""
    args = eqx.combine(jax.tree.unflatten(tree, leaves), static)
    output = function(t, x[0] if scalar else x, args)
    if output is None:
        raise _BadOutput(f"`{name}` returned None. Is its `return` missing?")
    if name != "input_matrix" and isinstance(output, list | tuple) and output:
        output = jnp.hstack([jnp.asarray(item) for item in output])
    output = jnp.asarray(output)
    if output.dtype.kind in "cb":
        kind = "complex numbers. Return the real and imaginary parts separately"
        if output.dtype.kind == "b":
            kind = "booleans. Return a difference that is zero on the target, such as `x[0] - 1`"
        raise _BadOutput(f"`{name}` must return real numbers, but returned {kind}.")
    if name == "input_matrix" and output.ndim < 2:
        output = output.reshape(-1, 1)
    elif name != "input_matrix" and output.size == 1:
        output = output.reshape(1)
    return output.astype(float_dtype())


def _is_parameter(leaf: Any, integers: bool) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float) or (integers and type(leaf) is int)


def _as_parameter(leaf: Any) -> Any:
    is_real = not eqx.is_array(leaf) or jnp.issubdtype(leaf.dtype, jnp.floating)
    return real_array("args", leaf) if is_real else leaf if isinstance(leaf, jax.Array) else np.array(leaf)


def trace(name: str, function: Any, x0: Array, args: PyTree, call: str | None = None) -> Function:
    """Traces `function(t, x, args)`.

    Python integers in `args` are first tried as numbers that may change without compiling again, then as constants,
    which indices and loop counts must be. A state of one component is tried with shape (1,), then as a scalar.
    """
    _check_signature(name, function)
    has_integers = any(type(leaf) is int for leaf in jax.tree.leaves(args))
    errors: list[Exception] = []
    for scalar in (False, True)[: 1 + (x0.size == 1)]:
        for integers in (True, False)[: 1 + has_integers]:
            dynamic, static = eqx.partition(args, partial(_is_parameter, integers=integers))
            leaves, tree = jax.tree.flatten(dynamic)
            source = partial(_call, name, function, static, tree, scalar)
            try:
                traced = Function.trace(source, constant(0), x0, [_as_parameter(leaf) for leaf in leaves])
            except _BadOutput as error:
                raise ValueError(str(error)) from None
            except Exception as error:
                errors.append(error)
                continue
            if (index := traced.index_past_end()) is not None:
                raise ValueError(f"`{name}` reads x[{index}], but `x0` has only {x0.size} components. Lengthen `x0`.")
            return traced
    call = call or f"`{name}(t, x, args)`, with t a scalar, x of shape {x0.shape} and args={args!r}"
    raise explain(name, errors[has_integers], call) from errors[has_integers]
