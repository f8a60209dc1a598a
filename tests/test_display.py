"""What a person sees: summaries in a notebook, and the labels of figures."""

from functools import cache
from xml.etree import ElementTree

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxres
from jaxres._problem.display import html_table


def cart(distance=1.0, **options):
    """From rest to rest in unit time, at an effort of 6·distance². The force peaks at 6·distance."""
    return jaxres.Problem(lambda t, x, _: [x[1], 0.0], [-distance, 0], lambda t, x, _: x, 1.0, forced=[1], **options)


@cache
def solved(distance=1.0):
    return jaxres.solve(cart(distance, bounds=(-20, 20)), jaxres.Direct(), throw=False)


def checked(distance):
    return jaxres.verify(cart(distance, bounds=(-20, 20)), solved())


def stacked(*trees):
    """What `jax.vmap` would give, without its compilation."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def read(html):
    """The caption, the cells of each row by its name, and the names of the shaded rows."""
    table = ElementTree.fromstring(html)
    rows = table.findall("tr")
    assert len({sum(int(cell.get("colspan", 1)) for cell in row) for row in rows}) == 1
    cells = {row[0].text: [cell.text for cell in row[1:]] for row in rows}
    return "".join(table.find("caption").itertext()), cells, {row[0].text for row in rows if row.get("style")}


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_solution():
    caption, cells, shaded = read(solved()._repr_html_())
    assert (caption, cells["success"], cells["duration"], shaded) == ("Solution", ["True"], ["1"], set())
    assert float(cells["effort"][0]) == pytest.approx(6, rel=1e-5)
    assert not {"cost", "constraint_error"} & set(cells)


def test_failed_solution_says_why_and_how_near():
    _, cells, shaded = read(solved(10.0)._repr_html_())
    assert cells["result"][0].startswith("out_of_reach: The target is out of reach")
    assert float(cells["constraint_error"][0]) > 0.01
    assert shaded == {"success", "result"}
    assert "constraint_error" in repr(solved(10.0))


def test_batch_of_solutions():
    good, bad = (
        jaxres.solve(cart(distance, bounds=(-20, 20)), jaxres.Direct(segments=16), throw=False) for distance in (1, 10)
    )
    good, bad = (eqx.tree_at(lambda s: s._others, one, ()) for one in (good, bad))
    caption, cells, shaded = read(stacked(good, bad, good)._repr_html_())
    assert caption == "Solution, a batch of shape (3,)"
    assert (cells["success"], cells["result"]) == (["2 of 3"], ["2 successful, 1 out_of_reach"])
    assert shaded == {"success", "result"}
    assert read(stacked(good, good)._repr_html_())[2] == set()


def test_report():
    caption, cells, shaded = read(checked(1.0)._repr_html_())
    assert (caption, cells["ok"], shaded) == ("Report", ["True"], set())
    assert cells["curvature"] == ["1", "ok", "the least along the constraint"]  # The problem is linear.
    assert all(cells[name][1] == "ok" for name in checked(1.0).passed)


def test_failed_report_shades_what_failed():
    report = checked(2.0)
    _, cells, shaded = read(report._repr_html_())
    assert (cells["ok"], cells["dynamics"][1], cells["effort"][1]) == (["False"], "FAILED", "ok")
    assert shaded == {"ok"} | {name for name, passed in report.passed.items() if not passed}


def test_batch_of_reports():
    reports = (jax.tree.map(lambda leaf: leaf[:2] if np.ndim(leaf) else leaf, checked(d)) for d in (1.0, 2.0))
    caption, cells, shaded = read(stacked(*reports)._repr_html_())
    assert (caption, cells["ok"], cells["dynamics"][1]) == ("Report, a batch of shape (2,)", ["1 of 2"], "FAILED")
    assert " to " in cells["dynamics"][0]
    assert "dynamics" in shaded
    assert "effort" not in shaded


def test_traced_values_are_named_as_such():
    shown = []
    jax.eval_shape(lambda *both: shown.extend(read(one._repr_html_()) for one in both), solved(), checked(1.0))
    assert [(cells["effort"][0], shaded) for _, cells, shaded in shown] == [("traced", set())] * 2


def test_text_is_escaped():
    assert read(html_table("A & B", (), [("<b>", "x < 1")], ()))[:2] == ("A & B", {"<b>": ["x < 1"]})


def test_components_are_not_labelled_like_the_start():
    force, state, phase = jaxres.plot.solution(solved())
    assert (legend(force), legend(state), legend(phase)) == (["F"], ["x[0]", "x[1]"], ["start", "end"])
    assert (phase.get_xlabel(), phase.get_ylabel()) == ("x[0]", "x[1]")
    np.testing.assert_allclose([line.get_xydata()[0] for line in phase.lines[1:]], [[-1, 0], [0, 0]], atol=1e-6)


def test_structured_state_on_a_late_clock():
    problem = jaxres.Problem(
        lambda t, x, _: {"ket": 0j, "mass": 0.0}, {"ket": 1j, "mass": 2.0}, lambda t, x, _: x, 1.0, t0=1000.0
    )
    solution = jaxres.solve(problem)
    _, state, phase = jaxres.plot.solution(solution, phase=(1, 2))
    assert legend(state) == ["ket.real", "ket.imag", "mass"]
    assert (phase.get_xlabel(), phase.get_ylabel()) == ("ket.imag", "mass")
    forces, conserved = jaxres.plot.report(jaxres.verify(problem, solution))
    assert legend(forces)[1:] == ["F[0]", "F[1]", "F[2]"]
    for ax in (state, forces, conserved):
        np.testing.assert_allclose(ax.get_xlim(), (1000, 1001), atol=0.1)


@pytest.mark.parametrize("phase", [(0, 2), (0,), ("q", "v"), 1])
def test_bad_phase(phase):
    with pytest.raises(ValueError, match="`phase` must be two indices"):
        jaxres.plot.solution(solved(), phase=phase)


def test_held_samples_are_drawn_as_steps():
    problem = cart(waveform=jaxres.Held(2))
    solution = jaxres.solve(problem)
    (line,) = jaxres.plot.solution(solution)[0].lines
    assert line.get_drawstyle() == "steps-post"
    np.testing.assert_allclose(line.get_xydata(), [[0, 4], [0.5, -4], [1, -4]], atol=1e-8)
    assert {line.get_drawstyle() for line in jaxres.plot.report(jaxres.verify(problem, solution))[0].lines} == {
        "steps-mid"
    }
    plt.close("all")


def test_a_map_is_drawn_as_points():
    problem = jaxres.Problem(lambda k, x, _: 2 * x, [0.0], lambda k, x, _: x - 21, jaxres.Steps(3))
    solution = jaxres.solve(problem)
    panels = [*jaxres.plot.solution(solution), *jaxres.plot.report(jaxres.verify(problem, solution))]
    assert {line.get_linestyle() for panel in panels for line in panel.lines} == {"None"}
    np.testing.assert_allclose(panels[0].lines[0].get_xydata(), [[0, 4], [1, 2], [2, 1]], atol=1e-8)
    np.testing.assert_allclose(panels[1].lines[0].get_ydata(), [0, 4, 10, 21], atol=1e-8)
    plt.close("all")
