"""How the package's kernels are compiled."""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax

from .unstable import BATCH_OPTIONS, SINGLE_OPTIONS, outside_trace, supported

T = TypeVar("T")
P = ParamSpec("P")


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Turns off the reduced-precision float32 matrix products that GPUs use by default."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def refusing(message: str) -> Callable[[T], T]:
    """An identity function whose derivative raises, so that what has none is never silently zero."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(message)

    identity = jax.custom_jvp(lambda value: value)
    identity.defjvp(refuse)
    return identity


def compiled(function: Callable[..., T], batch: bool, mapped: bool = False) -> Callable[..., T]:
    """`jax.jit` at full precision. Keyword-only arguments are static. If `mapped`, the others have a leading axis."""
    code = function.__code__
    static = code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]

    @wraps(function)
    def over_rows(*args: Any, **given: Any) -> T:
        return jax.vmap(partial(function, **given))(*args)

    precise = full_precision(over_rows if mapped else function)
    options = BATCH_OPTIONS if batch else SINGLE_OPTIONS

    @cache
    def jitted(outermost: bool) -> Any:  # Only the outermost jit may set compiler options.
        return jax.jit(precise, static_argnames=static, compiler_options=supported(options) if outermost else None)

    return lambda *args, **kwargs: jitted(outside_trace())(*args, **kwargs)
