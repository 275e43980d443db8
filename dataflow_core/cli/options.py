"""The arguments and options that several commands share, as annotations that Typer reads."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

System = Annotated[
    Path, typer.Argument(metavar="SYSTEM.yaml", help="The system's YAML file, or its folder.")
]
Start = Annotated[
    str | None, typer.Option(metavar="TIME", help="The first bar, such as 2024-03-01T09:30.")
]
End = Annotated[str | None, typer.Option(metavar="TIME", help="The first bar to leave out.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON and nothing else.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in dag.smooth.window=12."),
]
