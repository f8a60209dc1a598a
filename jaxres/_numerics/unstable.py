"""Every interface of JAX, XLA, Equinox and diffrax that the package uses and that may change in any release.

No other module imports these from their libraries. `tests/numerics/test_unstable.py` has a test for each, and for the
layout of the jaxprs that `graph` reads.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import diffrax
import equinox.internal
import jax
from jax.custom_derivatives import SymbolicZero as SymbolicZero
from jax.extend import core
from jax.interpreters import mlir

Tracer, ShapedArray = jax.core.Tracer, jax.core.ShapedArray
Jaxpr, ClosedJaxpr, Literal, Primitive = core.Jaxpr, core.ClosedJaxpr, core.Literal, core.Primitive
eval_context = jax.core.eval_context
tangent_dtype = core.primal_dtype_to_tangent_dtype

# A solve is a few hundred tiny loops. XLA's CPU library for reductions is slower on those than its own code, and its
# tree of partial sums makes three loops of each inner product. Its newer emitters take twice as long to compile them,
# which only a batch repays.
_OPTIONS = ("xla_cpu_experimental_ynn_fusion_type", ""), ("xla_disable_hlo_passes", "tree_reduction_rewriter")
SINGLE_OPTIONS = *_OPTIONS, ("xla_cpu_use_fusion_emitters", False)
# Region analysis in copy insertion would save a few percent more, but in JAX 0.12 it miscompiles `verify`.
BATCH_OPTIONS = *_OPTIONS, ("xla_cpu_prefer_vector_width", 512)
# For the programs of `lanes`. They say where not to fuse, by barriers that XLA would drop. Each has its own core, so no
# loop is shared out. They run as fast at the lowest level of optimisation, and compile in half the time.
# A loop over one lane is small enough for XLA to make one function of it, but that cannot hold a barrier.
_LANE_PASSES = "tree_reduction_rewriter,cse_barrier_expander,cpu-parallel-task-assigner,small-while-loop-hoisting"
LANE_OPTIONS = (
    *dict(SINGLE_OPTIONS, xla_disable_hlo_passes=_LANE_PASSES).items(),
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_cpu_enable_concurrency_optimized_scheduler", False),
    ("xla_backend_optimization_level", 1),
)
# With LLVM's optimisation off, a program compiles sooner and runs more slowly.
HASTY_OPTIONS = tuple(dict(LANE_OPTIONS, xla_backend_optimization_level=0).items())
# XLA folds a constant that is spread over a GPU's many lanes entry by entry, which takes seconds.
ACCELERATOR_OPTIONS = (("xla_disable_hlo_passes", "constant_folding"),)


@cache
def supported(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those of the `options` that this version of XLA knows. They must be meant for the default device."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {} if len(options) == 1 else {name: value for name, value in options if supported(((name, value),))}
    return dict(options)


def outside_trace() -> bool:
    current = core.get_opaque_trace_state()
    with eval_context():
        return current == core.get_opaque_trace_state()


def x64_enabled() -> bool:
    return jax.enable_x64.value


def chosen_device() -> Any:
    """What `jax.default_device` has set in this thread: a device, the name of a platform, or None."""
    return jax.default_device.value


def varying_axes(kind: Any) -> frozenset:
    """Those of a `shard_map` along which a value of this type may differ."""
    return kind.manual_axis_type.varying


def bind(primitive: Any, parameters: dict[str, Any], *operands: Any) -> Any:
    """Applies a primitive with the parameters of one of its equations."""
    return primitive.bind(*operands, **primitive.get_bind_params(parameters))


def _on_cpu(*operands: Any, jaxpr: Any, elsewhere: Callable) -> Any:
    return core.jaxpr_as_fun(jaxpr)(*operands)


_by_platform = Primitive("by_platform")
_by_platform.multiple_results = True
_by_platform.def_impl(_on_cpu)
_by_platform.def_effectful_abstract_eval(lambda *_, jaxpr, elsewhere: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_by_platform, mlir.lower_fun(_on_cpu), platform="cpu")
mlir.register_lowering(_by_platform, mlir.lower_fun(lambda *operands, jaxpr, elsewhere: elsewhere(*operands)))


def by_platform(on_cpu: Callable, elsewhere: Callable, *args: Any) -> Any:
    """As `lax.platform_dependent`, but `elsewhere` is traced only if it is needed. It has no derivative or `vmap`."""
    leaves, structure = jax.tree.flatten(args)
    jaxpr, shapes = jax.make_jaxpr(on_cpu, return_shape=True)(*args)

    def on_leaves(*leaves: Any) -> list:
        return jax.tree.leaves(elsewhere(*jax.tree.unflatten(structure, leaves)))

    return jax.tree.unflatten(jax.tree.structure(shapes), _by_platform.bind(*leaves, jaxpr=jaxpr, elsewhere=on_leaves))


def is_sentinel(value: Any) -> bool:
    """Whether a primitive's parameter is a marker that its library compares by identity."""
    return type(value) is object or type(value).__name__ == "_Missing"


def reversible_while_loop(condition: Callable, body: Callable, start: Any, *, checkpoints: int) -> Any:
    """A `while_loop` that has a derivative in reverse mode."""
    return equinox.internal.while_loop(condition, body, start, kind="checkpointed", checkpoints=checkpoints)


def most_in_any_lane(count: Any) -> Any:
    """The largest `count` under every enclosing `vmap`. All lanes share it, so a loop or a branch on it stays one."""
    return equinox.internal.unvmap_max(count)


def in_any_lane(flag: Any) -> Any:
    """As `most_in_any_lane`, for a condition."""
    return equinox.internal.unvmap_any(flag)


def member_names(enumeration: Any) -> tuple[str, ...]:
    """Of an `equinox.Enumeration`, in the order of their codes."""
    return tuple(enumeration._name_to_item)


def member_code(member: Any) -> Any:
    """The integer in a member of an `equinox.Enumeration`. An integer is returned as it is."""
    return getattr(member, "_value", member)


def dopri8_dense_output() -> Any:
    """For each stage, the coefficients of the polynomial in s, the highest power first, whose s-fold is its weight."""
    return diffrax.Dopri8.interpolation_cls.eval_coeffs  # type: ignore[attr-defined]
