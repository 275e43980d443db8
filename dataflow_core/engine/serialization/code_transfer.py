"""Sending users' code to processes that cannot import it."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.hashing.bytecode import is_library


@contextmanager
def user_code_by_value() -> Iterator[None]:
    import cloudpickle

    already = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType and module.__name__ == name and name not in already
        if not is_library(name) and str(vars(module).get("__file__")).endswith(".py")
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def pickle_value(value: object) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(value, protocol=5))
    except Exception as error:
        raise DataFlowError(
            f"A node holds something that cannot go to another process ({error}). Open such "
            "things inside the node, or use threads."
        ) from error
