"""What `system.yaml` may hold."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from dataflow_core.definition.yaml_text import read_yaml
from dataflow_core.errors import DataFlowError, choices

FORMAT = 1

_ADDRESS = re.compile(r"[^\s@<>,;:\"()\[\]\\]+@[^\s@<>,;:\"()\[\]\\]+")


def mail_address(text: str) -> str:
    if not _ADDRESS.fullmatch(text):
        raise ValueError(f"{text!r} is not a plain mail address such as team@example.com")
    return text


def _name(text: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,99}", text) or ".." in text:
        raise ValueError("use up to 100 letters, digits, dots, dashes and underscores")
    return text


def _builder(text: str) -> str:
    if not re.fullmatch(r".+:\w+", text):
        raise ValueError("write it as file and function, such as pipeline.py:build")
    return text


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _or_empty(value: Any) -> Any:
    return {} if value is None else value


Text = Annotated[str, BeforeValidator(_text)]
Names = Annotated[list[Text], BeforeValidator(_listed)]
Addresses = Annotated[list[Annotated[str, AfterValidator(mail_address)]], BeforeValidator(_listed)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class Schedules(Section):
    """Cron lines in `tz`. None leaves a job to be started by hand."""

    train: str | None = "@weekly"
    predict: str | None = "@hourly"
    reconcile: str | None = "@daily"
    tz: str = "UTC"


class Production(Section):
    embargo: Text | None = None
    outputs: Names | None = None
    tolerance: float = Field(default=1e-9, ge=0, lt=1)
    max_explained_share: float | None = Field(default=None, ge=0, le=1)
    recipients: Addresses = []
    train_on: Text | None = None
    train_as_known: bool = False
    holdout: Text | None = None
    schedules: Annotated[Schedules, BeforeValidator(_or_empty)] = Schedules()


class Spec(Section):
    format: int = FORMAT
    name: Annotated[Text, AfterValidator(_name)]
    builder: Annotated[str, AfterValidator(_builder)]
    description: str = ""
    dag: Annotated[dict[Any, Any], BeforeValidator(_or_empty)] = {}
    backtest: Annotated[dict[str, Any], BeforeValidator(_or_empty)] = {}
    production: Annotated[Production, BeforeValidator(_or_empty)] = Production()


def system_file(path: str | Path) -> Path:
    """The YAML file, given it or its folder."""
    found = Path(path).expanduser().absolute()
    return found / "system.yaml" if found.is_dir() else found


def read_content(path: Path) -> dict[str, Any]:
    content = read_yaml(path)
    if not isinstance(content, dict):
        raise DataFlowError(f"{path} must hold keys, at least `name:` and `builder:`.")
    return content


def validate(content: dict[str, Any], origin: str) -> Spec:
    stated = content.get("format")
    if isinstance(stated, int) and stated > FORMAT:
        raise DataFlowError(
            f"{origin} has format {stated}, and this DataFlow reads up to {FORMAT}. "
            "Upgrade DataFlow."
        )
    try:
        return Spec.model_validate(content)
    except ValidationError as error:
        # A misspelt key is also a missing one, and its own message is the more useful.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise DataFlowError(f"In {origin}: {_in_words(faults[0])}") from None


def _in_words(fault: Any) -> str:
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] == "missing":
        return f"the key {key!r} is missing. Add it."
    if fault["type"] == "extra_forbidden":
        section: Any = Spec
        for name in fault["loc"][:-1]:
            section = section.model_fields[name].annotation
        offered = choices(fault["loc"][-1], section.model_fields)
        return f"there is no key {key!r}. Beside it there can be: {offered}"
    problem = fault["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    return f"{key} is {fault['input']!r}: {problem.partition(' or instance of')[0]}."
