"""Runs the code in the README, the docs and the examples."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from .helpers import approx

pytestmark = pytest.mark.manual
ROOT = Path(__file__).parents[1]
# A block fenced as `py` needs a cluster or hardware, and is not run.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text())]
EXAMPLES = [script for script in sorted(ROOT.glob("examples/*.py")) if script.stem != "common"]


def run(folder, *arguments):
    finished = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    """A page's blocks run as one script, and print the `text` blocks that follow them."""
    blocks = BLOCK.findall(page.read_text())
    printed = run(tmp_path, "-c", "\n".join(code for code, _ in blocks))
    assert [shown for _, shown in blocks if shown not in printed] == [], printed


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.name)
def test_example(script, tmp_path):
    printed = run(tmp_path, script, "--quick")
    assert printed
    assert not re.search(r"FAILED|(success|verified:) +False|\bnan\b", printed), printed
    for ours, expected in re.findall(r"([\d.]+)  expected ([\d.]+)", printed):
        assert float(ours) == approx(float(expected), abs=1e-5)
    for ours, known in re.findall(r"action ([\d.]+), known ([\d.]+)", printed):
        assert float(ours) == approx(float(known), rel=0.01)
