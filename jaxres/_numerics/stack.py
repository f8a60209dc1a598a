"""`Stack`: what `jax.vmap` does, for NumPy and without tracing. It looks like one problem's array, and holds many.

NumPy takes about as long to start an operation on a small array as to work through a thousand numbers, so a stack of
problems costs little more than one. A NumPy function with no rule here is applied to each problem in turn.
"""

import math
import operator
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

_FOLDED = 8  # NumPy reduces an axis up to this long faster as a sum of slices.


class _Active(threading.local):
    rows: Any = None  # The sorted numbers of the problems that the running branch or loop applies to.


active = _Active()


class Stack:
    """`data` has a leading axis, which follows `rows`. It can be read wherever only some of those are active."""

    __slots__ = "_narrowed", "data", "rows"

    def __init__(self, data: np.ndarray):
        self.data, self.rows, self._narrowed = data, active.rows, (None, data)

    @property
    def current(self) -> np.ndarray:
        """The data of the active rows."""
        if (rows := active.rows) is self.rows:
            return self.data
        if self._narrowed[0] is not rows:
            self._narrowed = rows, self.data[self.rows.searchsorted(rows)]
        return self._narrowed[1]

    shape = property(lambda self: self.data.shape[1:])
    ndim = property(lambda self: self.data.ndim - 1)
    size = property(lambda self: math.prod(self.shape))
    dtype = property(lambda self: self.data.dtype)
    T = property(lambda self: self.transpose(*range(self.ndim)[::-1]))
    mT = property(lambda self: self.swapaxes(-1, -2))

    def __len__(self) -> int:
        return self.data.shape[1]

    def __iter__(self) -> Iterator["Stack"]:
        return map(Stack, self.current.swapaxes(0, 1))

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("A Stack holds many problems, so it has no one value. Use `xp`, and the driver's branches.")

    __bool__ = __array__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
        """`out` comes from `+=` and its kin, which rebind their name here as they do in JAX."""
        if method != "__call__":
            return _along(getattr(ufunc, method), *inputs, **options)
        return _matmul(*inputs) if ufunc is np.matmul else _elementwise(ufunc, *inputs)

    def __array_function__(self, function: Callable, _: Any, args: tuple, options: dict) -> Any:
        rule = _RULES.get(function)
        return in_turn(function, *args, **options) if rule is None else rule(*args, **options)

    def __getitem__(self, key: Any) -> "Stack":
        return Stack(self.current[_key(key)])

    def __setitem__(self, key: Any, values: Any) -> None:
        """Only for a fresh copy."""
        key = _key(key)
        self.data[key] = _ranked(values, self.data[key].ndim)

    def astype(self, dtype: Any) -> "Stack":
        return Stack(self.current.astype(dtype, copy=False))

    def reshape(self, *shape: Any) -> "Stack":
        data = self.current
        return Stack(data.reshape(len(data), *(shape[0] if shape and np.iterable(shape[0]) else shape)))

    def ravel(self) -> "Stack":
        return self.reshape(self.size)

    def swapaxes(self, first: int, second: int) -> "Stack":
        return Stack(self.current.swapaxes(_shifted(first), _shifted(second)))

    def transpose(self, *axes: int) -> "Stack":
        return Stack(self.current.transpose(0, *map(_shifted, axes)))

    def sum(self, axis: Any = None) -> "Stack":
        return _reduce(np.add, self, axis)

    def max(self, axis: Any = None) -> "Stack":
        return _reduce(np.maximum, self, axis)

    def repeat(self, repeats: int, axis: int) -> "Stack":
        return np.repeat(self, repeats, axis)  # type: ignore[return-value]


def spread(value: Any) -> np.ndarray:
    """With the leading axis, even if it is the same for every problem."""
    if type(value) is Stack:
        return value.current
    return np.broadcast_to(value, (len(active.rows), *np.shape(value)))


def as_stack(value: Any, dtype: Any = None) -> Stack:
    if isinstance(value, tuple | list):
        value = np.stack(value)
    return Stack(np.asarray(spread(value), dtype))


def in_turn(function: Callable, *args: Any, **options: Any) -> Stack:
    columns = [arg.current if type(arg) is Stack else [arg] * len(active.rows) for arg in args]
    return Stack(np.array([function(*row, **options) for row in zip(*columns, strict=True)]))


def _shifted(axis: int) -> int:
    return axis + (axis >= 0)


def _ranked(value: Any, ndim: int) -> Any:
    """An operand that broadcasts as one problem's would, against data of `ndim` axes."""
    if type(value) is not Stack:
        return value
    data = value.current
    return data if data.ndim == ndim else data.reshape(len(data), *(1,) * (ndim - data.ndim), *data.shape[1:])


def _elementwise(function: Callable, *inputs: Any) -> Stack:
    ndim = 1 + max([getattr(value, "ndim", 0) for value in inputs])
    return Stack(function(*[_ranked(value, ndim) for value in inputs]))


def _matmul(a: Any, b: Any) -> Stack:
    if a.ndim == 1:
        return _matmul(a[None], b)[(..., 0) if b.ndim == 1 else np.s_[..., 0, :]]
    return _matmul(a, b[:, None])[..., 0] if b.ndim == 1 else _elementwise(np.matmul, a, b)


def _key(key: Any) -> tuple:
    """An array may index only the first axis."""
    key = key if isinstance(key, tuple) else (key,)
    if type(key[0]) is not Stack:
        return slice(None), *key
    index = key[0].current
    return np.arange(len(index)).reshape(-1, *(1,) * key[0].ndim), index, *key[1:]


def _along(function: Callable, array: Stack, axis: int | None = 0, **options: Any) -> Stack:
    if axis is None:
        array, axis = array.ravel(), 0
    return Stack(function(array.current, axis=_shifted(axis), **options))


def _reduce(ufunc: np.ufunc, array: Stack, axis: Any = None) -> Stack:
    data = array.current
    if axis is None:
        data, axis = data.reshape(len(data), array.size), 0
    for place in sorted({_shifted(i) % data.ndim for i in (axis if isinstance(axis, tuple) else (axis,))})[::-1]:
        if 1 < data.shape[place] <= _FOLDED and data.dtype.kind == "f":
            first, *others = data.transpose(place, *range(place), *range(place + 1, data.ndim))
            for part in others:
                first = ufunc(first, part)
            data = first
        else:
            data = ufunc.reduce(data, place)
    return Stack(data)


def _joined(function: Callable, arrays: Any, axis: int = 0) -> Stack:
    return Stack(function([spread(array) for array in arrays], _shifted(axis)))


def _flat(arrays: Any) -> Stack:
    return _joined(np.concatenate, [as_stack(array).ravel() for array in arrays])


def _pad(array: Stack, width: int) -> Stack:
    return Stack(np.pad(array.current, [(0, 0)] + [(width, width)] * array.ndim))


def _broadcast_to(array: Stack, shape: tuple) -> Stack:
    return Stack(np.broadcast_to(_ranked(array, len(shape) + 1), (len(active.rows), *shape)))


def _mean(array: Stack, axis: Any = None) -> Any:
    total = array.sum(axis)
    return np.divide(total, array.size // total.size)


_RULES: dict[Callable, Callable] = {
    **{f: partial(_elementwise, f) for f in (np.where, np.clip, np.round, np.zeros_like, np.ones_like)},
    **{f: partial(_elementwise, f) for f in (np.linalg.solve, np.linalg.cholesky)},
    **{f: partial(_joined, f) for f in (np.concatenate, np.stack)},
    **{f: partial(_along, f, axis=None) for f in (np.argmax, np.argmin, np.cumsum, np.ptp)},
    np.sum: partial(_reduce, np.add),
    np.max: partial(_reduce, np.maximum),
    np.min: partial(_reduce, np.minimum),
    np.all: partial(_reduce, np.logical_and),
    np.any: partial(_reduce, np.logical_or),
    np.mean: _mean,
    np.linalg.norm: lambda array: np.sqrt(np.sum(array * array)),
    np.diff: partial(_along, np.diff, axis=-1),
    np.repeat: lambda array, repeats, axis=None: _along(np.repeat, array, axis, repeats=repeats),
    np.tile: lambda array, reps: Stack(np.tile(array.current, (1, *reps))),
    np.diagonal: lambda a, axis1=0, axis2=1: Stack(a.current.diagonal(0, _shifted(axis1), _shifted(axis2))),
    np.append: lambda *arrays: _flat(arrays),
    np.hstack: _flat,
    np.pad: _pad,
    np.broadcast_to: _broadcast_to,
    np.ndim: lambda array: array.ndim,
    np.shape: lambda array: array.shape,
}


def _operator(function: Callable, reflected: bool) -> Callable:
    def apply(a: Stack, b: Any) -> Stack:
        ndim = max(a.data.ndim, getattr(b, "ndim", 0) + 1)
        x, y = _ranked(a, ndim), _ranked(b, ndim)
        return Stack(function(y, x) if reflected else function(x, y))

    return apply


for _name in "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or":
    setattr(Stack, f"__{_name}__", _operator(getattr(operator, f"__{_name}__"), False))
    setattr(Stack, f"__r{_name}__", _operator(getattr(operator, f"__{_name}__"), True))
for _name in "lt", "le", "gt", "ge", "eq", "ne":
    setattr(Stack, f"__{_name}__", _operator(getattr(operator, _name), False))
for _name, _rule in {
    "neg": partial(_elementwise, np.negative),
    "invert": partial(_elementwise, np.invert),
    "matmul": _matmul,
    "rmatmul": lambda a, b: _matmul(b, a),
}.items():
    setattr(Stack, f"__{_name}__", lambda *operands, rule=_rule: rule(*operands))
