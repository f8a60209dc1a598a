"""What is compiled and imported, progress, Ctrl-C, and the order of the layers."""

import ast
import io
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxres
from jaxres import Collocation, Direct, systems
from jaxres._solve import progress

from ..helpers import approx, python, run_python


@pytest.mark.slow
def test_a_finer_mesh_another_start_or_another_value_compiles_nothing(compilations):
    def use(problem, *options, **more):
        solution = jaxres.solve(problem, *options, **more)
        assert jaxres.verify(problem, solution).ok
        jaxres.drive(problem, solution)
        return solution.state(np.linspace(0, 1, 7 + solution.stats["steps"].item())), solution.stats["segments"].item()

    use(systems.duffing(), Collocation())
    first = use(systems.duffing())[1]
    compilations.clear()
    assert use(systems.duffing(1.3, duration=25))[1] > first
    use(systems.duffing(0.7), starts=3)
    use(systems.duffing(), Direct(segments=100, rtol=1e-8))
    assert not compilations


@pytest.mark.slow
def test_a_solve_imports_no_heavy_library():
    code = """
        import sys, jaxres
        jaxres.solve(jaxres.systems.duffing())
        print({"pandas", "xarray", "optax", "jaxres._experiment", "jaxres._verify"} & set(sys.modules))
    """
    assert run_python(code).strip() == "set()"


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_long_solve_shows_progress_only_on_a_terminal(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    for stream, shown in ((Terminal(), True), (io.StringIO(), False)):
        monkeypatch.setattr(sys, "stderr", stream)
        assert jaxres.solve(systems.harmonic()).effort == approx(0.95997)
        assert ("descent on 16 segments" in stream.getvalue()) == shown


@pytest.mark.slow
def test_ctrl_c_stops_a_solve():
    """The signal is sent once the solve has taken a step, and the traceback must show that it arrived in the solve."""
    code = """
        import signal, traceback, jaxres
        from jaxres._solve import iteration
        signal.signal(signal.SIGINT, signal.default_int_handler)
        jaxres.solve(jaxres.systems.lorenz())
        steps = []
        def count(solver, segments):
            steps.append(segments)
            if len(steps) == 2:
                print("iterating", flush=True)
        iteration.tick = count
        try:
            jaxres.solve(jaxres.systems.lorenz(duration=3), starts=4096)
        except KeyboardInterrupt as stop:
            print("stopped in", {frame.name for frame in traceback.extract_tb(stop.__traceback__)} & {"descend"})
    """
    with python(code) as process:
        assert process.stdout.readline() == "iterating\n"
        process.send_signal(signal.SIGINT)
        assert process.stdout.read() == "stopped in {'descend'}\n"


LAYERS = {
    "_numerics": set(),
    "_problem": {"_numerics"},
    "_methods": {"_numerics", "_problem"},
    "_verify": {"_numerics", "_problem"},
    "_solve": {"_numerics", "_problem", "_methods"},
    "_sweep": {"_numerics", "_problem", "_methods", "_verify", "_solve"},
    "_experiment": {"_numerics", "_problem", "_methods", "_solve", "_sweep"},
}


def test_imports_run_one_way_and_the_check_knows_no_method():
    root = Path(jaxres.__file__).parent
    for layer, allowed in LAYERS.items():
        for path in (root / layer).rglob("*.py"):
            package = path.relative_to(root).parts[:-1]
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.level:
                    target = (*package[: len(package) + 1 - node.level], *(node.module or "").split("."))
                    assert target[0] in {layer, *allowed}, (path, target)
