"""The code in the README and the manual runs, and their links lead somewhere."""

import re
import shlex

import pytest
from launching import ROOT

import fem_eig
from fem_eig.cli.arguments import parse_arguments

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
    for text in blocks(page, "toml"):
        (tmp_path / "problem.toml").write_text(text)
        assert fem_eig.solve(fem_eig.read_problem("problem.toml")).converged
    for line in "".join(blocks(page, "(?:sh|bash)")).splitlines():
        if found := re.match(r"(?:mpirun -n \d+ )?fem-eig (.*)", line):
            assert parse_arguments(shlex.split(found[1], comments=True)).command
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
