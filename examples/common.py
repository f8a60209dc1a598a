"""What the examples share: float64, a --quick flag for a small run, and an `output` folder."""

import sys
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)
QUICK = "--quick" in sys.argv


def output(name):
    path = Path("output") / name
    path.parent.mkdir(exist_ok=True)
    print(f"Writing {path}")
    return path
