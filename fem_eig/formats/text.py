"""Text files as editors and Windows save them."""

import codecs
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def decoded(data: bytes) -> str:
    """Decode text, with Unix line ends. What is not Unicode is read as Windows-1252: only names differ."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:8].count(0) == 4:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")


def cleaned(data: bytes) -> bytes:
    """Return text as plain UTF-8 without blank lines at its end, and a binary file as it is."""
    text = decoded(data)
    return data.removeprefix(codecs.BOM_UTF8) if "\0" in text else text.rstrip().encode() + b"\n"


@contextmanager
def scratch_copy(data: bytes, suffix: str) -> Iterator[Path]:
    """Write the data to a file alone in a folder: gmsh would run a script beside it named NAME.opt."""
    with tempfile.TemporaryDirectory(prefix="fem_eig") as folder:
        copy = Path(folder, "fem_eig_copy" + suffix)
        copy.write_bytes(data)
        yield copy
