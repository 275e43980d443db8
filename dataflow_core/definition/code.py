"""Collect a system's own Python: the builder's file and every local module that it imports.

Imports are found by parsing the files. Nothing is run here; `importer.py` does that.
"""

from __future__ import annotations

import ast
import importlib.util
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from dataflow_core.errors import DataFlowError


@dataclass(frozen=True)
class Code:
    """The source text of a system's own Python files.

    Attributes:
        root: The folder that imports start from.
        files: Each file's text, by its path below `root`, such as `tools/numbers.py`.
        module: The dotted name of the builder's module. If that is installed, it is not in `files`.
        function: The name of the builder, the function that returns the `Dag`.
    """

    root: Path
    files: Mapping[str, str]
    module: str
    function: str

    @classmethod
    def gather(cls, builder: str, folder: Path, extra_modules: Iterable[str] = ()) -> Code:
        """Read the builder's file and `extra_modules`, and follow their imports of local files."""
        root, module, function = locate_builder(builder, folder)
        files: dict[str, str] = {}
        pending = [module, *extra_modules]
        while pending:
            for file in _local_files(pending.pop(), root):
                if file not in files:
                    files[file] = _read_source(root / file)
                    pending += _imported_names(files[file], file)
        if module_file(module, files) is None and builder.rpartition(":")[0].endswith(".py"):
            raise DataFlowError(
                f"The builder is {builder!r}, but there is no such file in {folder}."
            )
        return cls(root, dict(sorted(files.items())), module, function)

    def imported_packages(self) -> set[str]:
        """Return the top-level packages that the code imports from outside its own files."""
        imported = [self.module]
        for file, text in self.files.items():
            imported += _imported_names(text, file)
        local = {file.removesuffix(".py").partition("/")[0] for file in self.files}
        return {name.partition(".")[0] for name in imported} - local


def locate_builder(builder: str, folder: Path) -> tuple[Path, str, str]:
    """Return the import root, module and function of `file.py:function` or `module:function`.

    For a file inside a package, the root is the folder that holds the outermost package, though
    the search for it stops at the system's `folder`.
    """
    file_or_module, _, function = builder.rpartition(":")
    if not file_or_module.endswith(".py"):
        return folder, file_or_module, function
    path = folder / file_or_module
    root = path.parent
    while root != folder and root != root.parent and (root / "__init__.py").is_file():
        root = root.parent
    return root, ".".join(path.relative_to(root).with_suffix("").parts), function


def module_file(module: str, files: Mapping[str, str]) -> str | None:
    """Return the path in `files` that defines a module, or None. A package wins over a file."""
    stem = module.replace(".", "/")
    return next((file for file in (f"{stem}/__init__.py", f"{stem}.py") if file in files), None)


def _local_files(module: str, root: Path) -> Iterator[str]:
    """Yield the files below `root` that define a module's parent packages, and then the module."""
    parts = module.split(".")
    for depth in range(1, len(parts) + 1):
        stem = "/".join(parts[:depth])
        for file in (f"{stem}/__init__.py", f"{stem}.py"):
            if (root / file).is_file():
                yield file


def _read_source(path: Path) -> str:
    try:
        return importlib.util.decode_source(path.read_bytes())
    except (OSError, SyntaxError, UnicodeError) as error:
        raise DataFlowError(f"Cannot read {path}: {error}.") from error


def parse_source(text: str, file: str) -> ast.Module:
    """Parse Python source. A syntax error becomes a `DataFlowError` with the file and line."""
    try:
        return ast.parse(text, file)
    except SyntaxError as error:
        raise DataFlowError(f"In {file}, line {error.lineno}: {error.msg}.") from error


def _imported_names(text: str, file: str) -> Iterator[str]:
    """Yield the absolute dotted name of each import in a file, inside functions too.

    `from a import b` gives `a.b`, since `b` may be a module.
    """
    package = PurePosixPath(file).parent.parts
    for statement in ast.walk(parse_source(text, file)):
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            # The level is the number of leading dots in a relative import.
            base = package[: len(package) + 1 - statement.level] if statement.level else ()
            if statement.module:
                base = (*base, statement.module)
            yield from (".".join([*base, alias.name]) for alias in statement.names)
