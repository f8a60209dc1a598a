"""How the package's kernels are compiled."""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
P = ParamSpec("P")

# A solve is a few hundred tiny loops. XLA's CPU library for reductions is slower on those than its own code, and its
# tree of partial sums makes three loops of each inner product. Its newer emitters take twice as long to compile them,
# which only a batch repays.
_OPTIONS = ("xla_cpu_experimental_ynn_fusion_type", ""), ("xla_disable_hlo_passes", "tree_reduction_rewriter")
_SINGLE_OPTIONS = *_OPTIONS, ("xla_cpu_use_fusion_emitters", False)
# Region analysis in copy insertion would save a few percent more, but in JAX 0.12 it miscompiles `verify`.
_BATCH_OPTIONS = *_OPTIONS, ("xla_cpu_prefer_vector_width", 512)


def outside_trace() -> bool:
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current == get_opaque_trace_state()


@cache
def _supported(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those of the CPU `options` that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {} if len(options) == 1 else {name: value for name, value in options if _supported(((name, value),))}
    return dict(options)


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
    options = _BATCH_OPTIONS if batch else _SINGLE_OPTIONS

    @cache
    def jitted(outermost: bool) -> Any:  # Only the outermost jit may set compiler options.
        return jax.jit(precise, static_argnames=static, compiler_options=_supported(options) if outermost else None)

    return lambda *args, **kwargs: jitted(outside_trace())(*args, **kwargs)
