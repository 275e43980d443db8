"""Import a system's code from its text, isolated from every other version of it in the process.

Reconciliation runs a registered version beside today's code, and both may have a `pipeline.py`. So
each load puts its modules in a package of its own, such as `_dataflow_system_3.pipeline`.
"""

from __future__ import annotations

import builtins
import importlib
import itertools
import linecache
import sys
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

from dataflow_core.definition.code import Code, module_file
from dataflow_core.errors import SYSTEM_PACKAGE

_package_numbers = itertools.count()


class SystemPackage:
    """The modules of one `Code`, imported on demand under a unique package name.

    They get their own `__import__`, so their import statements find the system's files before any
    installed module. Methods take module names without the unique prefix; "" is the package itself.

    Args:
        label: What tracebacks show in place of the files' folder.
    """

    def __init__(self, code: Code, label: str = "") -> None:
        self._code, self._label = code, label
        self._name = f"{SYSTEM_PACKAGE}{next(_package_numbers)}"
        self._modules: dict[str, ModuleType] = {}
        self._builtins = vars(builtins) | {"__import__": self._import}

    def load(self, name: str) -> ModuleType:
        """Import a module from the system's files if they hold it, and otherwise as usual."""
        if name in self._modules:
            return self._modules[name]
        if name and not self._owns(name):
            return importlib.import_module(name)
        parent_name, _, child_name = name.rpartition(".")
        parent = self.load(parent_name) if name else None
        # The parent's `__init__.py` may have imported it meanwhile.
        if name not in self._modules:
            self._execute(name)
        if parent:
            setattr(parent, child_name, self._modules[name])
        return self._modules[name]

    def unload(self) -> None:
        """Remove the modules from `sys.modules`, so that they can be garbage collected."""
        for module in self._modules.values():
            sys.modules.pop(module.__name__, None)

    def _owns(self, name: str) -> bool:
        """Tell whether a module is one of the system's files, or a folder that holds some."""
        folder = f"{name.replace('.', '/')}/"
        files = self._code.files
        return bool(module_file(name, files)) or any(file.startswith(folder) for file in files)

    def _execute(self, name: str) -> None:
        """Create and register a module, and run its file. A plain folder has none to run."""
        module = ModuleType(f"{self._name}.{name}".rstrip("."))
        file = module_file(name, self._code.files)
        is_package = file is None or file.endswith("/__init__.py")
        module.__package__ = module.__name__ if is_package else module.__name__.rpartition(".")[0]
        if is_package:
            module.__path__ = []
        self._modules[name] = sys.modules[module.__name__] = module
        if file:
            text = self._code.files[file]
            module.__file__ = str(self._code.root / file)
            filename = f"{self._label}/{file}" if self._label else module.__file__
            # Tracebacks then quote the code that ran, whatever the file holds by now.
            linecache.cache[filename] = (len(text), None, text.splitlines(keepends=True), filename)
            vars(module)["__builtins__"] = self._builtins
            try:
                exec(compile(text, filename, "exec", dont_inherit=True), vars(module))
            except BaseException:
                del self._modules[name], sys.modules[module.__name__]
                raise

    def _import(
        self,
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, Any] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        """Do the work of `builtins.__import__` for the import statements of the system's code."""
        if level:
            # A relative import: make it absolute, without the unique prefix.
            package = (globals or {})["__package__"].split(".")[1:]
            name = ".".join(filter(None, [*package[: len(package) + 1 - level], name]))
        elif not self._owns(name.partition(".")[0]):
            return builtins.__import__(name, globals, locals, fromlist or (), 0)
        if name and not self._owns(name):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        module = self.load(name)
        for member in fromlist or ():
            submodule = f"{name}.{member}".lstrip(".")
            if not hasattr(module, member) and self._owns(submodule):
                self.load(submodule)
        # `import a.b` binds `a`, while `from a.b import c` needs `a.b`.
        return module if fromlist else self.load(name.partition(".")[0])
