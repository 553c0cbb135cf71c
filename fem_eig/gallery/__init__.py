"""Built-in problem files. Each one's comments give its known eigenvalues and their source."""

from pathlib import Path

from fem_eig.errors import unknown

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    """The problems, in alphabetical order."""
    return sorted(file.stem for file in _FOLDER.glob("*.toml"))


def path(name: str) -> Path:
    """A problem's file."""
    if name.lower() not in names():
        raise unknown("gallery problem", name, names())
    return _FOLDER / f"{name.lower()}.toml"


def title(name: str) -> str:
    """What a problem is, from its first comment."""
    return path(name).read_text().splitlines()[0].removeprefix("# ")
