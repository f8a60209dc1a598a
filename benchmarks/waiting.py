"""How long a user waits, compilation included, beside CasADi with IPOPT from statement to answer.

    python benchmarks/waiting.py [--output output]

Waits are in units of the time of `import jax, diffrax`. No compilation cache is used. Needs an idle machine.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

import timing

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


def process(code):
    return lambda: subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).returncode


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


def measure():
    whole = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    first = whole[: whole.index('print("verified')]
    unit, *waits = timing.raced([process(code) for code in ("import jax, diffrax", first, whole)], 45)
    results = {"unit in seconds": unit, "first answer": waits[0] / unit, "README": waits[1] / unit, "models": {}}
    print(f"unit {unit:.2f} s; first answer {waits[0] / unit:.1f}; the README's example {waits[1] / unit:.1f}")
    for name, case in CASES.items():
        row = results["models"][name] = {}
        for method, run in (("jaxres", verified), ("IPOPT", by_ipopt)):
            effort, seconds = timing.timed(lambda run=run, case=case: run(case))
            row[method] = {"wait": seconds / unit, "ratio to the least": effort / case.effort}
        print(
            f"{name:18}", *(f"{m} {r['wait']:5.2f} ({r['ratio to the least']:.4f})" for m, r in row.items()), flush=True
        )
    for method in ("jaxres", "IPOPT"):
        waits, ratios = np.transpose([list(row[method].values()) for row in results["models"].values()])
        right = np.sum(np.abs(ratios - 1) < 1e-3)
        print(f"{method}: median {np.median(waits):.2f}, worst {waits.max():.1f}; {right} of {len(waits)} within 0.1%")

    problem, compiled = jaxres.systems.duffing(), jax.jit(lambda problem: jaxres.solve(problem, throw=False).effort)
    repeats = {
        "plain": lambda: jaxres.solve(problem).effort,
        "Direct": lambda: jaxres.solve(problem, jaxres.Direct()).effort,
        "jit": lambda: compiled(problem),
    }
    results["repeated, in ms"] = {name: 1e3 * timing.timed(run, 20)[1] for name, run in repeats.items()}
    print("a repeated solve, in ms:", *(f"{name} {ms:.2f}" for name, ms in results["repeated, in ms"].items()))
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("output"))
    timing.save(parser.parse_args().output / "waiting.json", measure())
