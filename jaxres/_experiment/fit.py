"""`fit`: a plant's parameters from recorded traces."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import diffrax
import numpy as np

from .._numerics.arrays import constant
from .._problem.problem import Problem, as_model
from .._sweep.family import Family, check_keywords
from .box import SearchBox
from .identification import Identification, progress_bar
from .likelihood import Estimate, Likelihood
from .plant import refuse_map, settled
from .recordings import Predictor, as_observer, as_recordings
from .residuals import influences, misfits, standard_errors
from .search import MinimaSearch
from .solvers import as_solver

_DECADES = 100  # Positive bounds with this ratio or more are searched by the logarithm.
_LARGEST_ERROR = 0.25  # Of the bounds. Twice a standard error this large covers them all.
# Another minimum within this much χ² fits as well, to three standard errors.
_EQUAL_FIT = 9
_DISTINCT = 5  # Standard errors. Such a minimum this far off is another answer.
_ON_BOUND, _BEYOND = 0.1, 3  # Standard errors: how near a bound is on it; how far past it the data must point, to warn.


def _warn(text: str) -> None:
    warnings.warn(text, RuntimeWarning, stacklevel=4)


def _conclude(whole: Likelihood, minima: list[Estimate]) -> Identification:
    best, names = minima[0], whole.box.names
    errors = standard_errors(whole, best)
    unknown = ~(errors < _LARGEST_ERROR)
    for other in minima[1:]:
        if other.deviance < best.deviance + _EQUAL_FIT:
            unknown |= np.abs(other.point - best.point) > _DISTINCT * errors
    unbounded = best.point - influences(best.jacobian)[0] @ best.residuals
    on_bound = ~unknown & (np.abs(best.point - 0.5) > 0.5 - _ON_BOUND * errors - 1e-8)
    beyond = on_bound & (np.abs(unbounded - 0.5) > 0.5 + _BEYOND * errors)

    if series := misfits(whole, best):
        _warn(
            f"The residuals of the recordings numbered {sorted({own // whole.channels for own in series})} are not "
            "white noise: the model is wrong, the truth is outside `bounds`, or the noise is coloured. The "
            "uncertainties allow only for the last. Plot the data against `simulate` to see."
        )
    if beyond.any():
        _warn(f"The best fit lies beyond the bound of {', '.join(itertools.compress(names, beyond))}: widen `bounds`.")
    if unknown.any():
        _warn(
            f"These recordings cannot identify {', '.join(itertools.compress(names, unknown))}, as other values fit as "
            "well: fix a parameter, observe more, or record under another forcing."
        )
    return Identification.of(whole.box, best.point, errors, len(whole.counts), on_bound, unknown)


def fit(
    family: Callable[..., Problem],
    bounds: Mapping[str, tuple[float, float]],
    recordings: Any,
    *,
    observe: Callable[[Any, Any, Any], Any] | None = None,
    solver: diffrax.AbstractSolver | None = None,
    progress: bool | None = None,
) -> Identification:
    """Finds the parameters for which `family` best reproduces recorded traces, with their standard errors.

    It needs no guess: it scans the bounds on the start of each recording, and follows the minima as it takes in more.
    The noise is taken to be in the observations alone, with an unknown size in each channel. It warns if the residuals
    are not white, if the best fit is beyond a bound, or if a parameter is not determined.

    Args:
        family: A function from keywords to a `Problem`. Each recording starts from its `x0` at its `t0`, which may
            depend on the keywords too. Its target and its duration play no part.
        bounds: Maps each unknown keyword to `(low, high)`.
        recordings: A DataFrame or a Dataset with `time`, `observed` and any `forcing`, or a list of them. An
            observation that is NaN is left out.
        observe: What was measured, as `observe(t, x, args)`. Default: the whole state.
        solver: As for `simulate`.
        progress: Whether to show a bar. Default: once a few seconds have passed.
    """
    box = SearchBox(bounds, logarithmic_from=_DECADES)
    names = box.names
    check_keywords(family, names, "bounds")
    traced = Family.trace(family, names)

    def problem_at(point: Any) -> Problem:
        return family(**{name: point[i] for i, name in enumerate(names)})

    corners = box.parameters(np.outer([0.5, 0, 1], np.ones(box.size)))
    models = [settled(as_model(problem_at(corners[0].tolist())), None, "family"), *map(traced, constant(corners[1:]))]
    refuse_map(models[0], "family", "`fit`", "Minimise the residuals of `simulate`, which has derivatives.")
    observer = as_observer(observe, problem_at, corners[0], models[0])
    found = as_recordings(recordings, models[0], observer, min(float(model.t0) for model in models))
    if (samples := sum(np.isfinite(recording.observed).sum() for recording in found)) <= box.size:
        raise ValueError(f"`recordings` hold {samples} observations, too few for {box.size} parameters and the noise.")
    chosen = as_solver(solver, sampled=any(recording.forcing is not None for recording in found))
    search = MinimaSearch(Predictor(traced, observer.function, float(models[0].t0), found, chosen), box, found)

    parts, minima = search.parts(), list[Estimate]()
    with progress_bar("fit", len(parts), "part", progress) as bar:
        for part in parts:
            minima = search.minima(part, minima)
            bar.update()
    if not minima:
        raise ValueError(
            "No plant within `bounds` could be simulated to the end of `recordings`: each blew up or ran out of steps. "
            "Check the units of `time` and `forcing`. If the plant is stiff, pass `solver=diffrax.Kvaerno5()`."
        )
    return _conclude(parts[-1], minima)
