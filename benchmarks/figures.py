"""Measures the tables of docs/benchmarks.md, and prints them.

    python benchmarks/figures.py [--update]                # every timing: needs two idle cores and a C compiler
    python benchmarks/figures.py reliability [--update]    # the counts, which a busy machine does not change

The first run on a machine also tunes the peers, off the clock, and keeps that in the system's temporary folder.
"""

import argparse
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import timing

FOLDER = Path(__file__).parent
PAGE = FOLDER.parent / "docs/benchmarks.md"
# Each program prints the tables that stand under its heading.
HEADINGS = {
    "waiting": "## The wait",
    "compiled": "## Under jit",
    "peers": "## Sweeps against the peers",
    "stages": "## Waveforms, maps and waypoints",
    "reliability": "## Finding the least effort",
}
TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)


def output_of(*command):
    return subprocess.run(command, cwd=FOLDER, check=True, stdout=subprocess.PIPE, text=True).stdout


def machine():
    described = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    processor = re.search(r"model name\s*: (.*)", described)
    unit = min(timing.process_seconds("import jax, diffrax") for _ in range(3))
    row = {
        "commit": output_of("git", "rev-parse", "--short", "HEAD").strip(),
        "processor": f"{timing.cores()} cores of {processor[1] if processor else platform.processor()}",
        "Python": platform.python_version(),
        "JAX": version("jax"),
        "CasADi": version("casadi"),
        "`import jax, diffrax`": f"{unit:.2f} s",
    }
    return timing.markdown([row])


def update(heading, printed):
    """Puts the tables that were `printed` in the place of the first ones after `heading`."""
    before, after = PAGE.read_text(encoding="utf-8").split(f"{heading}\n", 1)
    tables = TABLE.findall(printed)
    after = TABLE.sub(lambda _: tables.pop(0), after, count=len(tables))
    PAGE.write_text(f"{before}{heading}\n{after}", encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("programs", nargs="*", help=f"any of {', '.join(HEADINGS)} (default: all but the last)")
    parser.add_argument("--update", action="store_true", help="also write each table into the page")
    options = parser.parse_args()
    if unknown := set(options.programs) - set(HEADINGS):
        parser.error(f"unknown programs {sorted(unknown)}: choose from {', '.join(HEADINGS)}")
    timing.use_cores(2)
    timing.forget_compilation_cache()

    def show(heading, printed):
        print(f"{heading}\n\n{printed}", flush=True)
        if options.update:
            update(heading, printed)

    if not options.programs:
        show("# Benchmarks", machine())
    for name in options.programs or list(HEADINGS)[:-1]:
        show(HEADINGS[name], output_of(sys.executable, f"{name}.py"))


if __name__ == "__main__":
    main()
