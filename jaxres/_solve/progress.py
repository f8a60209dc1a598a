"""Shows that a long solve is alive, on a terminal or in a notebook."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._numerics.driver import on_host

DELAY = 3.0  # Seconds. Most solves end sooner, compilation included, and show nothing.


class _Display(threading.local):
    due: float | None = None  # None while no solve is being shown.
    bar: Any = None
    steps = 0


_display = _Display()


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def showing() -> Iterator[None]:
    _display.due, _display.steps = time.monotonic() + DELAY if _watched() else None, 0
    try:
        yield
    finally:
        if _display.bar is not None:
            _display.bar.close()
        _display.due = _display.bar = None


def tick(solver: Any, segments: int) -> None:
    """Counts a step."""
    if _display.due is None or not on_host():
        return
    _display.steps += 1
    if _display.bar is None and time.monotonic() <= _display.due:
        return
    doing = f"{solver.name} on {segments} segments"
    if _display.bar is None:
        from tqdm import tqdm  # The plain one needs no widgets in a notebook.

        form = "jaxres: {desc}, step {n}"
        _display.bar = tqdm(desc=doing, bar_format=form, leave=False, miniters=1, initial=_display.steps)
    else:
        _display.bar.set_description_str(doing, refresh=False)
        _display.bar.update()
