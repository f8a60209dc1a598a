"""`sweep`: checks its arguments, runs the chunks, and assembles the Dataset."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._methods.interface import Method
from .._numerics.arrays import by_precision
from .._numerics.unstable import outside_trace
from .._problem.inputs import count
from .._problem.problem import Problem, as_model
from .._problem.results import NAMES
from .._problem.swept import HELD
from .._solve.choice import suited
from .._solve.solve import MOST_STARTS, as_method
from .._solve.warming import meanwhile
from .chunk import RESULT_DTYPE, Record, Task
from .family import Family, check_keywords
from .grid import Chunk, Grid, as_grid
from .identity import identity
from .readings import Reading
from .resume import resume
from .store import Store, as_path
from .workers import Finished, check_client, chunk_size, on_cluster, on_threads

if TYPE_CHECKING:
    import xarray

_MOST_BYTES = 2**35  # The results are held in memory.
_NAMES = np.array(NAMES, RESULT_DTYPE)
_BAR_DELAY = 2.0  # Seconds.


def _variable(dims: tuple[str, ...], values: np.ndarray) -> "xarray.Variable":
    """Left to find out what kind of array it has, xarray would import Dask."""
    import xarray

    return xarray.Variable(dims, values, fastpath=True)


def _frame(grid: Grid, task: Task) -> "xarray.Dataset":
    """The Dataset's coordinates. A keyword that shares its name with a result gets the suffix `_parameter`."""
    import xarray

    taken = {*task.variables, *(axis for variable in task.variables.values() for axis in variable.axes)}
    frame = xarray.Dataset(coords=grid.labels | {name: _variable(*own) for name, own in grid.parameters.items()})
    frame = frame.rename({name: f"{name}_parameter" for name in taken if name in frame.coords or name in frame.dims})
    if (choices := task.family.outline.choices) is not None:
        frame = frame.assign_coords(unknown=list(choices.layout.names))
    if not task.reading.samples:
        return frame
    packing = task.family.outline.packing
    labels: dict[str, Any] = {} if packing is None else {"component": packing.names}
    if (holds := task.family.outline.holds) is not None:
        labels[HELD] = holds.count
    return frame.assign_coords({"sample": _variable(("sample",), np.linspace(0, 1, task.reading.samples))} | labels)


def _dims(grid: Grid, frame: "xarray.Dataset") -> tuple[str, ...]:
    return tuple(dim if dim in frame.dims else f"{dim}_parameter" for dim in grid.dims)


def _warn_of_failures(record: Record) -> None:
    reasons, counts = np.unique(record["result"][~record["success"]], return_counts=True)
    if len(reasons):
        summary = ", ".join(f"{n} {reason}" for reason, n in zip(reasons, counts, strict=True))
        warnings.warn(
            f"{counts.sum()} of {record['success'].size} points failed and hold NaN ({summary}). "
            f"`print(jaxres.RESULTS.{reasons[0]})` explains a reason.",
            RuntimeWarning,
            stacklevel=4,
        )


def run(
    family: Callable[..., Problem],
    grid: Any,
    experiment: tuple[Any, Problem | None, Any] = (None, None, None),
    *,
    method: Method | None = None,
    guess: Any = None,
    starts: int = 1,
    verify: bool = False,
    samples: int = 0,
    store: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """A sweep, with an optional (experiment, plant, horizon) measured at each point."""
    from tqdm import tqdm  # The plain one needs no widgets in a notebook.

    if not outside_trace():
        raise TypeError("A sweep cannot run under jit, vmap or grad. There, use `jax.vmap` of `jaxres.solve`.")
    points, chosen = as_grid(grid), as_method(method)
    names, path = tuple(points.parameters), None if store is None else as_path(store)
    check_keywords(family, names, "grid")
    if client is not None:
        check_client(client)
    verify_rtol = max(getattr(chosen, "rtol", None) or 0, by_precision(1e-6, 1e-3)) if verify else None
    reading = Reading(count("samples", samples, 0, 10**6), verify_rtol, experiment[0])
    subject = None if experiment[1] is None else (as_model(experiment[1]), experiment[2])
    task = Task(
        Family.trace(family, names),
        chosen,
        reading,
        points.size,
        subject,
        guess,
        count("starts", starts, 1, MOST_STARTS),
    )
    suited(chosen, task.family.outline)
    size = points.size * sum(v.missing.itemsize * math.prod(v.axes.values()) for v in task.variables.values())
    if size > _MOST_BYTES:
        raise ValueError(
            f"The results would take {size / 2**30:,.0f} GiB, above the limit of 32. Reduce `grid` or `samples`."
        )

    record = task.empty(points.shape)
    shape = points.chunk_shape(chunk_size(points.size, client, task.may_run_in_bulk))

    def solve(chunks: list[Chunk], label: str | None = None) -> Finished:
        """Yields each chunk as it is finished, in the shape that it has in the grid."""
        done = points.size - sum(record["result"][chunk].size for chunk in chunks)
        delay = _BAR_DELAY if progress is None else 0
        job = dataclasses.replace(task, chunk_size=math.prod(shape)), points, chunks
        finished = on_threads(*job) if client is None else on_cluster(*job, client)
        with (
            closing(finished),
            tqdm(
                desc=label, total=points.size, initial=done, unit="point", delay=delay, disable=progress is False
            ) as bar,
        ):
            for chunk, values in finished:
                yield chunk, {name: values[name].reshape(array[chunk].shape) for name, array in record.items()}
                bar.update(len(values["result"]))

    saved, chunks = None, points.chunks(shape)
    if path is not None:
        wanted, frame = identity(task, points), _frame(points, task)
        saved = Store(path, wanted, frame, _dims(points, frame), task.variables, shape)
        shape = saved.chunk_shape
        chunks = resume(saved, wanted, task, points, record, partial(solve, label="checking the store"))
    if chunks:
        with meanwhile(partial(_frame, points, task)), closing(solve(chunks)) as finished:
            for chunk, values in finished:
                _NAMES.take(
                    values.pop("result"), out=record["result"][chunk], mode="clip"
                )  # No other mode is in place.
                for name, own in values.items():
                    record[name][chunk] = own
                if saved is not None:
                    saved.write(chunk, record)
    _warn_of_failures(record)
    dims = _dims(points, frame := _frame(points, task))
    return frame.assign(
        {name: _variable((*dims, *variable.axes), record[name]) for name, variable in task.variables.items()}
    )


def sweep(
    family: Callable[..., Problem],
    grid: Any,
    *,
    method: Method | None = None,
    guess: Any = None,
    starts: int = 1,
    verify: bool = False,
    samples: int = 0,
    store: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Solves `family(**point)` at every point of `grid`, in batches, on every local core or device.

    Args:
        family: A function from keywords to a `Problem`. It is traced once, with each keyword a float.
        grid: Maps keywords to 1-D values, whose product is swept; or a Dataset or DataFrame of scattered points.
        method: As for `solve`.
        guess: As for `solve`, at the few points that get a whole one. The others go on from those.
        starts: Likewise.
        verify: Whether to add `verified`, each `<name>_residual`, `curvature` and the largest `lyapunov_exponent`.
        samples: If not zero, adds `forcing` and `state` at this many even fractions, `sample`, of each duration.
        store: A folder for a Zarr store of finished chunks. The same call resumes from it.
        client: A `dask.distributed.Client`, on whose workers the chunks run.
        progress: Whether to show a bar. Default: on work that takes over two seconds.

    Returns:
        A Dataset with `effort`, `duration`, `success`, `result` (the name of a member of `RESULTS`) and `steps`;
        and `cost`, unless the problem is of the plain kind; and `free`, the values found for any `Free`, along
        `unknown`. A point that fails holds NaN, and one warning counts such points.
    """
    options = {"verify": verify, "samples": samples, "store": store, "client": client, "progress": progress}
    return run(family, grid, method=method, guess=guess, starts=starts, **options)
