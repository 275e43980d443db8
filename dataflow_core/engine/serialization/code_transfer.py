"""Sending users' code to processes that cannot import it."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.hashing.libraries import is_library


@contextmanager
def user_code_by_value() -> Iterator[None]:
    """Within the block, have cloudpickle send the code of users' modules, and not their names.

    Libraries still go by name, and modules that were already registered stay so afterwards.
    """
    import cloudpickle

    registered = cloudpickle.list_registry_pickle_by_value()
    # A copy, which is made in one step: another thread may import while the items are listed.
    user_modules = [
        module
        for name, module in sys.modules.copy().items()
        if name not in registered and _is_user_module(name, module)
    ]
    for module in user_modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in user_modules:
            cloudpickle.unregister_pickle_by_value(module)


def pickle_value(value: object) -> bytes:
    """Return a value's cloudpickle, or raise an error that tells the user what to change."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(value, protocol=5))
    except Exception as error:
        raise DataFlowError(
            f"A node holds something that cannot go to another process ({error}). Open such "
            "things inside the node, or use threads."
        ) from error


def _is_user_module(name: str, module: object) -> bool:
    """Return whether an entry of `sys.modules` is a user's Python file, under its own name."""
    if type(module) is not ModuleType or module.__name__ != name:
        return False
    return not is_library(name) and str(vars(module).get("__file__")).endswith(".py")
