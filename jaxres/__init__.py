"""The least forcing that brings a system of ordinary differential equations to a target."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from . import analytic, systems
from ._methods.collocation.method import Collocation
from ._methods.direct.method import Direct
from ._methods.indirect.method import Indirect
from ._problem.problem import FreeTime, Problem
from ._problem.results import RESULTS
from ._problem.solution import Solution, SolveError
from ._solve.solve import solve
from ._spectroscopy.curve import resonance_curve
from ._spectroscopy.drive import Response, drive
from ._spectroscopy.identify import Identification, identify
from ._sweep.run import sweep
from ._verify.check import verify
from ._verify.report import Report

__version__ = "0.1.0"
__all__ = [
    "RESULTS",
    "Collocation",
    "Direct",
    "FreeTime",
    "Identification",
    "Indirect",
    "Problem",
    "Report",
    "Response",
    "Solution",
    "SolveError",
    "analytic",
    "drive",
    "identify",
    "resonance_curve",
    "solve",
    "sweep",
    "systems",
    "verify",
]


def __getattr__(name: str) -> _ModuleType:
    if name == "plot":  # Imported on first use, as Matplotlib is optional and slow to load.
        return _importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
