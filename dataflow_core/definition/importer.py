"""Running a system's code apart from every other version of it in the process."""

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

_loads = itertools.count()


class Package:
    """The modules of one `Code`. Their import statements find each other before all else."""

    def __init__(self, code: Code, label: str = "") -> None:
        self._code, self._label = code, label
        self._name = f"{SYSTEM_PACKAGE}{next(_loads)}"
        self._modules: dict[str, ModuleType] = {}
        self._builtins = vars(builtins) | {"__import__": self._import}

    def load(self, name: str) -> ModuleType:
        if name not in self._modules:
            if name and not self._owns(name):
                return importlib.import_module(name)
            parent, _, last = name.rpartition(".")
            above = self.load(parent) if name else None
            if name not in self._modules:
                self._run(name)
            if above:
                setattr(above, last, self._modules[name])
        return self._modules[name]

    def forget(self) -> None:
        for module in self._modules.values():
            sys.modules.pop(module.__name__, None)

    def _owns(self, name: str) -> bool:
        folder = f"{name.replace('.', '/')}/"
        files = self._code.files
        return bool(module_file(name, files)) or any(file.startswith(folder) for file in files)

    def _run(self, name: str) -> None:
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
            shown = f"{self._label}/{file}" if self._label else module.__file__
            # Tracebacks then quote the code that ran, whatever the file holds by now.
            linecache.cache[shown] = (len(text), None, text.splitlines(keepends=True), shown)
            vars(module)["__builtins__"] = self._builtins
            try:
                exec(compile(text, shown, "exec", dont_inherit=True), vars(module))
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
        if level:
            package = (globals or {})["__package__"].split(".")[1:]
            name = ".".join(filter(None, [*package[: len(package) + 1 - level], name]))
        elif not self._owns(name.partition(".")[0]):
            return builtins.__import__(name, globals, locals, fromlist or (), 0)
        if name and not self._owns(name):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        module = self.load(name)
        for member in fromlist or ():
            inner = f"{name}.{member}".lstrip(".")
            if not hasattr(module, member) and self._owns(inner):
                self.load(inner)
        return module if fromlist else self.load(name.partition(".")[0])
