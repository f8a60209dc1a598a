"""The Zarr store of a sweep.

It appears whole, by a rename, and Zarr replaces each chunk's file atomically. A chunk's `result` is written last, and
only a chunk with one counts as done. So a process may be killed at any moment.
"""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .chunk import Record
from .grid import Chunk
from .identity import difference
from .readings import Variable
from .workers import require

FORMAT = 1
_OTHER = "It was left untouched. Choose a new or an empty folder."


def as_path(store: Any) -> Path:
    require("zarr", "store")
    if not isinstance(store, str | os.PathLike) or "://" in str(store):
        raise TypeError(f"`store` must be the path of a local folder, but got {store!r}.")
    return Path(store).expanduser().resolve()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not write to `store` {path}: {error.strerror or error}. Finished chunks are safe. "
            "Free some disk space or mend the cause, then repeat the call to resume.",
        ) from error


def _attributes(path: Path) -> dict[str, Any]:
    try:
        attributes = json.loads((path / ".zattrs").read_text())
        version = attributes["jaxres_format"]
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(f"`store` {path} exists but is not a jaxres sweep store. {_OTHER}") from None
    if version != FORMAT:
        raise ValueError(f"`store` {path} has format {version}, but this jaxres reads format {FORMAT}. Upgrade jaxres.")
    return attributes


class Store:
    def __init__(self, path: Path, identity: dict[str, Any], frame: Any, dims: tuple[str, ...],
                 variables: dict[str, Variable], chunk_shape: tuple[int, ...]):  # fmt: skip
        """Opens the store, or makes it with the coordinates of the Dataset `frame`. An old one keeps its chunks."""
        self.path, zarr = path, require("zarr", "store")
        if path.exists() and not (path.is_dir() and not any(path.iterdir())):
            if changed := difference(json.loads(_attributes(path)["jaxres_sweep"]), identity):
                raise ValueError(f"`store` {path} was made for {changed}. {_OTHER}")
        else:
            with _writing(path):
                self._create(identity, frame, dims, variables, chunk_shape)
        group = zarr.open_group(path, mode="r+" if os.access(path, os.W_OK) else "r", zarr_format=2)
        # Without this, Zarr would skip a chunk that holds only NaN or False.
        self._arrays = {name: group[name].with_config({"write_empty_chunks": True}) for name in variables}
        self.chunk_shape: tuple[int, ...] = self._arrays["result"].chunks

    def _create(self, identity: dict[str, Any], frame: Any, dims: tuple[str, ...], variables: dict[str, Variable],
                chunk_shape: tuple[int, ...]) -> None:  # fmt: skip
        zarr, draft = require("zarr", "store"), self.path.with_name(f".{self.path.name}.jaxres-draft")
        shutil.rmtree(draft, ignore_errors=True)
        try:
            attributes = {"jaxres_format": FORMAT, "jaxres_sweep": json.dumps(identity)}
            frame.assign_attrs(attributes).to_zarr(draft, zarr_format=2, consolidated=False)
            group = zarr.open_group(draft, mode="r+", zarr_format=2)
            for name, (axes, missing) in variables.items():
                group.create_array(
                    name,
                    shape=(*(frame.sizes[dim] for dim in dims), *axes.values()),
                    chunks=(*chunk_shape, *axes.values()),
                    dtype=missing.dtype,
                    fill_value=np.nan if missing.dtype.kind == "f" else None,  # xarray would mask any other.
                    attributes={"_ARRAY_DIMENSIONS": [*dims, *axes]},
                )
            zarr.consolidate_metadata(draft, zarr_format=2)
            if self.path.exists():
                self.path.rmdir()
            draft.rename(self.path)
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def read_into(self, record: Record) -> None:
        for name, array in self._arrays.items():
            record[name][...] = array[...]

    def write(self, chunk: Chunk, record: Record) -> None:
        with _writing(self.path):
            for name in sorted(record, key=lambda name: name == "result"):
                self._arrays[name][chunk] = record[name][chunk]
