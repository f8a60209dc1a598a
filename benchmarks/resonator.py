"""How the time of a plain `solve` grows with the cycles of a resonator's ring-up.

    python benchmarks/resonator.py [cycles ...]

The model is compiled first, by a solve of 300 cycles. Needs an idle machine.
"""

import sys
from functools import partial
from pathlib import Path

import jax
import timing

import jaxres

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.solve.test_resonators import averaged_effort, beam

jax.config.update("jax_enable_x64", True)

if __name__ == "__main__":
    jaxres.solve(beam(300))
    print("| cycles | seconds | ms a cycle | segments | off the averaged effort by |\n|---|---|---|---|---|")
    for cycles in map(int, sys.argv[1:] or (300, 1000, 3000, 10_000)):
        solution, seconds = timing.timed(partial(jaxres.solve, beam(cycles)))
        segments, gap = int(solution.stats["segments"]), abs(solution.effort / averaged_effort(cycles) - 1)
        print(f"| {cycles:,} | {seconds:.1f} | {1e3 * seconds / cycles:.1f} | {segments:,} | {gap:.0e} |", flush=True)
