"""Pickles a graph. Its primitives, and the sentinels in their parameters, work only as the very objects they are."""

import importlib
import importlib.util
import io
import pickle
import sys
from functools import cache, partial
from typing import Any

import numpy as np

from .._numerics import unstable
from .._numerics.driver import is_traced
from .graph import Body, as_body

_LIBRARIES = "jax.", "equinox.", "lineax."  # Searched first, as another process is sure to have them.


@cache
def _address(value: Any) -> tuple[str, str] | None:
    """The module and the name under which another process finds `value`."""
    for module in ("jax.lax", *sorted(sys.modules, key=lambda name: not name.startswith(_LIBRARIES))):
        for name, candidate in list(getattr(sys.modules.get(module), "__dict__", {}).items()):
            if candidate is value:
                return module, name
    if isinstance(value, unstable.Primitive):
        raise pickle.PicklingError(f"To pickle the primitive `{value}`, define it at the top level of a module.")
    return None


def _is_unique(value: Any) -> bool:
    return isinstance(value, unstable.Primitive) or unstable.is_sentinel(value)


def _reduce_jaxpr(value: Any) -> tuple[Any, ...]:
    """For one that a library's own objects hold. If it is attached to tracers, the library passes their values."""
    jaxpr, consts = getattr(value, "jaxpr", value), getattr(value, "consts", None)
    body = as_body((), jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars]))
    if not isinstance(body, Body):
        raise pickle.PicklingError("A function with a kernel that acts on references cannot be pickled.")
    consts = consts and [np.zeros(const.shape, const.dtype) if is_traced(const) else const for const in consts]
    return _restore_jaxpr, (body, len(jaxpr.constvars), consts)


def _restore_jaxpr(body: Body, count: int, consts: list[Any] | None) -> Any:
    jaxpr = body.jaxpr(())
    jaxpr = jaxpr.replace(constvars=jaxpr.invars[:count], invars=jaxpr.invars[count:])
    return jaxpr if consts is None else unstable.ClosedJaxpr(jaxpr, consts)


def dumps(value: Any) -> bytes:
    """With cloudpickle if it is installed, as the parameters of a callback hold local functions."""
    library = importlib.import_module("cloudpickle" if importlib.util.find_spec("cloudpickle") else "pickle")

    class Pickler(library.Pickler):  # type: ignore[name-defined]
        def persistent_id(self, value: Any) -> tuple[str, str] | None:
            return _address(value) if _is_unique(value) else None

        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, unstable.Jaxpr | unstable.ClosedJaxpr):
                return _reduce_jaxpr(value)
            if isinstance(value, unstable.ShapedArray):  # Its own pickle does not equal it.
                return partial(unstable.ShapedArray, weak_type=value.weak_type), (value.shape, value.dtype)
            return super().reducer_override(value) if library is not pickle else NotImplemented

    file = io.BytesIO()
    Pickler(file).dump(value)
    return file.getvalue()


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, address: tuple[str, str]) -> Any:
        return getattr(importlib.import_module(address[0]), address[1])


def loads(data: bytes) -> Any:
    return _Unpickler(io.BytesIO(data)).load()
