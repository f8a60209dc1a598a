"""The least forcing that brings a system of ordinary differential equations to a target."""

from ._direct.method import Direct
from ._problem import FreeTime, Problem
from ._results import RESULTS
from ._solution import Solution, SolveError
from ._solve import solve
from ._verify.check import verify
from ._verify.report import Report
from ._indirect.method import Indirect
from ._spectroscopy.drive import Response, drive
from . import analytic, systems
