"""A system's own Python: the builder's file and every neighbour that it imports."""

from __future__ import annotations

import ast
import importlib.util
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from dataflow_core.errors import DataFlowError


@dataclass(frozen=True)
class Code:
    """Source text by path below `root`, the folder that imports start from."""

    root: Path
    files: Mapping[str, str]
    module: str
    function: str

    @classmethod
    def gather(cls, builder: str, folder: Path, more: Iterable[str] = ()) -> Code:
        root, module, function = locate(builder, folder)
        files: dict[str, str] = {}
        waiting = [module, *more]
        while waiting:
            for name in _files_of(waiting.pop(), root):
                if name not in files:
                    files[name] = _read(root / name)
                    waiting += _imports(files[name], name)
        if module_file(module, files) is None and builder.rpartition(":")[0].endswith(".py"):
            raise DataFlowError(
                f"The builder is {builder!r}, but there is no such file in {folder}."
            )
        return cls(root, dict(sorted(files.items())), module, function)

    def imported_packages(self) -> set[str]:
        """Those that are not its own."""
        names = [self.module, *(n for f, text in self.files.items() for n in _imports(text, f))]
        own = {file.removesuffix(".py").partition("/")[0] for file in self.files}
        return {name.partition(".")[0] for name in names} - own


def locate(builder: str, folder: Path) -> tuple[Path, str, str]:
    """The root, module and function that `file.py:function` or `module:function` names."""
    where, _, function = builder.rpartition(":")
    if not where.endswith(".py"):
        return folder, where, function
    path = folder / where
    root = path.parent
    while root != folder and root != root.parent and (root / "__init__.py").is_file():
        root = root.parent
    return root, ".".join(path.relative_to(root).with_suffix("").parts), function


def module_file(module: str, files: Mapping[str, str]) -> str | None:
    stem = module.replace(".", "/")
    return next((name for name in (f"{stem}/__init__.py", f"{stem}.py") if name in files), None)


def _files_of(module: str, root: Path) -> Iterator[str]:
    """The module's file, after those of the packages that hold it."""
    parts = module.split(".")
    for depth in range(1, len(parts) + 1):
        stem = "/".join(parts[:depth])
        yield from (
            name for name in (f"{stem}/__init__.py", f"{stem}.py") if (root / name).is_file()
        )


def _read(path: Path) -> str:
    try:
        return importlib.util.decode_source(path.read_bytes())
    except (OSError, SyntaxError, UnicodeError) as error:
        raise DataFlowError(f"Cannot read {path}: {error}.") from error


def parse(text: str, name: str) -> ast.Module:
    try:
        return ast.parse(text, name)
    except SyntaxError as error:
        raise DataFlowError(f"In {name}, line {error.lineno}: {error.msg}.") from error


def _imports(text: str, name: str) -> Iterator[str]:
    package = PurePosixPath(name).parent.parts
    for statement in ast.walk(parse(text, name)):
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            above = package[: len(package) + 1 - statement.level] if statement.level else ()
            base = [*above, *filter(None, [statement.module])]
            yield from (".".join([*base, alias.name]) for alias in statement.names)
