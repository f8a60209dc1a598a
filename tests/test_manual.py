"""Runs the code in the README, the docs, the tutorial and the examples, and follows the manual's links."""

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
LOG = re.compile(r"^```log\n(.*?)^```", re.DOTALL | re.MULTILINE)  # Lines whose numbers vary with the machine.
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in MANUAL if BLOCK.search(page.read_text())]
EXAMPLES = [script for script in sorted(ROOT.glob("examples/*.py")) if script.stem != "common"]
# How many figures of each kind an example prints, so that a reworded line cannot escape its check.
EXPECTED = {"greatest_response": 1, "paper_figures": 9, "resonance_by_vmap": 2}
KNOWN_ACTIONS = {"escape_paths": 2}
ENSEMBLES = {"robust_ensemble": 1}


def run(folder, *arguments):
    finished = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def wording(line):
    return " ".join(re.sub(r"-?\d[\d.]*(e[+-]\d+)?", "#", line).split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    """A page's blocks run as one script, and print the `text` blocks that follow them and the words of any `log`."""
    blocks = BLOCK.findall(page.read_text())
    printed = run(tmp_path, "-c", "\n".join(code for code, _ in blocks))
    assert [shown for _, shown in blocks if shown not in printed] == [], printed
    lines = {wording(line) for line in printed.splitlines()}
    excerpts = "".join(LOG.findall(page.read_text())).splitlines()
    assert [line for line in excerpts if wording(line) not in lines] == [], printed


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.name)
def test_example(script, tmp_path):
    printed = run(tmp_path, script, "--quick")
    assert printed
    assert not re.search(r"FAILED|(success|verified:) +False|\bnan\b", printed), printed

    def figures(pattern, counts):
        found = re.findall(pattern, printed, re.MULTILINE)
        assert len(found) == counts.get(script.stem, 0), printed
        return found

    for ours, expected in figures(r"([\d.]+)  expected ([\d.]+)", EXPECTED):
        assert float(ours) == approx(float(expected), abs=1e-5)
    for ours, known in figures(r"action ([\d.]+), known ([\d.]+)", KNOWN_ACTIONS):
        assert float(ours) == approx(float(known), rel=0.01)
    for low, high in figures(r"^ensemble: .* energies ([\d.]+) to ([\d.]+)", ENSEMBLES):
        assert 0.9 <= float(low) <= float(high) <= 1.1
    entry = (ROOT / "docs/gallery.md").read_text().split(f"(../examples/{script.name})")[1].split("\n## ")[0]
    assert "![" in entry
    assert all(f"(gallery/{picture.name})" in entry for picture in tmp_path.glob("output/*.png"))


def test_tutorial(tmp_path, monkeypatch):
    """The notebook runs, prints what it is saved with, and shows its tables and figures."""
    import nbclient
    import nbformat

    def outputs(notebook):
        return [output for cell in notebook.cells for output in cell.get("outputs", [])]

    def printed(notebook):
        return "".join(output.text for output in outputs(notebook) if output.get("name") == "stdout")

    monkeypatch.delenv("MPLBACKEND", raising=False)  # The kernel then draws inline.
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", as_version=4)
    saved = printed(notebook)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=None)
    assert printed(notebook) == saved
    shown = [output.data for output in outputs(notebook) if "data" in output]
    tables = "".join(data.get("text/html", "") for data in shown)
    assert "<b>Solution</b>" in tables
    assert "<b>Report</b>" in tables
    assert "FAILED" not in tables
    assert sum("image/png" in data for data in shown) == 3


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"^```.*?^```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], path
