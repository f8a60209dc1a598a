"""Every reference problem, solved from its statement alone and replayed with SciPy."""

import numpy as np
import pytest

import jaxres
from jaxres import FreeTime, systems

from ..cases import CASES
from ..helpers import approx, linear, maier_stein, replay_errors, sampled, slide

# Cases that are members of families which other tests compile anyway. The replay uses the case's own equations.
SHARED = {
    "harmonic": lambda: systems.harmonic(duration=FreeTime(1)),
    "si-units": lambda: systems.harmonic(2e6, eta=3e5, energy=3.6e-6, x0=[1e-9, 1e-5], duration=FreeTime(1e-6)),
    "isotonic": systems.isotonic,
    "linear-pair": systems.linear_pair,
    "duffing": systems.duffing,
    "from-rest": lambda: systems.duffing(2, beta=0, x0=[0, 0], duration=5),
    "lorenz": systems.lorenz,
    "double-integrator": lambda: linear([[0, 1], [0, 0]], [0, 1], [-1, 0], [0, 0], 1),
    "long-oscillation": lambda: linear([[0, 1], [-1, 0]], [0, 1], [-0.5, 1], [0, 0], 20),
    "saturated": lambda: slide(5),
    "maier-stein": maier_stein,
}
QUICK = (
    "harmonic", "si-units", "isotonic", "duffing", "from-rest", "lorenz", "double-integrator", "long-oscillation",
    "saturated", "maier-stein", "unstable", "stiff", "pulse",
)  # fmt: skip


@pytest.mark.parametrize("name", sampled(CASES, *QUICK, lengthy=["orbit", "lorenz-long"]))
def test_case(name):
    case = CASES[name]
    problem = SHARED.get(name, case.problem)()
    solution = jaxres.solve(problem, starts=case.starts)
    if case.enough:
        assert solution.effort <= case.enough
    else:
        assert solution.effort == approx(case.effort, rel=1e-6)
    assert solution.duration == approx(case.tau or case.duration, rel=1e-4)
    assert max(replay_errors(solution, case.rate, lambda t, x: case.K(t, x, np), case.x0)) < 1e-4
    report = jaxres.verify(problem, solution)
    assert report.ok, report
    assert ("hamiltonian" in report.residuals) == (name not in {"mathieu", "pulse"})
    if name == "lorenz-long":
        assert report.amplification > 100
        assert report.lyapunov_exponents.sum() == approx(-10 - 1 - 8 / 3, rel=1e-3)
    if name == "orbit":
        assert [float(minimum.effort) for minimum in solution.minima[:2]] == approx([case.effort, 2.711523e6])
