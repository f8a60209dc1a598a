"""Timing, and a record of the machine that it was done on."""

import json
import os
import platform
import subprocess
import sys
import time
from pathlib import Path


def use_cores(count, first=0):
    """Restricts this process to `count` cores, from the `first`. Call it before JAX starts its threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[first : first + count])
    else:
        print("This system cannot pin a process to cores, so the timings use them all.", file=sys.stderr)


def timed(function, repeats=1):
    """The result, and the least seconds that a call took."""
    import jax

    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def process_seconds(code):
    """Of a new Python process that runs `code`."""
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
    return time.perf_counter() - start


def figure(value):
    """To two significant digits."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 or not rounded else f"{rounded:#.2g}"


def markdown(rows):
    """A table, from dicts that have its headings as their keys."""
    lines = [" | ".join(map(str, cells)) for cells in (rows[0], *(row.values() for row in rows))]
    return "".join([f"| {lines[0]} |\n", "|---" * len(rows[0]) + "|\n", *(f"| {line} |\n" for line in lines[1:])])


def cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def machine():
    import jax

    return {
        "device": jax.devices()[0].device_kind,
        "cores": cores(),
        "python": platform.python_version(),
        "jax": jax.__version__,
    }


def save(path, results, measured_on=None):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(
        json.dumps({"machine": measured_on or machine(), "results": results}, indent=1, default=float)
    )


def forget_compilation_cache():
    """For this process, if it has not imported JAX yet, and for those that it starts."""
    for variable in [name for name in os.environ if name.startswith("JAX_COMPILATION_CACHE")]:
        del os.environ[variable]


def children_seconds():
    """The processor time of this process's finished children, which other work on the machine does not inflate."""
    times = os.times()
    return times.children_user + times.children_system
