"""Runs the tests marked `parallel` again under mpirun."""

import pytest
from launching import ROOT, python


@pytest.mark.parametrize("ranks", [2, 3])
def test_marked_tests_pass_on_several_ranks(ranks):
    run = python(
        "-m", "pytest", "-qx", "-m", "parallel", "-p", "no:cacheprovider", ranks=ranks, timeout=1500, cwd=ROOT
    )
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-2000:]
