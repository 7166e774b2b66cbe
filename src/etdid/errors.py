"""The package's error and warning, and the wording that its messages share."""

import difflib
import importlib
import inspect
import warnings
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any, SupportsInt


class EtdidError(ValueError):
    """Input that etdid cannot use. The message names the cause and the remedy."""


class EtdidWarning(UserWarning):
    """A result or a reading of the data that needs a second look."""


def warn(message: str) -> None:
    """Raise an EtdidWarning that points at the user's line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "etdid":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EtdidWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 5, separator: str = ", ") -> str:
    """Join the first few items and count the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return separator.join(texts[:most]) + rest


def plural(count: SupportsInt, noun: str) -> str:
    """Write '1 unit' or '1,200 units'."""
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" if a known name is close, else nothing."""
    folded = {str(item).strip().casefold(): item for item in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def check_choice(name: str, value: object, choices: Sequence[Any]) -> None:
    """Refuse a value that is not one of the choices, and list them."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise EtdidError(
            f"{name}={value!r} is not an option.{suggestion(value, choices)} "
            f"Use one of {', '.join(map(repr, choices))}."
        )


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise EtdidError(
            f"{purpose} needs {module.partition('.')[0]}. Install etdid's {extra!r} extra: "
            f'run pip install ".[{extra}]" in its source folder.'
        ) from error
