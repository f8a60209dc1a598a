"""Reads the tables that users have, each as a DataFrame: wide or long, with time as the index or as a column."""

import re
import sys
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

_KINDS = ("xarray", "Dataset"), ("xarray", "DataArray"), ("pandas", "DataFrame"), ("pandas", "Series")
# The dimension that each variable has beside time, and all those that `to_dataframe` spreads a solution along.
_ACROSS = {"forcing": "input", "state": "component", "observed": "component"}
_DIMENSIONS = "input", "component", "constraint", "inequality", "unknown"


class Columns(NamedTuple):
    """One variable of a table, in the table's own order. A cell that is empty is NaN."""

    times: np.ndarray
    values: np.ndarray
    labels: list[Any] | None


def is_instance(value: Any, library: str, kind: str) -> bool:
    return library in sys.modules and isinstance(value, getattr(sys.modules[library], kind, ()))


def is_table(value: Any) -> bool:
    return any(is_instance(value, *kind) for kind in _KINDS) or isinstance(value, Mapping)


def plain(label: Any) -> str:
    """A heading without its letter case, or the spaces and the byte-order mark that a file leaves around it."""
    return str(label).strip("\ufeff\xa0 \t").casefold()


def find(name: str, headings: Any, wanted: str) -> Any:
    """The heading that is `wanted`, in that spelling or else in any letter case. None if there is none."""
    found = [heading for heading in headings if heading == wanted]
    found = found or [heading for heading in headings if plain(heading) == plain(wanted)]
    if len(found) > 1:
        raise ValueError(f"`{name}` has {len(found)} columns called `{wanted}`: {found}. Keep one.")
    return found[0] if found else None


def numbers(name: str, column: Any) -> np.ndarray:
    """A Series as floats, or as complex numbers if it holds them. Text must spell a number, or be blank."""
    import pandas

    cells = column.astype(object)  # Otherwise dates would be read as counts of ticks.
    values = pandas.to_numeric(cells, errors="coerce").to_numpy()
    for row, cell in cells[pandas.isna(values)].dropna().items():
        if str(cell).strip():
            raise ValueError(
                f"`{column.name}` of `{name}` holds the text {str(cell)!r} in row {row}, where a number belongs. Mend "
                "or drop that row. If the file has a row of units, or commas in its numbers, read it with `skiprows`, "
                "`decimal` or `thousands`."
            )
    return values.astype(complex if values.dtype.kind == "c" else float)


def _times(name: str, cells: Any) -> np.ndarray:
    import pandas

    kind = pandas.api.types.infer_dtype(cells)
    if kind.startswith("timedelta"):
        return np.asarray(pandas.to_timedelta(cells) / pandas.Timedelta(seconds=1), float)
    if kind.startswith(("date", "time", "period")):
        raise ValueError(
            f"`time` of `{name}` holds dates or times of day, which the problem's clock has no place for. Subtract the "
            "moment of the start: a timedelta is read in seconds."
        )
    times = numbers(name, cells)
    if times.dtype.kind == "c":
        raise ValueError(f"`time` of `{name}` must hold real numbers, but is complex.")
    return times


def _no_time(name: str, headings: list[Any]) -> ValueError:
    return ValueError(
        f"`{name}` must have a coordinate, an index or a column called `time`, on the problem's clock, but has "
        f"{headings}. Rename the one that holds it. If the file has a title or another separator, read it with "
        "`skiprows` or `sep`."
    )


def _places(headings: Iterable[Any], variable: str) -> list[tuple[int, str]]:
    """The place and the label of each of a variable's columns: `forcing`, or `forcing[0]`, `forcing_1`, `state.x`."""
    pattern = re.compile(rf"\W*{variable}(?:\[(.+)\]|[ _.:]+([^(\[].*)|(\d+))?\s*", re.IGNORECASE)
    matches = [(i, pattern.fullmatch(str(heading))) for i, heading in enumerate(headings)]
    found = [(i, "".join(match.groups("")).strip()) for i, match in matches if match]
    if any(not label for _, label in found):  # Beside the bare name, only pandas's numbers for its repeats count.
        return [(i, label or "0") for i, label in found if not label or label.isdigit()]
    return found


def _tidied(table: Any) -> Any:
    """A DataFrame with one level of headings, any named index as columns, and no row that is wholly empty."""
    import pandas

    frame = table.copy(deep=False)
    if isinstance(frame.columns, pandas.MultiIndex):
        frame.columns = [" ".join(map(str, levels)).strip() for levels in frame.columns]
    elif (across := plain(frame.columns.name)) in ("input", "component"):  # As `DataArray.to_pandas` leaves it.
        variable = "forcing" if across == "input" else "state"
        frame.columns = [label if plain(label) == "time" else f"{variable} {label}" for label in frame.columns]
    if frame.index.name is None and frame.index.dtype.kind in "fmM" and "time" not in map(plain, frame.columns):
        frame = frame.rename_axis("time")
    named = [level for level in frame.index.names if level is not None and level not in frame.columns]
    return (frame.reset_index(named) if named else frame).dropna(how="all")


def _from_mapping(name: str, table: Mapping) -> Any:
    """An array with several numbers in each row is several columns."""
    import pandas

    flat = {}
    try:
        for heading, cells in table.items():
            if np.ndim(cells) < 2:
                flat[heading] = cells
            else:
                rows = np.ma.asarray(cells).reshape(len(cells), -1)
                flat |= {f"{heading}[{i}]": column for i, column in enumerate(rows.T)}
        return pandas.DataFrame(flat)
    except ValueError as error:
        raise ValueError(f"The columns of `{name}` must be arrays of one length. {error}") from None


def _whole(name: str, table: Any, lone: str = "forcing") -> Any:
    """A Dataset or a tidy DataFrame. A single column is called `lone`, unless it has the name of a variable."""
    if is_instance(table, "xarray", "DataArray"):
        return table.to_dataset(name=table.name if plain(table.name) in _ACROSS else lone)
    if is_instance(table, "xarray", "Dataset"):
        return table
    if is_instance(table, "pandas", "Series"):
        return _tidied(table.to_frame(table.name if plain(table.name) in _ACROSS else lone))
    return _tidied(table if is_instance(table, "pandas", "DataFrame") else _from_mapping(name, table))


def _part(name: str, dataset: Any, variable: str) -> Any:
    """The times and one variable of a Dataset. Whatever dimensions that has beside time become its usual one."""
    clock = find(name, dataset.variables, "time")
    if clock is None or dataset[clock].ndim != 1:
        raise _no_time(name, list(dataset.variables))
    along, names = dataset[clock].dims[0], list(dataset.variables)
    own = [names[i] for i, _ in _places(names, variable)]
    if any(along not in dataset[heading].dims for heading in own):
        raise ValueError(f"`{name}['{variable}']` must hold numbers along `time`, but is {dataset[own].sizes}.")
    part = dataset.reset_coords()[[clock, *own]]
    across = [dimension for dimension in part.dims if dimension != along]
    if len(across) > 1:
        part = part.stack(entry=across, create_index=False).drop_vars(across, errors="ignore")
        across = ["entry"]
    return part.rename(dict.fromkeys(across, _ACROSS[variable]))


def _from_long(name: str, frame: Any, clock: Any, heading: Any, across: Any) -> Columns:
    """From a row for each time and label. The rows keep the order that those of the first label have."""
    parts = dict(list(frame.groupby(across, sort=False, observed=True)))
    times = [_times(name, rows[clock]) for rows in parts.values()]
    orders = [np.argsort(own, kind="stable") for own in times]
    in_order = [own[order] for own, order in zip(times, orders, strict=True)]
    if not all(np.array_equal(own, in_order[0], equal_nan=True) for own in in_order):
        raise ValueError(f"`{name}` has a gap: each `{across}` must have a row at every `time`. Fill or drop those.")
    values = [numbers(name, rows[heading])[order] for rows, order in zip(parts.values(), orders, strict=True)]
    return Columns(times[0], np.column_stack(values)[np.argsort(orders[0])], list(parts))


def headings(name: str, table: Any) -> list[Any]:
    table = _whole(name, table)
    return list(table.variables if is_instance(table, "xarray", "Dataset") else table.columns)


def holds(name: str, table: Any, variable: str) -> bool:
    return bool(_places(headings(name, table), variable))


def free_values(table: Any) -> dict[str, float]:
    """Those that `Solution.to_dataset` or a sweep saved, by name."""
    saved = is_instance(table, "xarray", "Dataset") and "free" in table and table["free"].dims == ("unknown",)
    return table["free"].to_series().to_dict() if saved else {}


def columns(name: str, table: Any, variable: str) -> Columns | None:
    """None if the table lacks the variable."""
    if is_instance(frame := _whole(name, table), "xarray", "Dataset"):
        if not holds(name, frame, variable):
            return None
        frame = _tidied(_part(name, frame, variable).to_dataframe())
    if (clock := find(name, frame.columns, "time")) is None:
        raise _no_time(name, list(frame.columns))
    if not (places := _places(frame.columns, variable)):
        return None
    across = find(name, frame.columns, _ACROSS[variable])
    if across is not None and len(places) == 1 and len(frame):
        for other in (find(name, frame.columns, dimension) for dimension in _DIMENSIONS):
            if other not in (None, across):  # The variable is merely repeated along it.
                frame = frame[frame[other] == frame[other].iloc[0]]
        return _from_long(name, frame, clock, frame.columns[places[0][0]], across)
    values = np.column_stack([numbers(name, frame.iloc[:, i]) for i, _ in places])
    labels = [label for _, label in places]
    return Columns(_times(name, frame[clock]), values, labels if len(set(labels)) > 1 else None)


def named_columns(name: str, table: Any, wanted: list[str]) -> np.ndarray:
    """Real columns, side by side, of a table that need not be over time. A Dataset's dimensions are spread out."""
    if is_instance(frame := _whole(name, table, lone=wanted[-1]), "xarray", "Dataset"):
        kept = [found for heading in wanted if (found := find(name, frame.data_vars, heading)) is not None]
        frame = _tidied((frame[kept] if kept else frame).to_dataframe())
    found = [find(name, frame.columns, heading) for heading in wanted]
    if None in found:
        raise ValueError(f"`{name}` must have the columns {wanted}, but has {list(frame.columns)}. Rename them.")
    values = np.column_stack([numbers(name, frame[heading]) for heading in found])
    if values.dtype.kind == "c":
        raise ValueError(f"`{name}` must hold real numbers, but some are complex.")
    return values[~np.isnan(values).all(axis=1)]
