"""The wheel is whole, its dependencies are declared, and set-up says what is missing."""

import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest
from launching import ROOT, environment, python

import fem_eig

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
FROM_DOLFINX = {"basix", "dolfinx", "dolfinx_solver", "ffcx", "mpi4py", "petsc4py", "slepc4py", "ufl"}


def names(requirements):
    return {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A folder into which the wheel was installed, and the names in the wheel."""
    work = tmp_path_factory.mktemp("wheel")
    # Built from a copy, since building leaves files behind.
    shutil.copytree(ROOT / "fem_eig", work / "source/fem_eig", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, work / "source")
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    run = python("-m", "pip", "wheel", *offline, "./source", cwd=work)
    assert run.returncode == 0, run.stderr
    (wheel,) = work.glob("*.whl")
    run = python("-m", "pip", "install", *offline, "--target", work / "site", wheel)
    assert run.returncode == 0, run.stderr
    with zipfile.ZipFile(wheel) as archive:
        return work / "site", set(archive.namelist())


def test_the_wheel_has_every_file(installed):
    files = [path for path in (ROOT / "fem_eig").rglob("*") if "__pycache__" not in path.parts]
    assert {str(path.relative_to(ROOT)) for path in files if path.is_file()} <= installed[1]
    assert f"fem_eig-{fem_eig.__version__}.dist-info/licenses/LICENSE" in installed[1]


def test_the_installed_command_works_outside_the_checkout(installed, tmp_path):
    site = installed[0]
    paths = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    here = {"cwd": tmp_path, "PYTHONPATH": paths}
    assert python("-c", "import fem_eig; print(fem_eig.__file__)", **here).stdout.startswith(str(site))
    run = python(site / "bin/fem-eig", "solve", "lshape", "--count", 1, "--plot", "mode.png", **here)
    assert run.returncode == 0, run.stderr
    assert float(run.stdout.splitlines()[1].split()[1]) == pytest.approx(9.6397238, rel=1e-4)
    assert (tmp_path / "mode.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("arguments", [["-c", "import fem_eig"], ["bin/fem-eig", "solve", "square"]])
def test_without_dolfinx_it_says_what_to_install(installed, arguments):
    run = python("-S", *arguments, cwd=installed[0], PYTHONPATH=str(installed[0]))
    assert run.returncode != 0
    assert "cannot find dolfinx" in run.stderr
    assert "[binary]" in run.stderr


def test_the_dependencies_are_what_the_source_imports():
    imported = set()
    for path in (ROOT / "fem_eig").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.split(".")[0])
    extras = PROJECT["optional-dependencies"]
    declared = names(PROJECT["dependencies"] + extras["binary"] + extras["view"])
    others = imported - sys.stdlib_module_names - FROM_DOLFINX - {"fem_eig"}
    assert others == declared - {"dolfinx-solver-real"}


def test_the_conda_environment_has_the_dependencies():
    listed = re.findall(r"- (\S+)", (ROOT / "containers/environment.yml").read_text())
    wanted = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["system"]
    assert names(wanted) <= {name.removesuffix("-base") for name in names(listed)}


def set_up(**variables):
    env = environment(**{name: str(value) for name, value in variables.items()})
    return subprocess.run(["bash", ROOT / ".ci/setup"], capture_output=True, text=True, timeout=120, env=env)


def test_set_up_says_how_to_get_a_python(tmp_path):
    run = set_up(VENV=tmp_path / "venv", PYTHON="false")
    assert run.returncode == 1
    assert "Python 3.12 or later" in run.stderr
    assert "pyenv install" in run.stderr
    assert not (tmp_path / "venv").exists()


def test_set_up_leaves_a_folder_that_is_not_an_environment(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    run = set_up(VENV=tmp_path)
    assert run.returncode == 1
    assert "not a virtual environment" in run.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
