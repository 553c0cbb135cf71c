"""The code in the README and the manual runs, and their links lead somewhere.

`make docs` also runs the commands of the tutorial and the how-to pages, and all of the gallery.
"""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest
from examples import write_problem_file
from launching import ROOT

import fem_eig
from fem_eig.cli.arguments import parse_arguments

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for file in page.parent.glob("*.step"):
        shutil.copy(file, tmp_path)
    for text in blocks(page, "toml"):
        if name := write_problem_file(text):  # A command of the page solves it.
            fem_eig.read_problem(name)
        elif "domain" in tomllib.loads(text):
            Path("problem.toml").write_text(text)
            assert fem_eig.solve(fem_eig.read_problem("problem.toml")).converged
    names = {}
    for code in blocks(page, "python") if page.parent.name != "gallery" else []:
        exec(code, names)
    for line in "".join(blocks(page, "(?:sh|bash)")).splitlines():
        if found := re.match(r"(?:mpirun -n \d+ )?fem-eig (.*)", line):
            assert parse_arguments(shlex.split(found[1], comments=True)).command
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_reference_has_every_public_name():
    listed = re.findall(r":: fem_eig\.(\w+)", (ROOT / "docs/api.md").read_text())
    assert sorted(listed) == sorted(fem_eig.__all__)


def test_the_gallery_has_every_demo():
    shown = re.findall(r"^python demos/(\S+)", "".join(page.read_text() for page in PAGES), re.MULTILINE)
    assert {file.name for file in (ROOT / "demos").glob("*.py")} <= set(shown)


def test_the_citation_has_the_version():
    assert f"\nversion: {fem_eig.__version__}\n" in (ROOT / "CITATION.cff").read_text()
