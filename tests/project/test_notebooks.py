"""The notebooks run in a real kernel, and show what their text says."""

import re

import jupytext
import nbformat
import pytest
from launching import ROOT, environment
from nbclient import NotebookClient


def execute(notebook, folder):
    """Each code cell's outputs."""
    env = environment(IPYTHONDIR=str(folder), JUPYTER_RUNTIME_DIR=str(folder))
    env.pop("MPLBACKEND", None)
    NotebookClient(notebook, timeout=300, kernel_name="python3").execute(cwd=folder, env=env)
    return [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]


def shown(outputs, kind):
    return [output.data[kind] for output in outputs if kind in output.get("data", {})]


def printed(outputs, stream="stdout"):
    return "".join(output.text for output in outputs if output.get("name") == stream)


def run(name, folder, tables, pictures):
    """The tables and the printed text of a notebook that shows each thing once, and warns of nothing."""
    cells = execute(jupytext.read(ROOT / "demos" / "notebooks" / name), folder)
    assert all(len(shown(cell, "image/png")) <= 1 for cell in cells)
    outputs = [output for cell in cells for output in cell]
    assert "Warning" not in printed(outputs, "stderr")
    assert len(shown(outputs, "image/png")) == pictures
    html = shown(outputs, "text/html")
    assert len(html) == tables
    assert all("<table>" in table and "NOT CONVERGED" not in table for table in html)
    return html, printed(outputs)


def column(table):
    return [float(value) for value in re.findall(r"<tr><td[^>]*>\d+</td><td[^>]*>([^<]+)", table)]


def numbers(pattern, text):
    return [float(number) for number in re.findall(pattern, text)]


def test_tour(tmp_path):
    (drum, oscillator, box), text = run("tour.py", tmp_path, tables=3, pictures=4)
    assert column(drum)[0] == pytest.approx(9.6397238440, rel=2e-6)
    assert column(oscillator) == pytest.approx([1, 2, 2, 3, 3, 3], rel=1e-4)
    assert column(box) == pytest.approx([50.0119, 74.5438, 111.6388], rel=2e-2)
    assert abs(numbers(r"third value: (\S+)", text)[0]) < 1e-6


def test_local_scheme(tmp_path):
    _, text = run("local_scheme.py", tmp_path, tables=0, pictures=6)
    p1, c, p2 = numbers(r"eigenvalue error (\S+)", text)
    assert 0 < p2 < c < p1 / 10
    assert p2 <= numbers(r"sweeps, error (\S+)", text)[-1] <= 1.1 * p2


def test_parameter_sweep(tmp_path):
    (table,), text = run("parameter_sweep.py", tmp_path, tables=1, pictures=2)
    first, second, third, _ = column(table)
    assert 0 < second - first < (third - second) / 10
    assert numbers(r"with start: (\d+)", text) < numbers(r"from nothing: (\d+)", text)
    assert numbers(r"difference: (\S+)", text)[0] < 2e-6


@pytest.mark.parametrize("widgets", [True, False])
def test_a_long_solve_shows_one_progress_bar(tmp_path, widgets):
    if widgets:
        pytest.importorskip("ipywidgets")
    solve = "result = fem_eig.solve(fem_eig.Problem(fem_eig.box([[0, 1]])), 2, tol=1e-8, progress={})"
    prelude = [
        "import sys" if widgets else "import sys; sys.modules['ipywidgets'] = None",
        "import fem_eig, fem_eig.driver",
        "fem_eig.runtime.supervision.QUIET_SECONDS = 0",  # Every solve is long, on any machine.
    ]
    sources = ["\n".join(prelude), solve.format(True), solve.format(False)]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source) for source in sources])
    _, loud, quiet = execute(notebook, tmp_path)
    assert len(shown(loud, "application/vnd.jupyter.widget-view+json")) == int(widgets)
    assert ("%|" in printed(loud, "stderr")) != widgets
    assert quiet == []
