"""The least forcing that brings a system of ordinary differential equations to a target."""

import importlib as _importlib
import typing as _typing

from . import systems
from ._methods.collocation.method import Collocation
from ._methods.direct.method import Direct
from ._methods.indirect.method import Indirect
from ._methods.penalty.method import Penalty
from ._problem.free import Free
from ._problem.problem import FreeTime, Problem
from ._problem.results import RESULTS
from ._problem.solution import Solution, SolveError
from ._problem.waveforms import Basis, Held, Steps
from ._solve.solve import solve

if _typing.TYPE_CHECKING:
    from . import analytic
    from ._experiment.curve import resonance_curve
    from ._experiment.drive import Response, drive
    from ._experiment.feedback import Feedback, feedback
    from ._experiment.fit import fit
    from ._experiment.identification import Identification
    from ._experiment.identify import identify
    from ._experiment.simulate import Simulation, simulate
    from ._sweep.run import sweep
    from ._verify.check import verify
    from ._verify.report import Report

# Imported on first use, which spares a solve the wait. Matplotlib is also optional.
_MODULES = "analytic", "plot"
_HOMES = {
    "Feedback": "_experiment.feedback",
    "feedback": "_experiment.feedback",
    "fit": "_experiment.fit",
    "Simulation": "_experiment.simulate",
    "simulate": "_experiment.simulate",
    "resonance_curve": "_experiment.curve",
    "Response": "_experiment.drive",
    "drive": "_experiment.drive",
    "Identification": "_experiment.identification",
    "identify": "_experiment.identify",
    "sweep": "_sweep.run",
    "verify": "_verify.check",
    "Report": "_verify.report",
}

__version__ = "0.3.0"
__all__ = [
    "RESULTS",
    "Basis",
    "Collocation",
    "Direct",
    "Feedback",
    "Free",
    "FreeTime",
    "Held",
    "Identification",
    "Indirect",
    "Penalty",
    "Problem",
    "Report",
    "Response",
    "Simulation",
    "Solution",
    "SolveError",
    "Steps",
    "analytic",
    "drive",
    "feedback",
    "fit",
    "identify",
    "resonance_curve",
    "simulate",
    "solve",
    "sweep",
    "systems",
    "verify",
]


def __getattr__(name: str) -> _typing.Any:
    if name in _MODULES:
        return _importlib.import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
