"""How the package's kernels are compiled."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
P = ParamSpec("P")

# A solve is some two hundred tiny loops, and XLA's newer CPU emitters spend longer on each than they ever save.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}


def outside_trace() -> bool:
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current == get_opaque_trace_state()


@cache
def _options() -> dict[str, Any]:
    """Those of `_CPU_OPTIONS` that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    known = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Turns off the reduced-precision float32 matrix products that GPUs use by default."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def kernel(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` at full precision. Keyword-only arguments are static."""
    code = function.__code__
    static = code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]
    precise = full_precision(function)

    @cache
    def jitted(outermost: bool) -> Any:  # Only the outermost jit may set compiler options.
        return jax.jit(precise, static_argnames=static, compiler_options=_options() if outermost else None)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        return jitted(outside_trace())(*args, **kwargs)

    return call
