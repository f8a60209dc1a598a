"""The command line of a benchmark that counts how seeded problems of several families turn out."""

import argparse
from pathlib import Path

import timing


def tally(name, description, families, score, count):
    """Prints and saves `score(family, count)` for each family that the command line asks for."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(families)} (default: all)")
    parser.add_argument("--count", type=int, default=count, help="problems in each family")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options, results = parser.parse_args(), {}
    for family in options.families or families:
        results[family] = counts = score(family, options.count)
        print(f"{family:14}", ", ".join(f"{mark} {value:.0f}" for mark, value in counts.items()), flush=True)
    timing.save(options.output / f"{name}.json", results)
