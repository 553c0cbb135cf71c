"""Waiting and stopping. A call that holds the interpreter's lock stands in for a factorisation."""

import contextlib
import json
import os
import pty
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
from launching import environment, launcher

import fem_eig
from fem_eig.cli import main

# The third step says so, and then waits: in C for ever, or in Python until a signal has come.
PRELUDE = """
import ctypes, sys, time
import fem_eig.driver
from fem_eig.adaptivity.stepping import Stepper
from fem_eig.cli import main
from fem_eig.runtime import progress, supervision

progress.KEEPING_SECONDS = supervision.QUIET_SECONDS = 0
supervision.GRACE_SECONDS, supervision._LOG_INTERVAL, supervision._LOG_SLOWING = {grace}, 0.2, 0
solve = Stepper.solve

def stall(*arguments):
    run = progress.current_run()
    if len(run.history) == {steps}:
        run.comm.barrier()
        run.supervisor.show("stalled")
        while {in_c}:
            lock = ctypes.create_string_buffer(128)
            ctypes.PyDLL(None).pthread_mutex_lock(lock), ctypes.PyDLL(None).pthread_mutex_lock(lock)
        while run.supervisor.signal is None:
            time.sleep(0.01)
    return solve(*arguments)

Stepper.solve = stall
"""
COMMAND = "sys.exit(main('solve lshape --count 1 --tol 1e-11 --json --output best.femeig'.split()))"
LSHAPE = 9.6397238440219


@contextlib.contextmanager
def stalled(folder, script=COMMAND, ranks=1, in_c=True, steps=2, grace=0.3, stderr=subprocess.PIPE):
    """A process that has shown twice, by its heartbeat, that it is stalled; and what it has shown so far."""
    words = [sys.executable, "-c", PRELUDE.format(in_c=in_c, steps=steps, grace=grace) + script]
    reader, writer = pty.openpty() if stderr == "terminal" else (None, stderr)
    with subprocess.Popen(
        [*launcher(ranks), *words],
        stdout=subprocess.PIPE,
        stderr=writer,
        cwd=folder,
        env=environment(),
        text=True,
        # A job in the background passes on that it ignores Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        try:
            if reader is not None:
                os.close(writer)
            shown = ""
            while shown.count("stalled") < 2:
                shown += (more := os.read(reader or run.stderr.fileno(), 4096).decode())
                assert more, shown
            yield run, shown
        finally:
            run.kill()
            if reader is not None:
                os.close(reader)


@pytest.mark.parametrize(
    ("number", "ranks", "in_c"),
    [(signal.SIGTERM, 1, True), (signal.SIGINT, 1, False), (signal.SIGTERM, 2, True)],
)
def test_a_signal_leaves_the_best_step_printed_and_saved(tmp_path, number, ranks, in_c):
    with stalled(tmp_path, ranks=ranks, in_c=in_c, grace=0.3 if in_c else 60) as (run, log):
        assert re.findall(r"step (\d+) done", log) == ["1", "2"]
        assert os.listdir(tmp_path) == ["best.checkpoint.femeig"]
        run.send_signal(number)
        result = json.loads(run.communicate(timeout=60)[0].splitlines()[0])
    assert run.returncode == 3 or (ranks > 1 and run.returncode != 0)  # A launcher may report its own kill.
    assert result["reason"].startswith("interrupted")
    assert abs(result["values"][0] - LSHAPE) < result["errors"][0] < 1e-2
    assert os.listdir(tmp_path) == ["best.femeig"]
    saved = fem_eig.load(tmp_path / "best.femeig")
    assert (saved.values.tolist(), saved.converged) == (result["values"], False)
    resumed = fem_eig.solve(fem_eig.read_problem(fem_eig.gallery.path("lshape")), 1, tol=1e-4, start=saved)
    assert resumed.converged
    assert resumed.history[0]["dofs"] >= saved.dofs


def test_ctrl_c_before_any_step_leaves_an_older_file_alone_and_clears_the_terminal(tmp_path):
    (tmp_path / "best.femeig").write_text("older")
    with stalled(tmp_path, steps=0, stderr="terminal") as (run, shown):
        run.send_signal(signal.SIGINT)
        assert run.communicate(timeout=60)[0] == ""
    assert run.returncode == 130
    assert "\n" not in shown
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("best.femeig", "older")]


def test_a_script_is_ended_only_by_a_second_ctrl_c(tmp_path):
    script = "fem_eig.solve(fem_eig.Problem(fem_eig.box([[0, 1]])))"
    with stalled(tmp_path, script, steps=0, grace=0) as (run, _):
        run.send_signal(signal.SIGINT)
        while "Ctrl-C again" not in (line := run.stderr.readline()):
            assert line
        for _ in range(3):
            assert "stalled" in run.stderr.readline()
        run.send_signal(signal.SIGINT)
        assert run.wait(timeout=60) == 130


def test_checkpoints_change_no_value_and_are_removed(tmp_path, monkeypatch, capsys):
    words = ["solve", "lshape", "--count", "2", "--tol", "1e-7", "--json", "--output", f"{tmp_path}/a.vtu"]
    results = []
    for seconds in (np.inf, 0):
        monkeypatch.setattr("fem_eig.runtime.progress.KEEPING_SECONDS", seconds)
        assert main(words) == 0
        results.append(json.loads(capsys.readouterr().out))
    assert ["checkpoint" in result["seconds"] for result in results] == [False, True]
    assert results[0]["values"] == results[1]["values"]
    assert os.listdir(tmp_path) == ["a.vtu"]


def test_a_full_disk_costs_only_the_outputs_that_do_not_fit(tmp_path):
    script = (
        "import resource, sys; from fem_eig.cli import main; main('solve square --degree 2'.split())\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))\n"
        "sys.stdout = open('/dev/full', 'w')\n"
        "sys.exit(main('solve square --degree 2 --output a.femeig --output b.csv'.split()))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path, env=environment()
    )
    assert run.returncode == 2
    assert re.findall(r"error: (Cannot \w+ [\w.]+)", run.stderr) == [
        "Cannot print the",
        "Cannot write a.femeig",
    ]
    assert os.listdir(tmp_path) == ["b.csv"]
