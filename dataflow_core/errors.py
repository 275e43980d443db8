"""The errors and warnings that a user can cause, and the functions that word their messages."""

from __future__ import annotations

import difflib
import inspect
import itertools
import numbers
import re
import traceback
import warnings
from collections.abc import Iterable

# A system's modules are loaded under a package named like this, one each time it is built.
SYSTEM_PACKAGE = "_dataflow_system_"
_MAX_NAMES_LISTED = 12


class DataFlowError(Exception):
    """An error caused by bad input. Its message names the node, file or key, and the repair."""


class NodeError(DataFlowError):
    """An error inside a node. `__cause__` holds the original error with its traceback.

    Attributes:
        node: The id of the node that failed.
    """

    def __init__(self, message: str, node: str = "") -> None:
        super().__init__(message)
        self.node = node


class MissingKeyError(DataFlowError, KeyError):
    """A key that a mapping lacks. It is a KeyError too, so that `get` and `in` work as usual."""

    # KeyError's own would put the message in quotes.
    __str__ = DataFlowError.__str__


class ServiceError(DataFlowError):
    """A failure of the ledger, MLflow, the artifact store or the mail server. A retry may work."""


class SourceAbsentError(DataFlowError):
    """The source's data is not there, or not yet."""


class DataFlowWarning(UserWarning):
    """A warning that a result may not be what the user means, though the work goes on."""


def warn(message: str) -> None:
    """Issue a `DataFlowWarning`, which points at the user's line that called DataFlow."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in frames)
    inside = itertools.takewhile(lambda module: module.startswith("dataflow_core."), modules)
    warnings.warn(message, DataFlowWarning, stacklevel=len(list(inside)) + 1)


def is_retryable(error: BaseException | None) -> bool:
    """Return whether a retry could help: a service or absent data caused the error."""
    return error is not None and (
        isinstance(error, ServiceError | SourceAbsentError) or is_retryable(error.__cause__)
    )


def user_code_location(error: BaseException | None) -> str | None:
    """Return the file and line at which an error last passed through a system's own code."""
    locations = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__ if error else None)
        if str(frame.f_globals.get("__name__")).startswith(SYSTEM_PACKAGE)
    ]
    return locations[-1] if locations else None


def listing(names: Iterable[object]) -> str:
    """Join names for a message, cutting a long list short."""
    texts = [str(name) for name in names]
    shown = ", ".join(texts[:_MAX_NAMES_LISTED]) or "none"
    left_out = len(texts) - _MAX_NAMES_LISTED
    return f"{shown} and {left_out} more" if left_out > 0 else shown


def choices(wanted: object, names: Iterable[object]) -> str:
    """Return the end of a message: the names on offer, and the one closest to `wanted`.

    >>> choices("tmp", ["temp", "dewp"])
    "temp, dewp. Did you mean 'temp'?"
    """
    texts = [str(name) for name in names]
    hint = f" Did you mean {closest!r}?" if (closest := closest_name(wanted, texts)) else ""
    return f"{listing(texts)}.{hint}"


def closest_name(wanted: object, names: Iterable[object]) -> str | None:
    """Return the name most like `wanted`, ignoring case, or None if none is close."""
    by_casefolded = {str(name).casefold(): str(name) for name in names}
    found = difflib.get_close_matches(str(wanted).casefold(), by_casefolded, n=1)
    return by_casefolded[found[0]] if found else None


def plural(count: int, noun: str) -> str:
    """Return a count with its noun, in the singular or the plural.

    >>> plural(1, "bar"), plural(1200, "day"), plural(3, "entity")
    ('1 bar', '1,200 days', '3 entities')
    """
    if count != 1:
        noun = re.sub(r"(?<=[^aeiou])y$", "ie", noun) + "s"
    return f"{count:,} {noun}"


def require_known_format(name: object, kind: str, found: int, known: int) -> None:
    """Raise if something stored was written in a newer format than this DataFlow reads.

    Args:
        name: What is being read, such as a path.
        kind: What the message calls the format.
        found: The version of the stored format.
        known: The newest version that this DataFlow reads.
    """
    if found > known:
        raise DataFlowError(
            f"{name} has {kind} format {found}, and this DataFlow reads up to {known}. "
            "Upgrade DataFlow."
        )


def require_whole_number(value: object, what: str, least: int = 1) -> int:
    """Return `value` as an int, or raise unless it is an integer of at least `least`.

    `what` names the value in the error.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataFlowError(f"{what} is {value!r}, but must be a whole number, {least} or more.")
    return int(value)


def require_flag(value: bool, what: str) -> bool:
    """Return `value`, or raise if it is neither true nor false, as the text "no" is.

    `what` names the value in the error.
    """
    if value not in (True, False, None):
        raise DataFlowError(f"{what} is {value!r}, but must be True or False.")
    return value


def describe_error(error: BaseException) -> str:
    """Return an error's message, after its type unless it is one of DataFlow's own."""
    return str(error) if isinstance(error, DataFlowError) else f"{type(error).__name__}: {error}"
