"""Takes up a store's finished chunks, once they are known to answer the present problem."""

import warnings
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

import numpy as np

from .._numerics.arrays import by_precision
from .._numerics.driver import kernel
from .._problem.model import Model
from .._problem.solution import Solution
from .._solve.solve import solve_model
from .chunk import Record, Task
from .family import model_at
from .grid import Chunk, Grid
from .identity import compare
from .store import Store
from .workers import Finished

_CHECKED = 8  # The most points that are solved one at a time.
_STARTS = 16  # To find a stored minimum again, where a plain solve now leads to another.
_MARGIN = 10  # Two efforts that each meet a tolerance agree to this many times it.


def _tolerance(task: Task) -> float:
    return _MARGIN * max(getattr(task.method, "rtol", None) or 0, by_precision(1e-6, 1e-3))


def _agree(task: Task, stored: dict[str, Any], found: dict[str, Any]) -> np.ndarray:
    """By the effort, which is stationary; and by the plant's, whose error is of first order in the forcing's."""
    tolerances = {"effort": _tolerance(task) ** 0.5} | {task.reading.scalars[0]: _tolerance(task)}
    if len(task.scalars) > 2:  # With costs, only their sum with the effort is stationary.
        tolerances[task.scalars[0]] **= 0.5
    return np.all([np.isclose(stored[n], found[n], rtol, 0, equal_nan=True) for n, rtol in tolerances.items()], axis=0)


@kernel
def _measure(subject: tuple[Model, Any], solution: Solution, *, experiment: Any) -> Record:
    return experiment.measure(subject, solution)


def _found_again(task: Task, grid: Grid, record: Record, index: int) -> bool:
    """Whether the stored result at a flat index is a minimum of the present problem."""
    model, experiment = model_at(task.family, grid.points(np.array([index]))[0]), task.reading.experiment
    stored = {name: record[name].flat[index] for name in ("effort", task.reading.scalars[0])}
    for starts in (1, _STARTS):
        for solution in solve_model(model, task.method, starts=starts).minima:
            found = {} if experiment is None else _measure(task.subject, solution, experiment=experiment)
            if _agree(task, stored, {**found, task.reading.scalars[0]: solution.effort}):
                return True
    return False


def _spread(indices: np.ndarray) -> np.ndarray:
    return indices[np.linspace(0, len(indices) - 1, min(len(indices), _CHECKED)).astype(int)]


def _check_sample(store: Store, task: Task, grid: Grid, record: Record) -> bool:
    """For a store with no fingerprint. An earlier solver made it, and may have found minima that this one cannot."""
    sample = _spread(np.flatnonzero(record["success"]))
    lost = sum(not _found_again(task, grid, record, index) for index in sample)
    if 0 < lost <= len(sample) / 2:
        warnings.warn(
            f"{lost} of {len(sample)} results checked in `store` {store.path} were not found again. They may be other "
            "local minima; but if the problem has changed, use a new folder.",
            RuntimeWarning,
            stacklevel=5,
        )
    return lost <= len(sample) / 2


def _alike(stored: np.ndarray, found: np.ndarray, rtol: float) -> bool:
    """For a row of points. A path is measured by the largest value of each component."""
    size = np.abs(np.nan_to_num(stored))
    size = size.max(axis=1, keepdims=True) if size.ndim > 1 else size
    return np.allclose(stored, found, 0, rtol * size, equal_nan=True)


def _check_all(task: Task, grid: Grid, record: Record, again: Finished) -> list[Chunk] | None:
    """For a program that has changed, which may show at a few points only. None if the problem is another.

    Otherwise, the chunks with any result that has moved, such as a sampled state or a failure that is now solved.
    """
    differs, outdated = np.zeros(grid.shape, bool), []
    # Far inside the tolerance, as rounding alone would leave them. Paths are known to the square root of that.
    rtol = _tolerance(task) / _MARGIN**2
    limits = dict.fromkeys(("effort", task.reading.scalars[1], "forcing", "state", "free"), rtol**0.5)
    limits = {name: limit for name, limit in limits.items() if name in record} | {task.reading.scalars[0]: rtol}
    limits |= dict.fromkeys(task.scalars[2:], rtol)
    with closing(again):
        for chunk, found in again:
            stored = {name: array[chunk] for name, array in record.items()}
            differs[chunk] = stored["success"] & ~_agree(task, stored, found)
            kept = ~differs[chunk]
            if kept.any() and not all(_alike(stored[n][kept], found[n][kept], limits[n]) for n in limits):
                outdated.append(chunk)
    doubted = _spread(np.flatnonzero(differs))
    return outdated if all(_found_again(task, grid, record, index) for index in doubted) else None


def _relabel(store: Store) -> None:
    try:
        store.relabel()
    except OSError as error:  # A finished store may be read-only, and its results are good all the same.
        warnings.warn(f"The store keeps the old labels of its points. {error.strerror}", RuntimeWarning, stacklevel=5)


def resume(
    store: Store, wanted: dict[str, Any], task: Task, grid: Grid, record: Record, solve: Callable[..., Finished]
) -> list[Chunk]:
    """Reads the finished chunks into `record`, and returns the others. `solve` solves a list of chunks."""
    match, finished, missing = compare(store.identity, wanted, task, grid), list[Chunk](), list[Chunk]()
    if match.changed:
        raise store.refusal(match.changed)
    for chunk in grid.chunks(store.chunk_shape):
        values = store.read(chunk)
        (missing if values is None else finished).append(chunk)
        for name, value in (values or {}).items():
            record[name][chunk] = value
    if missing:
        store.prepare()
    if not match.unsure:
        _relabel(store)
        return missing

    outdated: list[Chunk] | None = []
    if "fingerprints" not in store.identity:
        outdated = [] if _check_sample(store, task, grid, record) else None
    elif finished:
        outdated = _check_all(task, grid, record, solve(finished))
    if outdated is None:
        raise store.refusal(f"another {match.unsure}, as its results are not found again")
    store.discard(outdated)
    if missing or "fingerprints" in store.identity:  # A sample is too little to mark a store that needs no writing.
        with suppress(OSError):  # A finished store may be read-only. It is then checked each time.
            store.record_identity()
    _relabel(store)
    return missing + outdated
