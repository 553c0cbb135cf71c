"""Getting a solve's result to the user, however the solve ends.

While a solve goes on, its best step is saved beside each output as NAME.checkpoint.EXT, and its table is
left with the watchdog. A signal renames those files to the outputs at once. If the solve then stops in order,
it writes over them; if it is deep in a factorisation, the watchdog prints the table and ends the process.
After SIGKILL or a power cut, the checkpoints remain under their own names.
"""

import contextlib
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Self

from fem_eig.cli.console import NO_RESULT, NOT_CONVERGED, abandon_output, print_once
from fem_eig.errors import InputError
from fem_eig.output.files import WRITERS
from fem_eig.output.writing import PICTURE_SUFFIXES, require_writable
from fem_eig.runtime.parallel import Comm, global_any, on_root
from fem_eig.runtime.supervision import Supervisor
from fem_eig.runtime.watchdog import Text
from fem_eig.spectrum import Spectrum


class Delivery:
    """The outputs of one solve, as a context manager that removes its checkpoints. All is collective.

    Args:
        comm: The ranks of the solve.
        supervisor: That of the command.
        as_text: What to print for a result.
        outputs: The paths to save it to.
        picture: The path to draw it to, if any.

    Raises:
        InputError: If a path could not be written, which is best learnt before the solve.
    """

    def __init__(
        self,
        comm: Comm,
        supervisor: Supervisor,
        as_text: Callable[[Spectrum], str],
        outputs: list[str],
        picture: str | None,
    ) -> None:
        self._comm, self._supervisor, self._watchdog = comm, supervisor, supervisor.watchdog
        self._as_text = as_text
        self._outputs = [require_writable(comm, path, WRITERS) for path in outputs]
        self._picture = require_writable(comm, picture, PICTURE_SUFFIXES) if picture else None
        self._checkpoints: dict[Path, Path] = {}

    def __enter__(self) -> Self:
        self._supervisor.keep = self._keep
        self._leave_last_words("", NO_RESULT)
        return self

    def __exit__(self, *_: object) -> None:
        self._supervisor.keep = None
        for checkpoint in self._checkpoints if self._comm.rank == 0 else []:
            with contextlib.suppress(OSError):
                checkpoint.unlink()

    def _leave_last_words(self, output: str, error: str) -> None:
        """Say what the watchdog prints if it ends the process, and which files it renames."""
        self._watchdog.set_status(NOT_CONVERGED if output else 0)
        if self._comm.rank == 0:
            self._watchdog.set(Text.LAST_OUTPUT, output and f"{output}\n")
            self._watchdog.set(Text.LAST_ERROR, f"{error}\n")
            renames = self._checkpoints.items() if output else ()
            self._watchdog.set(Text.RENAMES, "".join(f"{old}\0{new}\0" for old, new in renames))

    def _keep(self, create: Callable[[], Spectrum]) -> None:
        """Save the best result so far. A file that cannot be written does not end the solve."""
        self._watchdog.hold(True)  # A file that is half written would be left behind.
        try:
            spectrum = create()
            for output in self._outputs:
                target = output.resolve()  # Beside the file that a link leads to, so that renaming works.
                checkpoint = target.with_name(f"{target.stem}.checkpoint{output.suffix}")
                with contextlib.suppress(InputError):
                    spectrum.save(checkpoint)
                    self._checkpoints[checkpoint] = target
            warning = f"fem-eig: warning: Not converged: {spectrum.reason}."
            self._leave_last_words(self._as_text(spectrum), warning)
        finally:
            self._watchdog.hold(False)

    def deliver(self, spectrum: Spectrum) -> bool:
        """Print the result and write every file that can be written. Returns whether all could be."""
        self._watchdog.hold(True)
        self._leave_last_words("", "fem-eig: interrupted before every output was written.")
        succeeded = [self._attempt(lambda: on_root(self._comm, lambda: self._print(spectrum)))]
        for output in self._outputs:
            self._supervisor.show(f"writing {output}")
            succeeded.append(self._attempt(functools.partial(spectrum.save, output)))
        if self._picture is not None:
            # After a signal, the picture is part of stopping in order. A new signal need not wait for it.
            self._watchdog.hold(global_any(self._comm, self._supervisor.signal is not None))
            self._supervisor.show(f"drawing {self._picture}")
            succeeded.append(self._attempt(lambda: spectrum.plot(path=self._picture)))
        return all(succeeded)

    def _print(self, spectrum: Spectrum) -> None:
        self._watchdog.settle()
        try:
            print_once(self._as_text(spectrum))
        except OSError as error:
            abandon_output()
            if not isinstance(error, BrokenPipeError):  # A reader such as `head` has seen enough.
                raise InputError(f"Cannot print the result: {error.strerror}.") from None

    def _attempt(self, write: Callable[[], object]) -> bool:
        try:
            write()
        except InputError as error:
            self._watchdog.settle()
            print_once(f"fem-eig: error: {error}", sys.stderr)
            return False
        return True
