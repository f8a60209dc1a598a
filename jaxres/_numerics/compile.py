"""How the package's kernels are compiled, and for how long they are kept."""

import itertools
import threading
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, Generic, ParamSpec, TypeVar
from weakref import WeakValueDictionary

import jax

from .placement import on_accelerator
from .sharding import untyped_call
from .unstable import ACCELERATOR_OPTIONS, outside_trace, supported

T = TypeVar("T")
P = ParamSpec("P")
# Dropped models whose kernels are kept, at 8 MB or more each. A loop that builds its problem anew drops it each time.
DROPPED = 32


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


class Source:
    """A traced function that kernels are compiled for. Nodes of pytrees hold one as their static `program`."""

    def __init__(self) -> None:
        # Those nodes that were built for a user. A copy that JAX makes, which its caches may hold, is not one.
        self.holders: WeakValueDictionary[int, Any] = WeakValueDictionary()


class _Shelf:
    """All that has been compiled for one set of sources."""

    def __init__(self, sources: frozenset[Source]):
        self.sources, self.last_used = sources, next(_clock)
        self.places: list[tuple[dict, Hashable]] = []  # Where each compiled function is kept.

    @property
    def in_use(self) -> bool:
        return all(source.holders for source in self.sources)


_clock, _lock = itertools.count(), threading.Lock()
_shelves: dict[frozenset[Source], _Shelf] = {}


def sources_of(tree: Any) -> frozenset[Source]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(getattr(node, "program", None), Source))
    return frozenset(node.program for node in nodes if hasattr(node, "program"))


def _keep(table: dict, key: Hashable, function: Callable, sources: frozenset[Source]) -> tuple[Callable, _Shelf]:
    """Puts `function` in `table`, and forgets what was compiled for models that were dropped long ago."""
    with _lock:
        if key in table:  # Another thread came first.
            return table[key]
        shelf = _shelves.setdefault(sources, _Shelf(sources))
        shelf.last_used = next(_clock)
        shelf.places.append((table, key))
        table[key] = function, shelf
        dropped = sorted((other for other in _shelves.values() if not other.in_use), key=lambda s: s.last_used)
        for old in dropped[:-DROPPED]:
            for place, name in _shelves.pop(old.sources).places:
                del place[name]
        return function, shelf


class Compiled(Generic[T]):
    """`jax.jit` at full precision. Keyword arguments are static. The `options` are for a CPU.

    JAX keeps what it compiles for as long as the function lives. So each structure of arguments, which is to say each
    model, gets a function of its own, which can be let go.
    """

    def __init__(self, function: Callable[..., T], options: tuple):
        self._function, self._options = function, options
        self._table: dict[Hashable, tuple[Callable, _Shelf]] = {}

    def _jitted(self, structure: Any, static: dict[str, Any], options: tuple) -> Callable:
        @full_precision
        def flat(*leaves: Any) -> T:
            return self._function(*jax.tree.unflatten(structure, leaves), **static)

        flat.__name__ = flat.__qualname__ = self._function.__name__
        return jax.jit(flat, compiler_options=supported(options) if options else None)

    def _for(self, args: tuple, static: dict[str, Any], outermost: bool) -> tuple[Any, list]:
        """The function for these arguments, and their leaves, which it takes."""
        leaves, structure = jax.tree.flatten(args)
        is_accelerated = on_accelerator()
        key = structure, outermost, is_accelerated, *sorted(static.items())
        if (known := self._table.get(key)) is None:
            options = ACCELERATOR_OPTIONS if is_accelerated else self._options
            jitted = self._jitted(structure, static, options if outermost else ())  # No inner jit may set them.
            known = _keep(self._table, key, jitted, sources_of(args))
        run, shelf = known
        shelf.last_used = next(_clock)
        return run, leaves

    def __call__(self, *args: Any, **static: Any) -> T:
        outermost = outside_trace()
        run, leaves = self._for(args, static, outermost)
        return run(*leaves) if outermost else untyped_call(run, leaves)

    def memory(self, *args: Any, **static: Any) -> int:
        """The bytes that a call would hold on the default device. The arguments may be shapes."""
        run, leaves = self._for(args, static, outermost=True)
        if (sizes := run.lower(*leaves).compile().memory_analysis()) is None:
            return 0
        return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
