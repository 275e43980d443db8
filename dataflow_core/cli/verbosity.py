"""The option `--verbose`, and the handlers that show the library's log and warnings on stderr."""

from __future__ import annotations

import functools
import inspect
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from dataflow_core.errors import DataFlowWarning

Verbose = Annotated[
    int,
    typer.Option(
        "--verbose",
        "-v",
        count=True,
        show_default=False,
        metavar="",
        help="Log each step of a job to stderr. -vv adds details.",
    ),
]

_logger = logging.getLogger("dataflow_core")
_HANDLER_NAME = "dataflow command"


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    """Show the library's warnings on stderr for one command, then leave logging as it was."""
    handler = logging.StreamHandler(sys.stderr)
    handler.name = _HANDLER_NAME
    level, propagate = _logger.level, _logger.propagate
    _logger.addHandler(handler)
    _logger.setLevel(logging.WARNING)
    # A system's own code may give the root logger a handler, which would repeat each line.
    _logger.propagate = False
    try:
        yield
    finally:
        _logger.removeHandler(handler)
        _logger.setLevel(level)
        _logger.propagate = propagate


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each `DataFlowWarning` once, as a sentence. In a command, no line of code caused it."""
    show_other, shown = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, DataFlowWarning):
            show_other(message, category, *where, **more)
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    warnings.showwarning = show
    try:
        yield
    finally:
        warnings.showwarning = show_other


def show_log_times() -> None:
    """Begin each line of the log with its time."""
    for handler in _logger.handlers:
        if handler.name == _HANDLER_NAME:
            handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))


def raise_verbosity(verbose: Verbose = 0) -> None:
    """Log one level more for each `-v`. Those before and after a command's name add up."""
    if verbose:
        is_first_flag = verbose == 1 and _logger.level == logging.WARNING
        _logger.setLevel(logging.INFO if is_first_flag else logging.DEBUG)
        show_log_times()


def with_verbose_option(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command with `--verbose` added to the options that Typer finds in it."""

    @functools.wraps(command)
    def run(*, verbose: int = 0, **arguments: Any) -> None:
        raise_verbosity(verbose)
        command(**arguments)

    signature = inspect.signature(command, eval_str=True)
    option = inspect.Parameter(
        "verbose", inspect.Parameter.KEYWORD_ONLY, default=0, annotation=Verbose
    )
    parameters = [*signature.parameters.values(), option]
    run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return run
