"""Keeping in touch with the user during a run: showing its progress, and stopping it on request.

A signal only sets a flag, which `progress.report` reads on all ranks together, so that they stop at one
place with the best step in hand. Between two reports, the thread of `watchdog.py` keeps the display alive.
If the next report is too far away, that thread ends the process.
"""

import contextlib
import functools
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

import psutil
from mpi4py import MPI

from fem_eig.runtime.parallel import Comm
from fem_eig.runtime.watchdog import Settings, Text, Watchdog, start_watchdog

QUIET_SECONDS = 2.0
"""Runs shorter than this show no progress: a bar would only flicker."""
GRACE_SECONDS = 2.0
"""How long the command waits for the next report after a signal, before it ends where it is."""
_HEAD_START = 1.0
"""The seconds that other ranks wait longer than rank 0, since a launcher kills all ranks when one ends."""
_UNWINDING_SECONDS = 1.0
"""After a second Ctrl-C, a script gets this long to leave by KeyboardInterrupt, which runs its clean-up."""
_LOG_INTERVAL = 3.0
"""The longest silence where lines are added and someone may be watching."""
_LOG_SLOWING = 0.1
"""With no terminal in sight, a silence may last this part of the time so far: some 80 lines in ten hours."""
_BAR_WIDTH = 12


class Supervisor:
    """The display and the signals of a run, or of a command with its reading and writing.

    Attributes:
        watchdog: Its thread.
        signal: The first signal that this rank got, or None.
        can_unwind: Whether a KeyboardInterrupt may be raised at any point of what is being done.
        keep: If set, `progress.offer_result` has it save the best result so far; see there.
    """

    def __init__(self, watchdog: Watchdog, show_progress: bool, is_terminal: bool, is_command: bool) -> None:
        self.watchdog, self._is_terminal, self._is_command = watchdog, is_terminal, is_command
        self._in_notebook = show_progress and "ipykernel" in sys.modules
        self._start, self._fraction = time.perf_counter(), 0.0
        self._bar: Any = None
        self.signal: int | None = None
        self.can_unwind = False
        self.keep: Callable[[Callable[[], Any]], None] | None = None

    def show(self, text: str, fraction: float | None = None) -> None:
        """Show what is being done. A `fraction` of None leaves the bar where it is."""
        elapsed = time.perf_counter() - self._start
        if fraction is not None:
            self._fraction = min(max(fraction, 0.0), 1.0)
        if self._in_notebook and elapsed >= QUIET_SECONDS:
            if self._bar is None:
                self._bar = _create_notebook_bar()
            self._bar.n = self._fraction
            self._bar.set_description_str(text)
        bar = f"|{'#' * round(_BAR_WIDTH * self._fraction):{_BAR_WIDTH}}| "
        self.watchdog.set(Text.STATUS, bar * (self._is_terminal and self._fraction > 0) + text)

    def log(self, text: str) -> None:
        """Add a line to a log. A terminal or a notebook does not get it."""
        if not self._is_terminal:
            self.watchdog.set(Text.LOG, f"[{time.perf_counter() - self._start:6.1f} s] {text}\n")

    def handle(self, number: int, _: Any) -> None:
        """Take note of a signal. One rank alone need not wait for others, so it may stop here."""
        is_second, self.signal = self.signal is not None, self.signal or number
        if MPI.COMM_WORLD.size == 1 and (self.can_unwind or is_second) and not self._is_command:
            raise KeyboardInterrupt

    def close(self) -> None:
        """Remove a notebook's bar."""
        if self._bar is not None:
            self._bar.close()


_current: ContextVar[Supervisor | None] = ContextVar("supervisor", default=None)


@contextlib.contextmanager
def supervising(comm: Comm, show_progress: bool, is_command: bool = False) -> Iterator[Supervisor]:
    """Start supervising, or join the supervision in progress. Does not communicate.

    Args:
        comm: The ranks that take part. Only the first shows anything.
        show_progress: Whether to show progress on standard error.
        is_command: Whether the process is ours. SIGTERM is then taken like Ctrl-C, and either ends the
            process if no report comes within `GRACE_SECONDS`. A script is ended only by a second Ctrl-C,
            and an interactive session never, since it holds the user's other work.
    """
    if (supervisor := _current.get()) is not None:
        yield supervisor
        return
    show_progress, in_notebook = show_progress and comm.rank == 0, "ipykernel" in sys.modules
    stream = -1
    with contextlib.suppress(AttributeError, OSError, ValueError):  # A stand-in for the stream has no number.
        stream = sys.stderr.fileno() if show_progress and not in_notebook else -1
    is_terminal = stream >= 0 and sys.stderr.isatty()
    is_main = threading.current_thread() is threading.main_thread()
    is_interactive = in_notebook or hasattr(sys, "ps1") or bool(sys.flags.inspect)
    lag = _HEAD_START * (comm.rank > 0)
    settings = Settings(
        stream=stream,
        is_terminal=is_terminal,
        quiet=QUIET_SECONDS,
        interval=_LOG_INTERVAL,
        slowing=0 if stream >= 0 and comm.size > 1 and _is_launched_from_terminal() else _LOG_SLOWING,
        grace=GRACE_SECONDS + lag if is_command else math.inf,
        second_grace=lag + (0 if is_command else _UNWINDING_SECONDS),
    )
    # A job in the background ignores Ctrl-C, and one under nohup may ignore more; that stays so.
    numbers = [signal.SIGINT] * callable(signal.getsignal(signal.SIGINT))
    numbers += [signal.SIGTERM] * (is_command and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL)
    with contextlib.ExitStack() as undo:
        watchdog = undo.enter_context(start_watchdog(settings, is_main and not is_interactive))
        supervisor = Supervisor(watchdog, show_progress, is_terminal, is_command)
        supervisor.show("starting")
        if not is_command:
            watchdog.set(
                Text.NOTICE, "Stopping when the present operation ends. Ctrl-C again ends at once.\n"
            )
        undo.callback(supervisor.close)
        for number in numbers if is_main else []:
            undo.callback(signal.signal, number, signal.signal(number, supervisor.handle))
        undo.callback(_current.reset, _current.set(supervisor))
        yield supervisor


@functools.cache
def _is_launched_from_terminal() -> bool:
    """Under mpirun, standard error is a pipe even if the launcher passes it on to a terminal."""
    with contextlib.suppress(psutil.Error):
        return any(parent.terminal() for parent in psutil.Process().parents())
    return False


def _create_notebook_bar() -> Any:
    if find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm.std import tqdm
    return tqdm(total=1.0, leave=False, bar_format="{percentage:3.0f}%|{bar}| {desc}")
