"""The Zarr store of a sweep.

Each of its arrays appears whole, by a rename, and Zarr replaces each chunk's file atomically. A chunk counts as done
only if every variable's file for it can be read. So a process may be killed at any time, and several may share a store.
"""

import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .chunk import Record
from .grid import Chunk
from .readings import Variable
from .workers import require

FORMAT = 1
# A copy of the attributes, which xarray's `to_zarr(mode="a")` drops. Zarr ignores a file inside an array's folder.
_LABEL = Path("result", ".jaxres")
_REPLACED = Path("result", ".replaced")  # Where coordinates are kept once new labels have taken their place.
_DRAFT = ".jaxres-draft-"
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


def _json(file: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(file.read_text()))
    except (OSError, ValueError, TypeError):
        return {}


def _write_json(file: Path, content: dict[str, Any], store: Path) -> None:
    """Atomically."""
    draft = store / _LABEL.with_name(f"{_DRAFT}{uuid.uuid4().hex}")
    draft.write_text(json.dumps(content))
    draft.replace(file)


def _storable(frame: Any) -> Any:
    """Zarr has no type for some labels. Times with a zone are kept in UTC, and intervals and the like as text."""
    import pandas

    for name, labels in frame.coords.items():
        if labels.values.dtype == object:
            index = pandas.Index(labels.values.ravel())
            plain = index.tz_convert(None).to_numpy() if getattr(index, "tz", None) else np.array(list(map(str, index)))
            frame = frame.assign_coords({name: (labels.dims, plain.reshape(labels.shape))})
    return frame


class Store:
    def __init__(self, path: Path, identity: dict[str, Any], frame: Any, dims: tuple[str, ...],
                 variables: dict[str, Variable], chunk_shape: tuple[int, ...]):  # fmt: skip
        """Opens the store, or begins one with the coordinates of the Dataset `frame`. An old one keeps its chunks."""
        self.path, self._frame, self._dims, self._variables = path, frame, dims, variables
        self._attributes = {"jaxres_format": FORMAT, "jaxres_sweep": json.dumps(identity)}
        if not path.exists() or (path.is_dir() and all(name.startswith(_DRAFT) for name in os.listdir(path))):
            # Of several processes, the first to put `result` in place decides which sweep the store is for.
            with self._draft(chunk_shape) as draft:
                self._move_in(draft, ["result"])
        found = _json(path / ".zattrs")
        version, found = found.get("jaxres_format"), found | _json(path / _LABEL)
        if (version := version or found.get("jaxres_format")) not in (None, FORMAT):
            raise ValueError(
                f"`store` {path} has format {version}, but this jaxres reads format {FORMAT}. Upgrade jaxres."
            )
        self.chunk_shape = tuple(_json(path / "result" / ".zarray").get("chunks", ()))
        if version is None or "jaxres_sweep" not in found or not self.chunk_shape:
            raise ValueError(f"`store` {path} exists but is not a jaxres sweep store. {_OTHER}")
        self.identity: dict[str, Any] = json.loads(found["jaxres_sweep"])
        self._arrays: dict[str, Any] = {}

    def refusal(self, changed: str) -> ValueError:
        return ValueError(f"`store` {self.path} was made for {changed}. {_OTHER}")

    @contextmanager
    def _draft(self, chunk_shape: tuple[int, ...]) -> Iterator[Path]:
        """An empty store for this sweep, inside the real one so that its parts can be moved there by a rename."""
        zarr, draft = require("zarr", "store"), self.path / f"{_DRAFT}{uuid.uuid4().hex}"
        try:
            with _writing(self.path):
                draft.mkdir(parents=True)
                _storable(self._frame).assign_attrs(self._attributes).to_zarr(draft, zarr_format=2, consolidated=False)
                group = zarr.open_group(draft, mode="r+", zarr_format=2)
                for name, (axes, missing) in self._variables.items():
                    group.create_array(
                        name,
                        shape=(*(self._frame.sizes[dim] for dim in self._dims), *axes.values()),
                        chunks=(*chunk_shape, *axes.values()),
                        dtype=missing.dtype,
                        fill_value=np.nan if missing.dtype.kind == "f" else None,  # xarray would mask any other.
                        attributes={"_ARRAY_DIMENSIONS": [*self._dims, *axes]},
                    )
                zarr.consolidate_metadata(draft, zarr_format=2)
                (draft / _LABEL).write_text(json.dumps(self._attributes))
                yield draft
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def _move_in(self, draft: Path, names: list[str]) -> None:
        """Those of these parts that are missing."""
        for name in names:
            try:
                if not (self.path / name).exists():
                    (draft / name).rename(self.path / name)
            except OSError:
                if not (self.path / name).exists():  # Otherwise another process was quicker.
                    raise

    def _array(self, name: str) -> Any:
        if name not in self._arrays:
            array = require("zarr", "store").open_array(self.path / name, mode="r+", zarr_format=2)
            # Without this, Zarr would skip a chunk that holds only NaN or False.
            self._arrays[name] = array.with_config({"write_empty_chunks": True})
        return self._arrays[name]

    def _file(self, name: str, chunk: Chunk) -> Path:
        index = [part.start // size for part, size in zip(chunk, self.chunk_shape, strict=True)]
        return self.path / name / ".".join(map(str, index + [0] * len(self._variables[name].axes)))

    def read(self, chunk: Chunk) -> Record | None:
        """None unless the chunk is whole. Zarr itself would read a lost file as NaN."""
        found = {}
        for name in reversed(self._variables):
            if not self._file(name, chunk).is_file():
                return None
            try:
                found[name] = self._array(name)[chunk]
            except OSError:
                raise
            except Exception:  # Each codec has errors of its own for a file that was cut short.
                return None
        return found if (found["result"] != "").all() else None

    def prepare(self) -> None:
        """Completes the store, and shows that it can be written, before any work is spent on it."""
        parts = *self._variables, ".zgroup", ".zattrs", ".zmetadata"
        if not all((self.path / name).exists() for name in parts):
            with self._draft(self.chunk_shape) as draft:
                self._move_in(draft, sorted(os.listdir(draft), reverse=True))  # The group's own files come last.
        with _writing(self.path):
            for name in self._variables:
                with tempfile.TemporaryFile(dir=self.path / name, buffering=0) as trial:
                    trial.write(b"0")

    def record_identity(self) -> None:
        """The present one, once the stored results are known to be those of this sweep."""
        with _writing(self.path):
            _write_json(self.path / _LABEL, self._attributes, self.path)

    def _other_coordinates(self) -> list[str]:
        """Those of this sweep that the store lacks, or has with other labels."""
        zarr = require("zarr", "store")
        memory = zarr.storage.MemoryStore()
        _storable(self._frame).to_zarr(memory, zarr_format=2, consolidated=False)

        def is_stored(name: str, wanted: Any) -> bool:
            try:
                stored = zarr.open_array(self.path / name, mode="r", zarr_format=2)
                same = np.array_equal(stored[...], wanted[...], equal_nan=wanted.dtype.kind == "f")
            except Exception:  # Each codec has errors of its own for a file that was cut short.
                return False
            return same and all(stored.attrs.get(key) == value for key, value in wanted.attrs.items())  # Such as units.

        arrays = zarr.open_group(memory, mode="r", zarr_format=2).arrays()
        return [name for name, wanted in arrays if not is_stored(name, wanted)]

    def _describe(self, draft: Path, names: list[str]) -> None:
        """Enters the draft's coordinates of these names in the group's own files, beside all that the user added."""
        attributes, summary = _json(self.path / ".zattrs"), _json(self.path / ".zmetadata")
        listed = {*attributes.get("coordinates", "").split(), *(name for name in names if name not in self._frame.dims)}
        if listed:
            attributes["coordinates"] = " ".join(sorted(listed))
            _write_json(self.path / ".zattrs", attributes, self.path)
        if summary:
            entries = _json(draft / ".zmetadata")["metadata"]
            summary["metadata"] |= {key: entry for key, entry in entries.items() if key.partition("/")[0] in names}
            summary["metadata"][".zattrs"] = attributes
            _write_json(self.path / ".zmetadata", summary, self.path)

    def relabel(self) -> None:
        """Gives the points the labels that they now have. The new ones arrive last, so a kill leaves this to redo."""
        if not (names := self._other_coordinates()):
            return
        with self._draft(self.chunk_shape) as draft:
            (self.path / _REPLACED).mkdir(exist_ok=True)
            for name in names:
                with suppress(FileNotFoundError):
                    (self.path / name).rename(self.path / _REPLACED / f"{name}-{uuid.uuid4().hex}")
            self._describe(draft, names)
            self._move_in(draft, names)

    def discard(self, chunks: list[Chunk]) -> None:
        with _writing(self.path):
            for chunk in chunks:
                self._file("result", chunk).unlink(missing_ok=True)

    def write(self, chunk: Chunk, record: Record) -> None:
        with _writing(self.path):
            for name in sorted(record, key=lambda name: name == "result"):
                self._array(name)[chunk] = record[name][chunk]
