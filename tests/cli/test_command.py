"""The command, run as users run it, and the faults around it."""

import json
import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from known import example1_values
from launching import command, environment, python

import fem_eig
from fem_eig import gallery
from fem_eig.cli import main


def test_the_main_job_prints_one_json_object_on_two_ranks():
    run = command("solve", "box3d", "--count", "4", "--degree", "2", "--cells", "8", "--json", ranks=2)
    result = json.loads(run.stdout)
    assert run.returncode == 0
    assert result["values"] == pytest.approx(example1_values(4), rel=5e-3)
    assert (result["format"], result["errors"], result["converged"], result["dofs"]) == (2, None, True, 17**3)
    assert [step["degree"] for step in result["history"]] == [1, 2]
    phases = dict(result["seconds"])
    assert phases.pop("total") == pytest.approx(sum(phases.values()), abs=0.01)


@pytest.mark.parametrize("ranks", [1, 3])
def test_bad_input_is_one_message_and_status_2(ranks):
    run = command("solve", "lshap", ranks=ranks)
    assert (run.returncode, run.stdout) == (2, "")
    assert len(run.stderr.splitlines()) == 1
    assert "Did you mean 'lshape'" in run.stderr


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ("solve square --cuont 3", "--count"),
        ("solve square --tol -1e-3", "positive"),
        ("solve square --output no/such/folder.csv", "Cannot write"),
        ("solve square --plot modes.gif", ".png"),
        ("solve absent.toml", "absent.toml"),
        ("solve", "SOURCE"),
        ("gallery nothing", "lshape"),
    ],
)
def test_mistakes_in_flags_are_named_before_any_solve(arguments, says, capsys):
    assert main(arguments.split()) == 2
    output = capsys.readouterr()
    assert output.out == ""
    assert says in output.err


def test_flags_override_the_file_and_outputs_are_written(tmp_path, capsys):
    assert main(["gallery", "hydrogen-radial"]) == 0
    (tmp_path / "atom.toml").write_text(capsys.readouterr().out)
    files = [str(tmp_path / name) for name in ("atom.toml", "atom.femeig", "atom.png")]
    assert main(["solve", files[0], "--count", "2", "--output", files[1], "--plot", files[2]]) == 0
    assert fem_eig.load(files[1]).values == pytest.approx([-0.5, -0.125], rel=1e-5)
    assert (tmp_path / "atom.png").read_bytes().startswith(b"\x89PNG")
    capsys.readouterr()
    assert main(["solve", files[0], "--interval", "-0.2", "-5e-2", "--start", files[1], "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["values"] == pytest.approx([-1 / 8, -1 / 18], rel=1e-5)


@pytest.mark.filterwarnings("default")
def test_a_missed_tolerance_is_status_3_with_the_result(capsys):
    assert main(["solve", "lshape", "--tol", "1e-10", "--max-dofs", "1000"]) == 3
    output = capsys.readouterr()
    assert "NOT CONVERGED" in output.out
    assert "max_dofs" in output.err


@pytest.mark.parametrize("name", [name for name in gallery.names() if name not in ("hydrogen", "oscillator")])
def test_the_gallery_has_its_known_values(name):
    known = np.array(re.search("Known values: (.*)", gallery.path(name).read_text())[1].split(), float)[:4]
    spectrum = fem_eig.solve(fem_eig.read_problem(gallery.path(name)), len(known), tol=1e-3)
    assert np.all(np.abs(spectrum.values - known) <= spectrum.errors + 1e-7 * np.abs(known).max())


def test_flags_set_the_equation_and_the_parameters(tmp_path, capsys):
    (tmp_path / "pipe.toml").write_text('[parameters]\nL = 1\n[domain]\nbox = [[0, "L"]]')
    flags = "--kind acoustic --speed 340 --density 1.2 --set L=2 --count 3 --json"
    assert main(["solve", str(tmp_path / "pipe.toml"), *flags.split()]) == 0
    assert json.loads(capsys.readouterr().out)["frequencies"] == pytest.approx([0, 85, 170], abs=1e-2)


def test_help_imports_nothing_heavy():
    script = "import sys, fem_eig.cli; assert not {'numpy', 'dolfinx', 'mpi4py'} & set(sys.modules)"
    assert python("-c", script).returncode == 0


def test_a_failure_on_one_rank_ends_them_all():
    script = (
        "import fem_eig; problem = fem_eig.Problem(fem_eig.box([[0, 1]]))\n"
        "assert problem.domain.comm.rank == 0, 'only here'\n"
        "fem_eig.solve(problem)"
    )
    run = python("-c", script, ranks=2, timeout=60)
    assert run.returncode != 0
    assert "only here" in run.stderr


def test_a_missing_compiler_is_one_clear_error(tmp_path):
    run = command("solve", "square", FEM_EIG_CACHE=str(tmp_path), CC="no-such-compiler")
    assert run.returncode == 2
    assert "C compiler (no-such-compiler)" in run.stderr
    assert not list(tmp_path.glob("*/*.so"))


def test_a_killed_compile_and_a_shared_cache(tmp_path):
    # A Robin term is one that FFCx compiles.
    script = "from fem_eig import *; print(*solve(Problem(box([[0, 1]]), boundary={'robin': 1}), 1).values)"

    def start(**variables):
        env = environment(FEM_EIG_CACHE=str(tmp_path / "cache"), **variables)
        return subprocess.Popen(
            [sys.executable, "-c", script], stdout=subprocess.PIPE, text=True, env=env, start_new_session=True
        )

    stalling = tmp_path / "cc"
    stalling.write_text(
        f'#!/bin/sh\ncase "$*" in *"-shared -fPIC"*) exec cc "$@";; esac\n'
        f"touch {tmp_path}/compiling\nsleep 100\n"
    )
    stalling.chmod(0o755)
    with start(CC=str(stalling)) as victim:
        while not (tmp_path / "compiling").exists() and victim.poll() is None:
            time.sleep(0.05)
        os.killpg(victim.pid, signal.SIGKILL)
    assert list(tmp_path.glob("cache/*/*.c"))
    assert not list(tmp_path.glob("cache/*/*.cached"))
    runs = [start(), start()]
    assert [float(run.communicate(timeout=120)[0]) for run in runs] == pytest.approx([1.70705] * 2, rel=1e-5)
