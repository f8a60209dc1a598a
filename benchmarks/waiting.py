"""How long a user waits, compilation included, beside CasADi with IPOPT from statement to answer.

    python benchmarks/waiting.py

No compilation cache is used. Needs an idle machine.
"""

import re
import sys
from functools import partial
from pathlib import Path

import timing
from timing import figure

timing.forget_compilation_cache()
ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT))

import casadi as ca  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
from ipopt_peer import Collocated  # noqa: E402

import jaxres  # noqa: E402
from tests.cases import CASES  # noqa: E402

jax.config.update("jax_enable_x64", True)
SEGMENTS = 60  # For IPOPT, which is not held to an accuracy here.


def verified(case):
    problem = case.problem()
    solution = jaxres.solve(problem, throw=False)
    return float(solution.effort) if solution.success and jaxres.verify(problem, solution).ok else np.nan


def by_ipopt(case):
    """From rest at x0, nudged off any symmetry."""
    size = len(case.x0)

    def matrix(t, x):
        return ca.blockcat(case.B(t, x, ca)) if case.B else np.eye(size)[:, case.forced or slice(None)]

    peer = Collocated(
        lambda t, x, force, _: ca.vertsplit(ca.vcat(case.f(t, x, ca)) + matrix(t, x) @ force),
        lambda t, x, _: case.K(t, x, ca),
        lambda _: list(case.x0),
        matrix(0, ca.SX.sym("x", size)).shape[1],
        1,
        SEGMENTS,
        case.tau is not None,
        case.bound,
    )
    return peer.solve([case.duration], [case.x0, np.add(case.x0, 0.01 * (np.abs(case.x0).max() or 1))])[0]


def new_models(solver):
    """The seconds that each case took, and how many ended within 0.1% of the least effort known."""
    efforts, seconds = np.transpose([timing.timed(partial(solver, case)) for case in CASES.values()])
    return seconds, np.sum(np.abs(efforts / [case.effort for case in CASES.values()] - 1) < 1e-3)


def measure():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    first = example[: example.index("print(")]
    rows = {
        "a new process, to the README's first answer": [figure(timing.process_seconds(first)) + " s", ""],
        "the same, to the end of its example": [figure(timing.process_seconds(example)) + " s", ""],
    }
    models = [new_models(solver) for solver in (verified, by_ipopt)]
    rows["a new model, from its statement to an answer: median"] = [figure(np.median(s)) + " s" for s, _ in models]
    rows["the same: worst"] = [figure(seconds.max()) + " s" for seconds, _ in models]
    rows["models within 0.1% of the least effort known"] = [f"{right} of {len(CASES)}" for _, right in models]
    for label, method in ("with its search", None), ("by `Direct()`", jaxres.Direct()):
        seconds = timing.timed(partial(jaxres.solve, jaxres.systems.duffing(), method), 5)[1]
        rows[f"a repeated solve of `systems.duffing`, {label}"] = [figure(1e3 * seconds) + " ms", ""]
    return [{"": label, "jaxres": ours, "CasADi with IPOPT": theirs} for label, (ours, theirs) in rows.items()]


if __name__ == "__main__":
    print(timing.markdown(measure()))
