"""A result as a table, with only the digits that its error estimates support; and as JSON."""

import decimal
import html
import math
from typing import Any

import numpy as np

from fem_eig.output.result import Result, to_hertz
from fem_eig.runtime.parallel import Array

JSON_FORMAT = 2
JSON_ARRAYS = ("values", "errors", "lower", "upper")
JSON_FIELDS = ("converged", "reason", "method", "dofs", "history", "seconds")
_DIGITS_WITHOUT_ESTIMATE = 10
"""Enough to compare two methods on one mesh, and few enough to hide rounding."""


def format_value(value: float, error: float | None, rounding: str = decimal.ROUND_HALF_EVEN) -> str:
    """Write a value down to the last decimal place whose unit is at least its error.

    Args:
        value: The number. If it is within its error of zero, it is written as 0.
        error: Its absolute error; None if that is unknown.
        rounding: A mode of `decimal`. A bound is rounded outwards, and never to 0, so that it stays a bound.
    """
    if error is None:
        return f"{value:.{_DIGITS_WITHOUT_ESTIMATE}g}"
    if not (math.isfinite(error) and math.isfinite(value)):
        return f"{value:.1g}"
    if abs(value) <= error and rounding == decimal.ROUND_HALF_EVEN:
        return "0"
    exact = decimal.Decimal(value)
    place = math.ceil(math.log10(max(error, 1e-15 * abs(value), 1e-300)))
    rounded = exact.quantize(decimal.Decimal(1).scaleb(min(place, exact.adjusted())), rounding)
    return f"{rounded:f}" if rounded.adjusted() >= -4 and place <= 0 else f"{rounded:e}"


def _format_error(error: float) -> str:
    """Two digits, rounded up."""
    if not 0 < error < math.inf:
        return f"{error:g}"
    return f"{float(decimal.Context(2, decimal.ROUND_CEILING).create_decimal(error)):.1e}"


def _columns(result: Result) -> dict[str, list[str]]:
    """The table's headings and cells."""
    table = {"k": [str(result._first + k + 1) for k in range(len(result))]}
    values, errors, lower, upper = result.values, result.errors, result.lower, result.upper
    in_lambda = _columns_in_unit("eigenvalue", "", values, errors, lower, upper, result.converged)
    if not result._in_hertz:
        return table | in_lambda
    f = result.frequencies
    if errors is not None:  # The square root is concave, so the bar is not symmetric: show its longer arm.
        errors = np.maximum(to_hertz(values + errors) - f, f - to_hertz(values - errors))
    outwards = 4 * np.finfo(float).eps  # For the rounding in `to_hertz`.
    lower = None if lower is None else to_hertz(lower) * (1 - outwards)
    upper = None if upper is None else to_hertz(upper) * (1 + outwards)
    table |= _columns_in_unit("frequency", " (Hz)", f, errors, lower, upper, result.converged)
    return table | {"eigenvalue": in_lambda["eigenvalue"]}


def _columns_in_unit(
    heading: str,
    unit: str,
    values: Array,
    errors: Array | None,
    lower: Array | None,
    upper: Array | None,
    converged: bool,
) -> dict[str, list[str]]:
    """The columns of the values, and of such errors and bounds as there are."""
    bars = [None] * len(values) if errors is None else errors.tolist()
    if errors is not None and not converged:
        # A bar that is wide for want of a count does not say that the value is zero.
        bars = np.where(errors >= np.abs(values), np.abs(values) / 100, errors).tolist()
    table = {heading + unit: [format_value(value, error) for value, error in zip(values.tolist(), bars)]}
    if errors is not None:
        table["error" + unit] = [_format_error(error) for error in errors.tolist()]
    if lower is not None:
        widths = (values if upper is None else upper) - lower
        sides = ("lower", lower, decimal.ROUND_FLOOR), ("upper", upper, decimal.ROUND_CEILING)
        for name, bounds, outwards in sides:
            if bounds is not None:
                # Two digits of the enclosure's width show, so rounding hardly widens it.
                table[name + unit] = [
                    format_value(b, abs(w) / 100, outwards) for b, w in zip(bounds.tolist(), widths)
                ]
    return table


def _remarks(result: Result) -> list[str]:
    """The lines under the table."""
    steps = [step for step in result.history if step["dofs"] == result.dofs]
    degree = f"degree {steps[-1]['degree']}, " if steps else ""
    lines = [f"{result.method}: {degree}{result.dofs:,} dofs, {result.seconds.get('total', 0):.2f} s"]
    if not len(result):
        lines.append("The interval holds no eigenvalue.")
    elif result.errors is None:
        lines.append("These are the values on this mesh. For an error estimate, give tol.")
    if not result.converged:
        lines.append(f"NOT CONVERGED: {result.reason}.")
    return lines


def as_text(result: Result) -> str:
    """The table for a terminal."""
    aligned = [
        [cell.rjust(width) if heading == "k" else cell.ljust(width) for cell in (heading, *cells)]
        for heading, cells in _columns(result).items()
        for width in [max(map(len, (heading, *cells)))]
    ]
    return "\n".join([*("  ".join(row).rstrip() for row in zip(*aligned)), *_remarks(result)])


def as_html(result: Result) -> str:
    """The table for a notebook."""

    def row(tag: str, cells: Any) -> str:
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align:left">{html.escape(c)}</{tag}>' for c in cells)
            + "</tr>"
        )

    table = _columns(result)
    body = "".join(row("td", cells) for cells in zip(*table.values()))
    notes = "<br>".join(html.escape(line) for line in _remarks(result))
    return f"<table><thead>{row('th', table)}</thead><tbody>{body}</tbody></table><p>{notes}</p>"


def as_json(result: Result) -> dict[str, Any]:
    """The object that `--json` prints: the public fields that are not on the mesh. Not collective."""
    lists = {name: getattr(result, name) for name in (*JSON_ARRAYS, "frequencies")}
    return {
        "format": JSON_FORMAT,
        **{name: None if array is None else array.tolist() for name, array in lists.items()},
        **{name: getattr(result, name) for name in JSON_FIELDS},
    }
