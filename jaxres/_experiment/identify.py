"""`identify`: finds a plant's parameters from the peak of its resonance curve."""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike

from .._methods.interface import Method
from .._numerics.arrays import by_precision
from .._problem.inputs import count, positive_scalar
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.solution import Solution
from .._problem.tables import is_table
from .._solve.solve import as_method
from .._sweep.family import Family, check_keywords
from .box import SearchBox, Unit
from .curve import design_method
from .drive import as_plant, drive
from .identification import Identification, progress_bar
from .laboratory import Laboratory, Measurement, as_measurements, log_effort
from .peak import PeakFit, best_match, fit_curve, fit_peak, halton, peak_axes
from .plant import settled
from .simulator import Simulator

if TYPE_CHECKING:
    import pandas
    import xarray


def _ring(size: int) -> np.ndarray:
    """Unit vectors around a peak: along each axis, and between each pair of them."""
    axes = np.eye(size)
    between = [
        (a + sign * b) / 2**0.5 for a, b in itertools.combinations(axes, 2) for sign in (1, -1)[: 1 + (size == 2)]
    ]
    moves = np.vstack([axes, *between])
    return np.stack([moves, -moves], axis=1).reshape(-1, size)


def _scan(lab: Laboratory, size: int) -> tuple[Unit | None, float]:
    """A first estimate from trials all over the bounds, and the noise in the logarithm of a measurement."""
    lab.measure(halton(6 * size + 1, size))
    for denser in (2, 4):  # Mostly gaps so far.
        if np.isfinite(lab.logs).sum() < size + 2:
            extra = halton(6 * size * denser + 1, size)
            lab.measure(extra[6 * size * denser // 2 + 1 :] if size > 1 else extra[2:-1])
    if not np.isfinite(lab.logs).any():
        return None, 0
    best = np.nanargmin(lab.logs)
    again = lab.measure(lab.trials[[best, best]])
    repeats = lab.logs[[best, *again]]
    noise = float(np.std(repeats[np.isfinite(repeats)], ddof=min(1, np.isfinite(repeats).sum() - 1)))
    return best_match(lab.simulator, lab.trials, lab.logs, noise), noise


def _is_exact(noise: float) -> bool:
    return noise < by_precision(1e-7, 1e-5)


def _close_in(lab: Laboratory, centre: Unit, noise: float) -> tuple[Unit, PeakFit | None, np.ndarray]:
    """Measures rings around the estimate. Gives the last estimate and fit, and the peak's flat directions.

    Without noise each ring is far smaller than the last. With it, they stay where the signal is well above the noise.
    """
    exact = _is_exact(noise)
    fit, near, rise = None, np.zeros(0, int), 0.01 if exact else min(max(12 * noise, 1e-4), 0.25)
    for _ in range(5 if exact else 1000):
        axes, flat = peak_axes(lab.simulator, centre, rise)
        if not axes.size or not lab.left:
            break
        ring = _ring(axes.shape[1])
        ring = np.vstack([0 * ring[:1], ring, ring / 2] if exact and len(ring) == 2 else [0 * ring[:1], ring])
        trials = np.clip(centre + ring @ axes.T, 0, 1)
        # With noise, each ring is measured about as often as all before it, since re-centring gains less and less.
        new = lab.measure(trials if exact else np.tile(trials, (max(len(near) // len(trials), 2), 1)))
        near = new if exact else np.append(near, new)
        # With noise, a free height would cost too much of the little that is known.
        latest = fit_peak(lab.simulator, lab.trials[near], lab.logs[near], centre, axes, exact)
        if latest is None:
            if not len(new):
                break
            rise /= 4
            continue
        fit, moved = latest, np.abs(np.linalg.lstsq(axes, np.clip(latest.centre, 0, 1) - centre)[0]).max()
        centre = np.clip(fit.centre, 0, 1)
        if exact and rise <= by_precision(2e-4, 2e-2) and moved < 0.01:
            break
        if exact:
            rise = max(rise * min(max(100 * moved**2, 0.01), 1), by_precision(1e-6, 1e-2))
        else:
            rise = min(max(12 * fit.scatter, 1e-4), 0.25)
    return centre, fit, flat


def _conclude(
    box: SearchBox, centre: Unit, fit: PeakFit | None, flat: np.ndarray, made: list[Measurement]
) -> Identification:
    errors, beyond = np.full(box.size, np.inf), np.zeros(box.size, bool)
    if fit is not None:
        errors = fit.errors + by_precision(2e-7, 2e-4)  # Never below what the designs' own error allows.
        beyond = np.abs(fit.centre - 0.5) > 0.5 - by_precision(1e-5, 1e-3)
    unknown = (np.linalg.norm(flat, axis=1) > 0.05) | ~(errors < 0.5) & ~beyond
    return Identification.of(box, centre, errors, len(made), beyond, unknown, made)


def _held_to_the_curve(lab: Laboratory, scanned: int, fit: PeakFit) -> PeakFit:
    """Widens a fit of exact data by how far the first measurements, `scanned` all over the curve, disagree with it.

    Measurements that repeat exactly need not be right. If they come from an interpolated table, they have a sharp
    minimum at one of its rows, which the rings find with no scatter at all.
    """
    whole = fit_curve(lab.simulator, lab.trials[:scanned], lab.logs[:scanned], np.clip(fit.centre, 0, 1))[0]
    errors = np.full(len(fit.centre), np.inf) if whole is None else np.hypot(whole.errors, whole.centre - fit.centre)
    return fit._replace(errors=np.maximum(fit.errors, errors))


def _by_experiment(lab: Laboratory) -> Identification:
    box = lab.simulator.box
    centre, noise = _scan(lab, box.size)
    if centre is None:
        return _conclude(box, np.full(box.size, np.nan), None, np.eye(box.size), lab.made)
    scanned = len(lab.made)
    centre, fit, flat = _close_in(lab, centre, noise)
    if fit is not None and _is_exact(noise):
        fit = _held_to_the_curve(lab, scanned, fit)
    return _conclude(box, centre, fit, flat, lab.made)


def _from_table(simulator: Simulator, made: list[Measurement]) -> Identification:
    names = simulator.box.names
    trials = simulator.box.unit(np.array([[parameters[name] for name in names] for parameters, _ in made]))
    logs = np.array([log_effort(effort) for _, effort in made])
    if np.isfinite(logs).sum() < len(names) + 2:
        raise ValueError(
            f"`measurements` has {np.isfinite(logs).sum()} efforts that are positive and finite, too few for "
            f"{len(names)} parameters, the gain and the noise. Measure at least {len(names) + 2}."
        )
    centre = best_match(simulator, trials, logs, 0)
    fit, flat = fit_curve(simulator, trials, logs, centre)
    return _conclude(simulator.box, centre if fit is None else np.clip(fit.centre, 0, 1), fit, flat, made)


def _budget(max_experiments: int | None, size: int) -> int:
    least = 6 * size + 3 + 2 * (len(_ring(size)) + 1)
    if max_experiments is None:
        return max(30 * size, 2 * least)
    return count("max_experiments", max_experiments, least, 10**6)


def _check_family(model: Model) -> None:
    settled(model, None, "family")
    if model.waveform is not None or model.waypoints is not None:
        raise ValueError(
            f"`family` has {'`waypoints`' if model.waveform is None else 'a `waveform`'}, which `identify` cannot "
            "take: the true model's forcing is then not the cheapest for the plant. Leave that out, or record the "
            "motion and use `fit`."
        )


def _as_experiment(experiment: Any, horizon: ArrayLike | None) -> Callable[[Solution], Any]:
    if isinstance(experiment, Problem):
        return lambda solution: drive(experiment, solution, horizon=horizon).effort
    if not callable(experiment):
        hint = " Pass a table as `measurements`." if is_table(experiment) else ""
        raise TypeError(
            "`experiment` must be a Problem, or a function from a Solution to an effort, but got "
            f"{type(experiment).__name__}.{hint}"
        )
    return experiment


def _run(lab: Laboratory) -> Identification:
    try:
        return _by_experiment(lab)
    except BaseException as error:
        error.measurements = (*lab.made, *lab.earlier)  # type: ignore[attr-defined]
        error.add_note(
            f"{len(lab.made)} experiments are kept: pass this error's `measurements` to `identify` to go on."
        )
        raise


def identify(
    family: Callable[..., Problem],
    bounds: Mapping[str, tuple[float, float]],
    experiment: Problem | Callable[[Solution], float] | None = None,
    *,
    max_experiments: int | None = None,
    measurements: "Sequence[Measurement] | pandas.DataFrame | xarray.Dataset" = (),
    method: Method | None = None,
    horizon: ArrayLike | None = None,
    progress: bool | None = None,
) -> Identification:
    """Finds the parameters for which the optimal forcing of `family` costs the plant least: its own.

    A coarse scan is matched against simulated curves, which sees past side peaks and gaps; then rings of trials close
    in on the peak. It warns if that lies on a bound, or does not determine a parameter.

    If anything raises, the exception's `measurements` attribute holds the experiments made so far.

    Args:
        family: A function from keywords to a `Problem` with a scalar `terminal`.
        bounds: Maps each unknown keyword to `(low, high)`.
        experiment: A plant to simulate, or a function that plays a `Solution`'s `continued_forcing` until the target is
            first met and returns the effort spent. That may be noisy, or NaN. With none, `measurements` alone are
            fitted, as a whole curve.
        max_experiments: All are used if there is noise. Default: 30 for each parameter.
        measurements: A table with a column for each parameter and `effort`; or those of an interrupted call with the
            same arguments. They are not made again.
        method: As for `solve`.
        horizon: As for `drive`: how long an experiment waits for the target.
        progress: Whether to show a count of the work done. Default: once a few seconds have passed.
    """
    box = SearchBox(bounds)
    names = box.names
    check_keywords(family, names, "bounds")
    budget, earlier = _budget(max_experiments, len(names)), as_measurements(measurements, names)
    limit = None if horizon is None else positive_scalar("horizon", horizon)
    if experiment is None and not earlier:
        raise ValueError("There is nothing to identify from. Pass an `experiment`, or a table as `measurements`.")
    play = None if experiment is None else _as_experiment(experiment, limit)
    _check_family(as_plant(family(**box.keywords(np.full(box.size, 0.5))), "family"))
    chosen = design_method() if method is None else as_method(method)

    with progress_bar("identify", None, " simulations", progress) as bar:
        simulator = Simulator(Family.trace(family, names), box, chosen, limit, bar)
        found = _from_table(simulator, earlier) if play is None else _run(Laboratory(simulator, play, budget, earlier))
    for group, text in (
        (found.on_bound, "The peak lies on the bound of {}: widen `bounds`."),
        (
            found.unidentifiable,
            "These experiments cannot identify {}: fix a parameter, reduce the noise, or check that the plant arrives.",
        ),
    ):
        if group:
            warnings.warn(text.format(", ".join(group)), RuntimeWarning, stacklevel=2)
    return found
