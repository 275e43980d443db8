"""What `system.yaml` may hold."""

from __future__ import annotations

import re
import zoneinfo
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from dataflow_core.definition.yaml_text import read_yaml
from dataflow_core.errors import DataFlowError, choices, require_known_format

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


def _cron(line: str) -> str:
    from croniter import croniter

    # Airflow reads lines with croniter too, and adds this one.
    if line != "@quarterly" and not croniter.is_valid(line):
        raise ValueError("that is no cron line. Write one like '30 6 * * *' or '@hourly'")
    return line


def _zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError("that is no known zone. Write one like Europe/Berlin") from None
    return name


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _or_empty(value: Any) -> Any:
    return {} if value is None else value


Text = Annotated[str, BeforeValidator(_text)]
Cron = Annotated[str, AfterValidator(_cron)]
Names = Annotated[list[Text], BeforeValidator(_listed)]
Addresses = Annotated[list[Annotated[str, AfterValidator(mail_address)]], BeforeValidator(_listed)]


Model = TypeVar("Model", bound=BaseModel)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


Size = int | float | str


class Forecast(Section):
    """For an output that no model node made: it forecasts the node `truth`."""

    output: str
    truth: str
    horizon: int = Field(ge=0)


class Signal(Section):
    """`truth` is the node with each bar's returns. `cost` is a share of what is traded."""

    output: str
    truth: str
    cost: float = Field(default=0.0, ge=0)
    lag: int = Field(default=1, ge=1)


class Backtest(Section):
    start: Text | None = None
    end: Text | None = None
    as_of: Text | None = None
    design: str = "train_test"
    test: Size | None = None
    validation: Size | None = None
    folds: int | dict[str, Any] | None = None
    train: Size | None = None
    every: int | str | None = None
    gap: Size | None = None
    mode: Literal["batch", "simulate", "streaming"] | None = None
    embargo: Text | None = None
    universe: Names | None = None
    tile: int | str | dict[str, Any] | None = None
    forecast: Forecast | None = None
    signal: Signal | None = None
    metric: str | None = None
    search: dict[str, Any] | list[dict[str, Any]] | None = None


class Schedules(Section):
    """Cron lines in `tz`. None leaves a job to be started by hand."""

    train: Cron | None = "@weekly"
    predict: Cron | None = "@hourly"
    reconcile: Cron | None = "@daily"
    tz: Annotated[str, AfterValidator(_zone)] = "UTC"


class Production(Section):
    embargo: Text | None = None
    outputs: Names | None = None
    tolerance: float = Field(default=1e-9, ge=0, lt=1)
    max_explained_share: float | None = Field(default=None, ge=0, le=1)
    recipients: Addresses = []
    train_on: Text | None = None
    train_as_known: bool = False
    holdout: Text | None = None
    pickle_state: bool = False
    schedules: Annotated[Schedules, BeforeValidator(_or_empty)] = Schedules()


class Spec(Section):
    format: int = FORMAT
    name: Annotated[Text, AfterValidator(_name)]
    builder: Annotated[str, AfterValidator(_builder)]
    description: str = ""
    dag: Annotated[dict[Any, Any], BeforeValidator(_or_empty)] = {}
    backtest: Annotated[Backtest, BeforeValidator(_or_empty)] = Backtest()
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
    if isinstance(stated := content.get("format"), int):
        require_known_format(origin, "config", stated, FORMAT)
    return validated(Spec, content, origin)


def validated(model: type[Model], content: dict[str, Any], origin: str) -> Model:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        # A misspelt key is also a missing one, and its own message is the more useful.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise DataFlowError(f"In {origin}: {_in_words(model, faults[0])}") from None


def _in_words(section: Any, fault: Any) -> str:
    # A union's fault also names the member that was tried.
    kinds = ("int", "float", "str", "dict[str,any]", "list[dict[str,any]]")
    key = ".".join(str(part) for part in fault["loc"] if part not in kinds)
    if fault["type"] == "missing":
        return f"the key {key!r} is missing. Add it."
    if fault["type"] == "extra_forbidden":
        for name in fault["loc"][:-1]:
            section = section.model_fields[name].annotation
            section = next(iter(get_args(section)), section)
        offered = choices(fault["loc"][-1], section.model_fields)
        return f"there is no key {key!r}. Beside it there can be: {offered}"
    problem = fault["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    return f"{key} is {fault['input']!r}: {problem.partition(' or instance of')[0]}."
