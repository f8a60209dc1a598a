"""The field's standard problems by a plain `solve`, against IPOPT on a fine mesh.

    python benchmarks/standard.py [name ...]

IPOPT starts from jaxres's answer, so the table says whether that is a minimum, and how accurate its cost is. Whether it
is the least is for the published cost to say. The wait runs from the statement to the answer, compilation included.
"""

import sys
import time
from pathlib import Path

import jax
from general_peer import Peer

import jaxres

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.standard import STANDARD

jax.config.update("jax_enable_x64", True)
SEGMENTS = 480  # A multiple of 24, so that the battery's jumps are on edges.

if __name__ == "__main__":
    print("| problem | source | cost | off IPOPT's by | verified | seconds |\n|---|---|---|---|---|---|")
    for name in sys.argv[1:] or STANDARD:
        case, start = STANDARD[name], time.perf_counter()
        solution = jaxres.solve(problem := case.problem(), throw=False)
        seconds, cost = time.perf_counter() - start, float(solution.cost)
        truth, _ = Peer(case, SEGMENTS, tolerance=1e-11).from_solution(solution)
        verified = "yes" if solution.success and jaxres.verify(problem, solution).ok else "no"
        print(
            f"| {name} | {case.source} | {cost:.8g} | {abs(cost / truth - 1):.0e} | {verified} | {seconds:.1f} |",
            flush=True,
        )
