"""Tell libraries from users' code, and find a library's version."""

from __future__ import annotations

import functools
import importlib.util
import site
import sys
import sysconfig
import types

_LIBRARY_FOLDERS = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
)
# The flag of a class that was made at run time, and not compiled into an extension module.
_HEAP_TYPE = 1 << 9


def is_library(module: str) -> bool:
    """Return whether a module is Python's, an installed package's or DataFlow's, and not a user's.

    DataFlow's examples count as a user's code.
    """
    package = module.partition(".")[0]
    if package in ("__main__", ""):
        return False
    if package == "dataflow_core":
        return ".examples." not in module
    if loaded := sys.modules.get(package):
        file, folders = vars(loaded).get("__file__"), vars(loaded).get("__path__")
    elif package.isidentifier() and (spec := importlib.util.find_spec(package)):
        file, folders = spec.origin if spec.has_location else None, spec.submodule_search_locations
    else:
        return False
    # A namespace package has folders, but no file.
    location: str | None = file or next(iter(folders or ()), None)
    return location.startswith(_LIBRARY_FOLDERS) if location else package in sys.stdlib_module_names


def defining_module(value: object) -> str:
    """Return the name of the module whose code a function, class or other object is."""
    if isinstance(value, types.FunctionType):
        # Its own `__module__` may have been copied from a function that it wraps.
        return str(value.__globals__.get("__name__", ""))
    module = getattr(value, "__module__", None)
    return module if isinstance(module, str) else type(value).__module__


def library_name(value: object) -> tuple[str, str] | None:
    """Return the module and name under which a library offers a function or class, if one does."""
    if not callable(value) or isinstance(value, types.MethodType):
        return None
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str) and is_library(module)):
        return None
    if isinstance(value, type) and not value.__flags__ & _HEAP_TYPE:
        return module, name
    found: object = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    return (module, name) if found is value and is_library(defining_module(value)) else None


def package_version(module: str) -> str:
    """Return the version of a module's library. It is empty for Python's own and for DataFlow."""
    package = module.partition(".")[0]
    if package in sys.stdlib_module_names or package == "dataflow_core":
        return ""
    loaded = sys.modules.get(package)
    return str(getattr(loaded, "__version__", "") or _distribution_version(package))


@functools.cache
def _distribution_version(package: str) -> str:
    from importlib import metadata

    return " ".join(map(metadata.version, metadata.packages_distributions().get(package, ())))
