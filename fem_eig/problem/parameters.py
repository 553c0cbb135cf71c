"""Named numbers: the [parameters] table, `parameters=` in Python, and `--set` on the command line."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from fem_eig.coefficients.expressions import RESERVED_NAMES, Expression, Formula
from fem_eig.errors import InputError, brief, real, unknown
from fem_eig.runtime.parallel import Comm


def evaluate_parameters(comm: Comm, given: Any, overrides: Any = None) -> dict[str, float]:
    """Give each parameter its value. Collective.

    Args:
        comm: The ranks that share the problem.
        given: None, or a mapping from names to numbers, or to expressions in the names before them.
        overrides: Likewise, to replace some of those before any is evaluated.

    Raises:
        InputError: If a name is not allowed, a value is no finite number, or an override names no parameter.
    """
    given, overrides = _require_mapping(given), _require_mapping(overrides)
    for name in overrides:
        if name not in given:
            raise unknown("parameter", name, given)
    values: dict[str, float] = {}
    for name, value in {**given, **overrides}.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(
                f"{brief(name)} cannot name a parameter. Use letters, digits and _, with a letter first."
            )
        if name in RESERVED_NAMES:
            raise InputError(
                f"A parameter cannot be named {name}, which has its own meaning in expressions. "
                f"Choose another name, such as {name.capitalize()} or {name}0."
            )
        values[name] = real(f"The parameter {name}", evaluate_numbers(comm, name, value, values))
    return values


def _require_mapping(parameters: Any) -> Mapping[Any, Any]:
    if parameters is not None and not isinstance(parameters, Mapping):
        raise InputError(f'parameters must be a dict, such as {{"w": 0.5}}, not {brief(parameters)}.')
    return parameters or {}


def attach_parameters(value: Any, parameters: Mapping[str, float]) -> Any:
    """Return a value, nested in any lists and dicts, with each text in it as a `Formula`."""
    return _map_texts(value, lambda text: Formula(text, parameters))


def evaluate_numbers(comm: Comm, what: str, value: Any, parameters: Mapping[str, float]) -> Any:
    """Return a value, nested in any lists and dicts, with each text in it as a number. Collective.

    Raises:
        InputError: If a text is no expression in the parameters and constants. `what` names it.
    """

    def evaluate(text: str) -> Any:
        try:
            return real(what, text)  # Also what is no Python literal, such as 08.
        except InputError:
            expression = Expression(what, Formula(text, parameters), None)
        expression.warn_of_doubts(comm)
        return expression(None)

    return _map_texts(value, evaluate)


def _map_texts(value: Any, change: Callable[[str], Any]) -> Any:
    if isinstance(value, str):
        return change(value)
    if isinstance(value, Mapping):
        return {key: _map_texts(each, change) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_map_texts(each, change) for each in value)
    return value


def parse_settings(settings: Iterable[str]) -> dict[str, str]:
    """Read the command's `--set NAME=VALUE` arguments, as overrides for `evaluate_parameters`."""
    overrides = {}
    for setting in settings:
        name, sign, value = setting.partition("=")
        if not (name.strip() and sign and value.strip()):
            raise InputError(f"--set needs a name and a value, as in --set w=0.7, not {brief(setting)}.")
        overrides[name.strip()] = value
    return overrides
