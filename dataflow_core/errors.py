"""The errors that a user can cause."""

from __future__ import annotations

import difflib
import numbers
import traceback
from collections.abc import Iterable

# A system's modules are loaded under a package named like this, one each time it is built.
SYSTEM_PACKAGE = "_dataflow_system_"
_MOST_NAMES_LISTED = 12


class DataFlowError(Exception):
    """Bad input. The message names the node, file or key, and the repair."""


class NodeError(DataFlowError):
    """A node failed. `__cause__` holds the original error with its traceback."""

    def __init__(self, message: str, node: str = "") -> None:
        super().__init__(message)
        self.node = node


class MissingKeyError(DataFlowError, KeyError):
    """A KeyError too, so that `get` and `in` work as on any mapping."""

    __str__ = DataFlowError.__str__


class ServiceError(DataFlowError):
    """The ledger, MLflow, the artifact store or the mail server failed. A retry may work."""


class SourceAbsentError(DataFlowError):
    """The source's data is not there, or not yet."""


def is_retryable(error: BaseException | None) -> bool:
    """Whether trying again could help."""
    return error is not None and (
        isinstance(error, ServiceError | SourceAbsentError) or is_retryable(error.__cause__)
    )


def user_code_location(error: BaseException | None) -> str | None:
    """The last line of a system's own code that an error passed through."""
    places = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__ if error else None)
        if str(frame.f_globals.get("__name__")).startswith(SYSTEM_PACKAGE)
    ]
    return places[-1] if places else None


def listing(names: Iterable[object]) -> str:
    """Join names for a message, cutting a long list short."""
    texts = [str(name) for name in names]
    shown = ", ".join(texts[:_MOST_NAMES_LISTED]) or "none"
    left_out = len(texts) - _MOST_NAMES_LISTED
    return f"{shown} and {left_out} more" if left_out > 0 else shown


def choices(wanted: object, names: Iterable[object]) -> str:
    """End a message with the names on offer and the nearest one.

    >>> choices("tmp", ["temp", "dewp"])
    "temp, dewp. Did you mean 'temp'?"
    """
    texts = [str(name) for name in names]
    hint = f" Did you mean {near!r}?" if (near := closest_name(wanted, texts)) else ""
    return f"{listing(texts)}.{hint}"


def closest_name(wanted: object, names: Iterable[object]) -> str | None:
    by_folded = {str(name).casefold(): str(name) for name in names}
    found = difflib.get_close_matches(str(wanted).casefold(), by_folded, n=1)
    return by_folded[found[0]] if found else None


def plural(count: int, noun: str) -> str:
    """
    >>> plural(1, "bar"), plural(1200, "bar")
    ('1 bar', '1,200 bars')
    """
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def require_known_format(name: object, kind: str, found: int, known: int) -> None:
    """For something stored, whose format has the version `found`."""
    if found > known:
        raise DataFlowError(
            f"{name} has {kind} format {found}, and this DataFlow reads up to {known}. "
            "Upgrade DataFlow."
        )


def whole_number(value: object, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataFlowError(f"{what} is {value!r}, but must be a whole number, {least} or more.")
    return int(value)
