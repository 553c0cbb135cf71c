"""What the package raises and warns with, and the checks that many inputs share. None communicates."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """The problem, a file or an option is wrong. Raised on every rank."""


class TooLargeError(InputError):
    """A task would not fit in memory. In a later step of an adaptive run, that ends the run short."""


class SolverError(RuntimeError):
    """A solver broke down. Raised on every rank."""


class InputWarning(UserWarning):
    """The input is usable, but may not be what was meant."""


class AccuracyWarning(UserWarning):
    """The result is less accurate, or less well confirmed, than was asked."""


def brief(value: Any, limit: int = 60) -> str:
    """Return a value's repr, cut to `limit` characters, for quoting in a message."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def unknown(what: str, name: Any, known: Iterable[Any]) -> InputError:
    """Make, without raising it, the error for a name that does not exist.

    Args:
        what: The kind of name, such as "boundary".
        name: What the user gave.
        known: The right names. The message suggests the nearest, and lists the first 40.
    """
    names = [str(each) for each in known]
    folded = {each.lower(): each for each in names}
    nearest = difflib.get_close_matches(str(name).lower(), folded, n=1)
    hint = f" Did you mean '{folded[nearest[0]]}'?" if nearest else ""
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    choices = f"The choices are: {listed}." if names else "There are none here."
    return InputError(f"Unknown {what} {brief(name)}.{hint} {choices}")


def choice(what: str, value: Any, known: Iterable[str]) -> str:
    """Return the keyword that a value spells, in any letter case and with spaces or _ for hyphens.

    Raises:
        InputError: If it is none of those `known`. `what` says what kind of keyword was expected.
    """
    keywords = list(known)
    if isinstance(value, str):
        word = "-".join(value.lower().replace("_", " ").split())
        if word in keywords:
            return word
    raise unknown(what, value, keywords)


def real(what: str, value: Any, positive: bool = False) -> float:
    """Convert a number, or text that spells one, to a float.

    Raises:
        InputError: Naming `what`, if it is not finite, or if it must be `positive` and is not.
    """
    number = math.nan
    try:
        if isinstance(value, str):
            number = float(value.replace("\N{MINUS SIGN}", "-"))
        elif isinstance(value, numbers.Real) and not isinstance(value, bool):
            number = float(value)
    except (ValueError, OverflowError):
        pass
    if not math.isfinite(number) or (positive and number <= 0):
        kind = "a positive" if positive else "a finite"
        raise InputError(f"{what} must be {kind} number, not {brief(value)}.")
    return number


def integer(what: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Convert a whole number, which may be given as text or as a float such as 1e6, to an int.

    Raises:
        InputError: Naming `what`, if it is not whole, or lies outside `least` to `most` inclusive.
    """
    try:
        number = real(what, value)
    except InputError:
        number = math.nan
    if not (number.is_integer() and number >= least and (most is None or number <= most)):
        limits = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{what} must be a whole number {limits}, not {brief(value)}.")
    return int(number)
