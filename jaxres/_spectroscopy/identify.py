"""`identify`: finds a plant's parameters from the peak of its resonance curve."""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._methods.interface import Method
from .._numerics.arrays import by_precision
from .._problem.format import table
from .._problem.inputs import count, finite_array, positive_scalar
from .._problem.problem import Problem
from .._problem.solution import Solution
from .._solve.solve import as_method
from .._sweep.family import Family, check_keywords
from .curve import design_method
from .drive import as_plant, drive
from .fit import Fit, best_match, fit_peak, halton, peak_shape
from .laboratory import Laboratory, Measurement
from .simulator import Simulator, Unit


@dataclass(frozen=True)
class Identification:
    """What `identify` found.

    Attributes:
        parameters: The estimate of each parameter.
        uncertainty: Its standard error: the truth lies within twice this about 95 times in 100. Infinite for a
            parameter that is `unidentifiable`.
        experiments: How many were made.
        on_bound: The parameters whose peak lies on or beyond a bound.
        unidentifiable: The parameters that the peak does not determine.
        measurements: Every experiment, in order.
    """

    parameters: dict[str, float]
    uncertainty: dict[str, float]
    experiments: int
    on_bound: tuple[str, ...]
    unidentifiable: tuple[str, ...]
    measurements: tuple[Measurement, ...] = field(repr=False)

    def __repr__(self) -> str:
        notes = dict.fromkeys(self.on_bound, "  (on a bound)") | dict.fromkeys(
            self.unidentifiable, "  (cannot be identified)"
        )
        rows = [
            (name, f"{value:.8g} ± {self.uncertainty[name]:.2g}{notes.get(name, '')}")
            for name, value in self.parameters.items()
        ]
        return table("Identification", (), [*rows, ("experiments", str(self.experiments))])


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


def _close_in(lab: Laboratory, centre: Unit, noise: float) -> tuple[Unit, Fit | None, np.ndarray]:
    """Measures rings around the estimate. Gives the last estimate and fit, and the peak's flat directions.

    Without noise each ring is far smaller than the last. With it, they stay where the signal is well above the noise.
    """
    exact = noise < by_precision(1e-7, 1e-5)
    fit, near, rise = None, np.zeros(0, int), 0.01 if exact else min(max(12 * noise, 1e-4), 0.25)
    for _ in range(5 if exact else 1000):
        bends, directions = np.linalg.eigh(peak_shape(lab.simulator, centre))
        sharp = bends > max(by_precision(1e-5, 1e-2) * bends.max(), by_precision(1e-3, 0.1))
        if not sharp.any() or not lab.left:
            break
        axes = directions[:, sharp] * np.minimum(np.sqrt(2 * rise / bends[sharp]), 0.5)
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
    return centre, fit, directions[:, ~sharp]


def _as_bounds(bounds: Any) -> np.ndarray:
    if not isinstance(bounds, Mapping) or not bounds:
        raise TypeError(f"`bounds` must map keywords to (low, high), as in {{'omega': (1, 3)}}, but got {bounds!r}.")
    pairs = {name: finite_array(f"bounds['{name}']", pair) for name, pair in bounds.items()}
    for name, pair in pairs.items():
        if pair.shape != (2,) or not pair[0] < pair[1]:
            raise ValueError(f"`bounds['{name}']` must be (low, high) with low < high, but got {bounds[name]!r}.")
    return np.array(list(bounds.values()), float).T


def _conclude(lab: Laboratory, names: tuple[str, ...], width: np.ndarray) -> Identification:
    from scipy.stats import t as student

    size = len(names)
    centre, noise = _scan(lab, size)
    centre, fit, flat = (np.full(size, np.nan), None, np.eye(size)) if centre is None else _close_in(lab, centre, noise)
    errors, beyond = np.full(size, np.inf), np.zeros(size, bool)
    if fit is not None:
        # Widened for a scatter that is itself estimated, and never below what the designs' own error allows.
        errors = np.sqrt(np.diag(fit.covariance)) * student.ppf(0.97725, fit.freedom) / 2 + by_precision(2e-7, 2e-4)
        beyond = np.abs(fit.centre - 0.5) > 0.5 - by_precision(1e-5, 1e-3)
    unknown = (np.linalg.norm(flat, axis=1) > 0.05) | ~(errors < 0.5) & ~beyond
    return Identification(
        dict(zip(names, lab.simulator.parameters(centre).tolist(), strict=True)),
        dict(zip(names, np.where(unknown, np.inf, errors * width).tolist(), strict=True)),
        len(lab.made),
        tuple(itertools.compress(names, beyond & ~unknown)),
        tuple(itertools.compress(names, unknown)),
        tuple(lab.made),
    )


def identify(
    family: Callable[..., Problem],
    bounds: Mapping[str, tuple[float, float]],
    experiment: Problem | Callable[[Solution], float],
    *,
    max_experiments: int | None = None,
    measurements: Sequence[Measurement] = (),
    method: Method | None = None,
    horizon: ArrayLike | None = None,
) -> Identification:
    """Finds the parameters for which the optimal forcing of `family` costs the plant least: its own.

    A coarse scan is matched against simulated curves, which sees past side peaks and gaps; then rings of trials close
    in on the peak. It warns if that lies on a bound, or does not determine a parameter.

    If anything raises, the exception's `measurements` attribute holds the experiments made so far.

    Args:
        family: A function from keywords to a `Problem` with a scalar `terminal`.
        bounds: Maps each unknown keyword to `(low, high)`.
        experiment: A plant to simulate, or a function that plays a `Solution`'s `continued_forcing` until the target is
            first met and returns the effort spent. That may be noisy, or NaN.
        max_experiments: All are used if there is noise. Default: 30 for each parameter.
        measurements: From an interrupted call with the same arguments. They are not made again.
        method: As for `solve`.
        horizon: As for `drive`: how long an experiment waits for the target.
    """
    box, names = _as_bounds(bounds), tuple(bounds)
    check_keywords(family, names, "bounds")
    least = 6 * len(names) + 3 + 2 * (len(_ring(len(names))) + 1)
    budget = (
        max(30 * len(names), 2 * least)
        if max_experiments is None
        else count("max_experiments", max_experiments, least, 10**6)
    )
    limit = None if horizon is None else positive_scalar("horizon", horizon)
    if not isinstance(experiment, Problem) and not callable(experiment):
        raise TypeError(
            f"`experiment` must be a Problem, or a function from a Solution to an effort, but got {experiment!r}."
        )
    as_plant(family(**dict(zip(names, box.mean(axis=0).tolist(), strict=True))), "family")
    play = (
        (lambda solution: drive(experiment, solution, horizon=limit).effort)
        if isinstance(experiment, Problem)
        else experiment
    )

    simulator = Simulator(
        Family.trace(family, names), box, design_method() if method is None else as_method(method), limit
    )
    lab = Laboratory(simulator, names, play, budget, [Measurement(*item) for item in measurements])
    try:
        found = _conclude(lab, names, box[1] - box[0])
    except BaseException as error:
        error.measurements = (*lab.made, *lab.earlier)  # type: ignore[attr-defined]
        error.add_note(
            f"{len(lab.made)} experiments are kept: pass this error's `measurements` to `identify` to go on."
        )
        raise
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
