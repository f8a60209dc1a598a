"""Aligned summaries for printing."""

import textwrap
from collections import Counter
from typing import Any

import numpy as np

from .._numerics.driver import is_traced
from .results import NAMES, RESULTS, code, message


def describe(value: Any, batch: tuple[int, ...] = (), digits: int = 7) -> str:
    """One value in words, or the range of a batch of them."""
    if is_traced(value):
        return "traced"
    if isinstance(value, RESULTS):
        codes = np.asarray(code(value))
        if not batch:
            return f"{NAMES[int(codes)]}: {message(value)}"
        return ", ".join(f"{n} {NAMES[index]}" for index, n in Counter(codes.ravel().tolist()).most_common())
    array = np.asarray(value)
    if array.dtype == bool:
        return f"{array.sum()} of {array.size}" if batch else str(array)
    if array.dtype.kind not in "iufc":
        return str(value)
    if batch:
        known = (np.abs(array) if array.dtype.kind == "c" else array)[~np.isnan(array)]
        span = f"{known.min():.{digits}g} to {known.max():.{digits}g}" if known.size else "none"
        return span + (f" ({array.size - known.size} NaN)" if known.size < array.size else "")
    return np.array2string(array, formatter={"all": f"{{:.{digits}g}}".format}, threshold=8, separator=", ")


def table(title: str, batch: tuple[int, ...], rows: list[tuple[str, str]]) -> str:
    width = max(len(name) for name, _ in rows)
    lines = [f"{title}, a batch of shape {batch}" if batch else title]
    for name, text in rows:
        lines += textwrap.wrap(text, 110, initial_indent=f"  {name:{width}}  ", subsequent_indent=" " * (width + 4))
    return "\n".join(lines)
