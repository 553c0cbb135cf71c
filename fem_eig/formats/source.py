"""Reading text files line by line or word by word, so that each refusal can name its line."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import numpy as np

from fem_eig.errors import InputError, brief
from fem_eig.formats.contents import damaged
from fem_eig.formats.text import decoded
from fem_eig.runtime.parallel import Array

MAX_NESTING = 20
"""Of included files. Real decks nest a few deep."""
MAX_INCLUDES = 10_000
"""In all: within MAX_NESTING, files that each include the next twice would be read a million times."""
MAX_GENERATED = 2_000_000
"""The cells or cards that a few lines may stand for: more than a first mesh has use for."""

type Line = tuple[Path, int, str]
"""A line's file, its number from 1, and its text."""


def fortran_float(word: str) -> float:
    """Parse a number whose exponent may be written with a D."""
    try:
        return float(word)
    except ValueError:
        return float(word.upper().replace("D", "E"))


class Source:
    """A text file, and the files that it includes.

    Attributes:
        file: The file that the user named.
        at: The line being read, which refusals name; None if they concern no one line.
    """

    def __init__(self, file: Path) -> None:
        self.file = file
        self.at: Line | None = None
        self._chains = {file: [file.resolve()]}
        """For each file, the files through which it was last included, and itself."""
        self._includes = 0
        self._unterminated: set[Line | None] = set()

    @contextmanager
    def reporting(self, kind: str) -> Iterator[None]:
        """Turn what goes wrong in parsing a `kind` of file into an InputError that names the line."""
        try:
            yield
        except (ValueError, LookupError, OverflowError) as error:
            if not isinstance(error, InputError):
                error = damaged(
                    kind, "a field is missing or unknown" if isinstance(error, LookupError) else error
                )
            if self.at is None:
                raise error from None
            file, number, text = self.at
            where = f"Line {number}" if file == self.file else f"Line {number} of {file.name}"
            raise InputError(f"{where}, {brief(text.strip())}: {error}") from None

    def lines(self, file: Path, data: bytes | None = None) -> Iterator[Line]:
        """Yield the lines of a file that are not blank. `data` stands for the file's bytes."""
        try:
            texts = decoded(file.read_bytes() if data is None else data).split("\n")
        except OSError as error:
            raise InputError(f"{file} cannot be read ({error.strerror}). Keep the files together.") from None
        self._unterminated.add((file, len(texts), texts[-1]))
        for number, text in enumerate(texts, 1):
            if text and not text.isspace():
                self.at = file, number, text
                yield self.at

    def include(self, name: str, line: Line) -> Iterator[Line]:
        """Yield the lines of the file that a line names. Look beside that line's file, then the main one."""
        self.at, name = line, name.strip().replace("\\", "/")
        places = [line[0].parent / name, self.file.parent / name]
        file = next(filter(os.path.isfile, places), None)
        self._includes += 1
        if file is None:
            raise InputError(f"The included file {places[0]} is missing. Put it there, or correct the name.")
        if file.resolve() in (chain := self._chains[line[0]]):
            raise InputError(
                f"{file.name} includes itself, directly or through other files. Remove the loop."
            )
        if len(chain) > MAX_NESTING or self._includes > MAX_INCLUDES:
            raise InputError(
                f"Included files may be nested {MAX_NESTING} deep, and number {MAX_INCLUDES}. Merge some."
            )
        self._chains[file] = [*chain, file.resolve()]
        return self.lines(file)

    def doubts(self, last: Line | None) -> list[str]:
        """Warn if the last line of mesh data has no line end: its last number may be cut short."""
        doubt = "Its last line has no line end. If that is unexpected, the file may be truncated."
        return [doubt] if last in self._unterminated else []


class Words:
    """The words of a file, without the parts of its lines that match `comment`.

    Attributes:
        rows: The words of each line. Take from it only where the last word taken ended a line.
    """

    def __init__(
        self, source: Source, file: Path | None = None, data: bytes | None = None, comment: str = "#.*"
    ) -> None:
        lines = source.lines(file or source.file, data)
        blank = re.compile(comment).sub
        self.rows = filter(None, (blank(" ", text).split() for _, _, text in lines))
        self._words = (word for row in self.rows for word in row)

    def __iter__(self) -> Iterator[str]:
        return self._words

    def take(self, count: int) -> list[str]:
        """Return the next words."""
        return _complete(list(islice(self._words, count)), count)

    def take_rows(self, count: int) -> Iterator[list[str]]:
        """Yield the words of each of the next lines."""
        for _ in range(count):
            yield _complete(list(islice(self.rows, 1)), 1)[0]

    def integer(self) -> int:
        """Return the next word as a whole number."""
        return int(self.take(1)[0])

    def table(self, count: int, width: int, parse: Callable[[str], float] = int) -> Array:
        """Return the next numbers as an array (count, width), of integers unless `parse` is given."""
        values = np.fromiter(map(parse, islice(self._words, count * width)), int if parse is int else float)
        return _complete(values, count * width).reshape(count, width)

    def require_end(self) -> None:
        """Refuse a file that goes on."""
        if next(self._words, None):
            raise ValueError("it has more entries than it declares")


def _complete[T: (list, Array)](entries: T, count: int) -> T:
    if len(entries) < count:
        raise ValueError("it ends early")
    return entries
