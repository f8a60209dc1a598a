"""Matplotlib figures. Each function draws on the axes it is given, or on new ones, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        '`jaxres.plot` needs Matplotlib, from the extra `plot`. In your clone of jaxres, run: pip install ".[plot]"'
    ) from error

from ._problem.solution import Solution
from ._verify.report import Report
from ._verify.waveforms import kind_of

__all__ = ["report", "resonance_curve", "solution", "sweep"]

_MOST_LINES = 8
_SYMBOLS = {"omega": "ω", "eta": "η", "beta": "β", "sigma": "σ", "rho": "ρ"}


def _panels(axes: Any, count: int) -> Any:
    if axes is None:
        return plt.subplots(1, count, figsize=(3.8 * count, 3.2), layout="constrained")[1]
    if np.size(axes) != count:
        raise ValueError(f"`axes` must hold {count} Matplotlib axes, but holds {np.size(axes)}.")
    return np.ravel(axes)


def _panel(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(5, 3.6), layout="constrained")[1] if ax is None else ax


def _indexed(symbol: str, values: Any) -> list[str]:
    """As in code, since x₀ would be taken for the start."""
    return [f"{symbol}[{i}]" for i in range(values.shape[1])] if values.shape[1] > 1 else [symbol]


def _style(kind: str, count: int) -> dict[str, Any]:
    """Held samples are steps. A map's are points, which shrink as their `count` grows."""
    if kind == "map":
        return {"linestyle": "none", "marker": "o", "markersize": np.clip(30 / count**0.5, 1, 5)}
    return {"drawstyle": "steps-post"} if kind == "held" else {}


def _lines(ax: Axes, times: Any, values: Any, names: list[str], kind: str = "free", **style: Any) -> None:
    """A line for each column, with a legend if there are a few."""
    for column, name in zip(np.asarray(values).T, names, strict=True):
        ax.plot(times, column, label=name, **_style(kind, len(times)) | style)
    ax.set_xlabel("step" if kind == "map" else "time")
    if kind == "map":
        ax.locator_params(axis="x", integer=True)
    if len(names) <= _MOST_LINES:
        ax.legend()


def _times(solution: Solution) -> tuple[Any, Any]:
    """Since the start: those at which to draw the state, and the forcing."""
    model, mesh, duration = solution._model, np.asarray(solution._mesh()), float(solution.duration)
    if model.is_map:
        steps = np.arange(duration + 1)
        return steps, steps[:-1]
    times = np.union1d(np.linspace(0, duration, max(400, 8 * len(mesh))), mesh)  # A mesh closes in on any switch.
    return times, times if model.holds is None else duration * model.holds.edges


def solution(solution: Solution, axes: Sequence[Axes] | None = None, *, phase: tuple[int, int] = (0, 1)) -> Any:
    """The forcing, the state, and the portrait of the components `phase` (of F against x, if there is only one)."""
    solution._require_single("plot.solution")
    size = solution._model.size
    if size > 1 and (np.shape(phase) != (2,) or not all(i in range(-size, size) for i in phase)):
        raise ValueError(f"`phase` must be two indices of real components, from 0 to {size - 1}, but got {phase!r}.")
    panels = _panels(axes, 3)
    (times, force_times), start = _times(solution), float(solution._model.t0)
    force, state = np.asarray(solution._elapsed(force_times, "forcing")), np.asarray(solution._elapsed(times, "state"))
    kind, packing = kind_of(solution._model), solution._model.packing
    path_kind, names = "map" if kind == "map" else "free", _indexed("x", state) if packing is None else packing.names
    _lines(panels[0], start + force_times, force, _indexed("F", force), kind)
    _lines(panels[1], start + times, state, names, path_kind)
    panels[0].set_ylabel("forcing")
    panels[1].set_ylabel("state")
    if state.shape[1] == 1:
        points = np.column_stack([state[:, 0], solution._elapsed(times, "forcing")[:, 0]])
        points, labels = points[:-1] if kind == "map" else points, [names[0], _indexed("F", force)[0]]
    else:
        points, labels = state[:, list(phase)], [names[i] for i in phase]
    panels[2].plot(*points.T, **_style(path_kind, len(points)))
    panels[2].plot(*points[0], "ko", markerfacecolor="white", markersize=8, label="start")
    panels[2].plot(*points[-1], "ko", markersize=4, label="end")
    panels[2].set(xlabel=labels[0], ylabel=labels[1])
    panels[2].locator_params(axis="x", nbins=4)  # A narrow range far from zero has long labels.
    panels[2].legend()
    return panels


def report(report: Report, axes: Sequence[Axes] | None = None) -> Any:
    """F against the forcing that maximises H, which it should equal, and P over time, which should be constant."""
    if report.ok.ndim:
        raise ValueError("`report` is a batch. Pick one with `jax.tree.map(lambda leaf: leaf[i], report)`.")
    panels = _panels(axes, 2)
    kind, times = report._kind, report.times
    steps = {"drawstyle": "steps-mid"} if kind == "held" else {}  # Its samples lie to either side of each step.
    optimal = panels[0].plot(times, report.optimal_forcing, "k+" if kind == "map" else "k:", zorder=3, **steps)
    label = "highest $H$" if "cost" in report.residuals else r"$B^\mathsf{T}G$"
    optimal[0].set_label(f"{label}, projected" if "waveform" in report.residuals else label)
    _lines(panels[0], times, report.forcing, _indexed("F", report.forcing), kind, linewidth=2.5, **steps)
    _lines(panels[1], times, report.conserved, _indexed("P", report.conserved), "map" if kind == "map" else "free")
    panels[0].set(ylabel="forcing", title=f"stationarity {report.stationarity:.1e}")
    panels[1].set(ylabel="P = ε·G", title=f"drift {report.conservation:.1e}")
    # With zero in view, or a constant would be magnified until its rounding filled the axes.
    panels[1].update_datalim([(0, 0)], updatex=False)
    panels[1].autoscale_view()
    return panels


def _free_values(dataset: Any, ax: Axes | None) -> Axes:
    names = dataset["unknown"].values.tolist()
    if len(names) == 1:
        return sweep(dataset, ax, variable=names[0])
    if dataset["effort"].squeeze().ndim > 1:
        raise ValueError(f"A map shows one free value. Pass one of {names} as `variable`.")
    for name in names:
        ax = sweep(dataset, ax, variable=name)
        ax.lines[-1].set_label(name)
    assert ax is not None
    ax.set_ylabel("free value")
    if len(names) <= _MOST_LINES:
        ax.legend()
    return ax


def sweep(dataset: Any, ax: Axes | None = None, *, variable: str = "effort") -> Axes:
    """`variable` as a line over one parameter, or as a map over two. Points that failed are left blank.

    The variable "free" gives a line for each free value. The name of one, such as "args.k", may be the variable too.
    """
    if variable in np.atleast_1d(dataset.coords.get("unknown", [])).tolist() and "unknown" in dataset.dims:
        dataset = dataset.assign({variable: dataset["free"].sel(unknown=variable, drop=True)})
    if variable not in dataset:
        raise ValueError(f"`variable` must be one of {list(dataset.data_vars)}, but got {variable!r}.")
    data = dataset[variable]
    if "unknown" in data.dims:
        return _free_values(dataset, ax)
    data = data.squeeze(drop=True) if data.size > 1 else data
    names = [name for name in data.coords if data[name].ndim and name not in data.dims] or list(data.dims)
    if not 1 <= len(names) <= 2:
        raise ValueError(
            f"`dataset` varies over {names}, but a plot shows one or two. Fix the rest with `dataset.isel`."
        )
    ax, labels = _panel(ax), [_SYMBOLS.get(name, name) for name in names]
    if len(names) == 1:
        data = data.sortby(names[0])
        ax.plot(data[names[0]], data, marker="." if data.size < 50 else None)
        ax.set(xlabel=labels[0], ylabel=variable)
        return ax
    image: Any
    if set(names) == set(data.dims):
        data = data.sortby(names)
        image = ax.pcolormesh(data[names[0]], data[names[1]], data.transpose(names[1], names[0]), shading="nearest")
    else:
        x, y = (data[name].broadcast_like(data) for name in names)
        image = ax.scatter(x, y, c=data)
    ax.figure.colorbar(image, ax=ax, label=variable)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return ax


def resonance_curve(curve: Any, ax: Axes | None = None) -> Axes:
    """The response, 1/effort, over one or two trial parameters. It peaks where the model matches the plant."""
    return sweep(curve.assign({"1 / effort": 1 / curve["effort"]}), ax, variable="1 / effort")
