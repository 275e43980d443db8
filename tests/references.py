"""What is written from the code: two reference pages, and the list of public names."""

import importlib
import inspect
import re
import textwrap
from pathlib import Path

import typer

from dataflow_core import cli, nodes, sources

ROOT = Path(__file__).parents[1]
MODULES = ["", ".nodes", ".sources", ".research", ".production", ".testing"]
MODULES = [f"dataflow_core{name}" for name in MODULES] + ["dataflow_airflow"]
# Users get these from public calls, and never import them.
RETURNED = {
    "engine.streaming.stream": "Stream",
    "engine.streaming.decision": "Decision",
    "verify.contract.check": "CheckReport",
    "production.training.fit_job": "Fitted Saved",
    "production.prediction.predict_job": "Published",
    "production.reconciliation.reconcile_job": "Reconciliation",
    "production.observations": "Ingested",
}
ONLY_RETURNED = (".Backtest", ".Sweep", ".Profile")
NOTICE = "<!-- Written from the code by `make references`. -->"


def commands():
    found = dict(typer.main.get_command(cli.app).commands)
    found["db upgrade"] = found.pop("db").commands["upgrade"]
    return found


def bare(function):
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return signature.replace(parameters=parameters, return_annotation=signature.empty)


def as_markdown(docstring):
    parts = []
    for paragraph in docstring.split("\n\n"):
        title, _, rest = paragraph.partition("\n")
        if title in ("Args:", "Attributes:"):
            items = re.sub(r"(?m)^(\w+): ", r"- `\1`: ", textwrap.dedent(rest))
            paragraph = re.sub(r"\n +", " ", items)
        if not paragraph.startswith(">>>"):
            parts.append(paragraph)
    return "\n\n".join(parts)


def nodes_page():
    lines = ["# Node reference", NOTICE]
    for title, module in (("Sources and sinks", sources), ("Nodes", nodes)):
        lines += [f"## {title}", f"From `{module.__name__}`."]
        for name in module.__all__:
            member = getattr(module, name)
            lines += [f"### {name}", f"`{name}{bare(member)}`", as_markdown(inspect.getdoc(member))]
    return "\n\n".join(lines) + "\n"


def commands_page():
    lines = ["# Command reference", NOTICE, cli.app.info.epilog]
    lines += [
        "An error goes to stderr as text, with `--json` too. Stdout then holds JSON or nothing.",
        "Every command also takes `--verbose` or `-v`, before or after its name. A job then "
        "[logs its steps](operations.md#the-log) to stderr, and `-vv` adds details.",
    ]
    for name, command in commands().items():
        command.params = [option for option in command.params if option.name != "verbose"]
        context = command.context_class(command, info_name=f"dataflow {name}", terminal_width=100)
        lines += [f"## {name}", f"```text\n{command.get_help(context)}\n```"]
    return "\n\n".join(lines) + "\n"


def names_of(name, member):
    """A line for the name, and one for each argument, with its place and its default."""
    yield name
    function = member.__init__ if inspect.isclass(member) else member
    if inspect.isfunction(function) and not name.endswith(ONLY_RETURNED):
        for place, one in enumerate(bare(function).parameters.values()):
            where = "" if one.kind in (one.KEYWORD_ONLY, one.VAR_KEYWORD) else f"{place}: "
            if one.name != "self" and not one.name.startswith("_"):
                yield f"{name}({where}{one})"
    for base in member.__mro__ if inspect.isclass(member) else ():
        is_shown = base is member or base.__name__ not in ("Node", "Builtin", "Source", "Fieldwise")
        if base.__module__.startswith("dataflow") and is_shown:
            for key in (key for key in vars(base) if not key.startswith("_")):
                yield from names_of(f"{name}.{key}", inspect.getattr_static(member, key))


def public_names():
    lines = set()
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            lines |= {*names_of(f"{module.__name__}.{name}", getattr(module, name))}
    for home, names in RETURNED.items():
        module = importlib.import_module(f"dataflow_core.{home}")
        for name in names.split():
            members = {
                *vars(getattr(module, name)),
                *inspect.get_annotations(getattr(module, name)),
            }
            lines |= {f"{name}.{key}" for key in members if not key.startswith("_")}
    for name, command in commands().items():
        flags = (flag for one in command.params for flag in (*one.opts, *one.secondary_opts))
        lines |= {f"dataflow {name} {flag}".strip() for flag in ("", *flags)}
    return "\n".join(sorted(lines)) + "\n"


WRITTEN = {
    "docs/nodes.md": nodes_page,
    "docs/commands.md": commands_page,
    "tests/public_names.txt": public_names,
}

if __name__ == "__main__":
    for path, write in WRITTEN.items():
        (ROOT / path).write_text(write())
