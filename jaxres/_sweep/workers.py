"""Where the chunks run: on threads of this process, or on the workers of a Dask cluster."""

import importlib
import itertools
import math
import threading
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from functools import lru_cache
from types import ModuleType
from typing import Any

import jax

from .._numerics.arrays import by_precision
from .._numerics.blas import ONE_BLAS_THREAD
from .._numerics.placement import default_devices, on_accelerator
from .._numerics.unstable import chosen_device
from .chunk import MOST_ON_HOST, Record, Task
from .grid import Chunk, Grid
from .identity import callback_probes, check_callbacks
from .pilot import CANDIDATES, FEW_POINTS
from .threads import local_threads, work

_CHUNKS = 4, 8, 64  # The fewest: in a small sweep, in a large one, and in a large one on a cluster.
_FEWEST_POINTS = 256  # In a chunk that is cut smaller for a cluster.
_BULK_CHUNKS = 32, 8  # The fewest of a sweep that runs in bulk: on a CPU, and on an accelerator.
_MOST_IN_BULK = 2**20  # Points in one of those.

Finished = Generator[tuple[Chunk, Record], None, None]


def require(module: str, argument: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"`{argument}` needs {module}, which comes with the extra `cluster`. "
            'In your clone of jaxres, run: pip install ".[cluster]"'
        ) from error


@lru_cache(maxsize=4)
def _unpickled(packed: bytes) -> Task:
    task, probes = require("cloudpickle", "client").loads(packed)
    if probes is not None:
        check_callbacks(task, *probes)
    return task


def _call(task: Task | bytes, double: bool, method: str, *args: Any) -> Any:
    """Another thread or process has JAX settings of its own, so it takes the caller's precision."""
    with jax.enable_x64(double):
        return getattr(_unpickled(task) if isinstance(task, bytes) else task, method)(*args)


def _cluster_threads(client: Any) -> int:
    return max(sum(client.nthreads().values()), 2)


def chunk_size(points: int, client: Any, in_bulk: bool = False) -> int:
    """The same on any number of cores or workers, with or without a store: a chunk's points share their rounding.

    Its points are predicted from each other, so fewer chunks are faster. A cluster gets more, to keep its workers busy.
    """
    size = min(math.ceil(points / _CHUNKS[points > FEW_POINTS]), MOST_ON_HOST)
    if in_bulk:
        size = min(math.ceil(points / _BULK_CHUNKS[on_accelerator()]), _MOST_IN_BULK)
    return size if client is None else min(size, max(math.ceil(points / _CHUNKS[2]), _FEWEST_POINTS))


def _windowed(submit: Callable, wait: Callable, chunks: Iterable[Chunk], window: Callable[[], int]) -> Finished:
    """Keeps only a few chunks in flight, so that memory stays flat."""
    waiting, running = iter(chunks), dict[Any, Chunk]()
    try:
        while True:
            running |= {submit(chunk): chunk for chunk in itertools.islice(waiting, max(window() - len(running), 0))}
            if not running:
                return
            for future in wait(list(running), return_when="FIRST_COMPLETED").done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


@contextmanager
def _pool(threads: int) -> Iterator[futures.Executor]:
    cancelled, lanes = threading.Event(), dict[Hashable, int]()

    def join() -> None:
        work.cancelled, work.lanes = cancelled, lanes

    pool = futures.ThreadPoolExecutor(threads, initializer=join)
    try:
        yield pool
    finally:
        cancelled.set()
        pool.shutdown(wait=False, cancel_futures=True)


def on_threads(task: Task, grid: Grid, chunks: list[Chunk]) -> Finished:
    """The chunks go to the devices in turn."""
    double, threads, devices = by_precision(True, False), local_threads(), default_devices()
    turns = itertools.cycle(devices)

    def run(device: Any, function: Callable, *args: Any) -> Any:
        with jax.enable_x64(double), jax.default_device(device if len(devices) > 1 else chosen):
            return function(*args)

    def submit(chunk: Chunk) -> futures.Future:
        return pool.submit(run, next(turns), lambda: task.run(pilot, grid.points_in(chunk)))

    with ONE_BLAS_THREAD, _pool(threads) as pool:
        pilot, chosen = task.pilot(grid.with_corners(grid.sample(CANDIDATES))), chosen_device()
        yield from _windowed(submit, futures.wait, chunks, lambda: 2 * threads)


def check_client(client: Any) -> None:
    if not isinstance(client, require("distributed", "client").Client):
        raise TypeError(f"`client` must be a `dask.distributed.Client`, but got {type(client).__name__}.")


def on_cluster(task: Task, grid: Grid, chunks: list[Chunk], client: Any) -> Finished:
    """Everything shared is the result of a task, not scattered data, so Dask can remake it when a worker dies."""
    double = by_precision(True, False)
    packed = client.submit(
        bytes, require("cloudpickle", "client").dumps((task, callback_probes(task, grid))), pure=False
    )
    pilot = client.submit(_call, packed, double, "pilot", grid.with_corners(grid.sample(CANDIDATES)), pure=False)

    def wait(*args: Any, **options: Any) -> Any:
        with client.as_current():
            return require("distributed", "client").wait(*args, **options)

    yield from _windowed(
        lambda chunk: client.submit(_call, packed, double, "run", pilot, grid.points_in(chunk), pure=False),
        wait,
        chunks,
        lambda: 2 * _cluster_threads(client),
    )
