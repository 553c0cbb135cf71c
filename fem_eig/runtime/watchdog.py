"""A thread in C that shows progress and obeys signals while Python cannot.

One call of MUMPS, SLEPc or DOLFINx can take minutes, and holds the interpreter's lock throughout, so that
neither a Python thread nor a Python signal handler runs. The thread in `watchdog.c` needs no such lock. It
hears of signals through `signal.set_wakeup_fd`, which Python serves from C. It cannot compute or communicate,
so whatever it is to print or save must be handed to it beforehand.
"""

import contextlib
import ctypes
import enum
import functools
import os
import signal
from collections.abc import Iterator
from pathlib import Path

from fem_eig.errors import InputError


class Text(enum.IntEnum):
    """What the thread can be given."""

    STATUS = 0
    """What is being done. It is shown after the time."""
    PHASE = 1
    """Shown after STATUS."""
    LOG = 2
    """Whole lines, which are added to those that wait for the quiet time to end."""
    NOTICE = 3
    """Shown when the first signal arrives."""
    LAST_OUTPUT = 4
    """Written to standard output if the thread ends the process."""
    LAST_ERROR = 5
    """The same for standard error."""
    RENAMES = 6
    """Pairs of paths, each ended by a zero byte. A signal renames the first of each to the second."""


class Settings(ctypes.Structure):
    """How the thread behaves. Times are in seconds.

    Attributes:
        stream: The file descriptor for progress, or -1 for none.
        is_terminal: Whether one line is drawn again and again, in place of a log.
        signals, wake: The ends of the pipe that carries signal numbers; `start_watchdog` sets them.
        quiet: Nothing is shown before this time.
        interval, slowing: A log is silent for at most max(interval, slowing * the time so far).
        grace: The process is ended this long after a signal, unless the thread is held.
        second_grace: It is ended this long after a second Ctrl-C in any case.
    """

    _fields_ = [
        *[(name, ctypes.c_int) for name in ("stream", "is_terminal", "signals", "wake")],
        *[(name, ctypes.c_double) for name in ("quiet", "interval", "slowing", "grace", "second_grace")],
    ]


@functools.cache
def _load_library() -> ctypes.CDLL | None:
    """The compiled thread; None without a compiler, which the first solve will then explain."""
    from fem_eig.runtime.compiler import compile_library  # It reports its time to `progress`, our user.

    try:
        library = compile_library(Path(__file__).with_suffix(".c"), ["-pthread"])
    except (InputError, OSError, RuntimeError):
        return None
    library.watchdog_start.restype = ctypes.c_void_p
    return library


class Watchdog:
    """The handle of a running thread. If none could be started, its methods do nothing."""

    def __init__(self, library: ctypes.CDLL | None = None, address: int | None = None) -> None:
        self._library, self._address = library, address

    def _call(self, name: str, *arguments: object) -> None:
        if self._address is not None:
            getattr(self._library, f"watchdog_{name}")(ctypes.c_void_p(self._address), *arguments)

    def set(self, which: Text, text: str) -> None:
        """Hand over a text."""
        data = os.fsencode(text)
        self._call("set", int(which), data, ctypes.c_size_t(len(data)))

    def hold(self, is_held: bool) -> None:
        """Say whether a first signal must wait for as long as it takes."""
        self._call("hold", int(is_held))

    def set_status(self, status: int) -> None:
        """Set the exit status for when the thread ends the process. 0 stands for 128 plus the signal."""
        self._call("set_status", status)

    def settle(self) -> None:
        """Clear the terminal's line, and finish the log's, so that the caller may print."""
        self._call("settle")

    def stop(self) -> None:
        """End the thread."""
        self._call("stop")
        self._address = None


@contextlib.contextmanager
def start_watchdog(settings: Settings, hears_signals: bool) -> Iterator[Watchdog]:
    """Run the thread for the length of the body. Not collective.

    Args:
        settings: How it behaves.
        hears_signals: Whether it is told of the signals that have a Python handler. Only the main thread
            may ask for that. An event loop that listens already keeps them.
    """
    library = _load_library()
    with contextlib.ExitStack() as undo:
        settings.signals, settings.wake = os.pipe()
        undo.callback(os.close, settings.signals)
        undo.callback(os.close, settings.wake)
        os.set_blocking(settings.wake, False)
        watchdog = Watchdog(library, library.watchdog_start(ctypes.byref(settings)) if library else None)
        undo.callback(watchdog.stop)
        if hears_signals:
            usual = signal.set_wakeup_fd(settings.wake)
            undo.callback(signal.set_wakeup_fd, usual)
            if usual != -1:
                signal.set_wakeup_fd(usual)
        yield watchdog
