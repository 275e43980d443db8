"""Define the keys that `system.yaml` may hold, and validate a config against them.

Each model below is one section of the file, and its field names are the keys. `Spec` is the top
level. docs/config.md explains every key.
"""

from __future__ import annotations

import re
import zoneinfo
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from dataflow_core.definition.yaml_text import read_yaml
from dataflow_core.errors import DataFlowError, choices, require_known_format

# The newest value of the key `format` that this release reads.
FORMAT = 1

_MAIL_ADDRESS = re.compile(r"[^\s@<>,;:\"()\[\]\\]+@[^\s@<>,;:\"()\[\]\\]+")


def check_mail_address(text: str) -> str:
    """Return `text` if it is one bare mail address, and raise `ValueError` otherwise."""
    if not _MAIL_ADDRESS.fullmatch(text):
        raise ValueError(f"{text!r} is not a plain mail address such as team@example.com")
    return text


def _check_name(text: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,99}", text) or ".." in text:
        raise ValueError("use up to 100 letters, digits, dots, dashes and underscores")
    return text


def _check_builder(text: str) -> str:
    if not re.fullmatch(r".+:\w+", text):
        raise ValueError("write it as file and function, such as pipeline.py:build")
    return text


def _check_cron(line: str) -> str:
    from croniter import croniter

    # Airflow reads lines with croniter too, and also accepts @quarterly.
    if line != "@quarterly" and not croniter.is_valid(line):
        raise ValueError("that is no cron line. Write one like '30 6 * * *' or '@hourly'")
    return line


def _check_zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError("that is no known zone. Write one like Europe/Berlin") from None
    return name


def _text_to_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _int_to_text(value: Any) -> Any:
    """Accept a whole number as text, since YAML reads `start: 2024` as a number."""
    return str(value) if type(value) is int else value


def _none_to_empty(value: Any) -> Any:
    """Accept a section with nothing under it, which YAML reads as null."""
    return {} if value is None else value


Text = Annotated[str, BeforeValidator(_int_to_text)]
Cron = Annotated[str, AfterValidator(_check_cron)]
Names = Annotated[list[Text], BeforeValidator(_text_to_list)]
Addresses = Annotated[
    list[Annotated[str, AfterValidator(check_mail_address)]], BeforeValidator(_text_to_list)
]
# A length in a backtest's design: a number of bars, a share of them, or a duration.
Size = int | float | str

Model = TypeVar("Model", bound=BaseModel)


class Section(BaseModel):
    """The base of every section: immutable, strictly typed, and refusing unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class Forecast(Section):
    """The section `backtest.forecast`, which says what an output forecasts, if no model does.

    Attributes:
        output: The node that holds the forecast.
        truth: The node whose values it forecasts.
        horizon: How many bars ahead it forecasts them. Needless for a field that has its own, from
            its model or by a name such as `y+3`.
    """

    output: str
    truth: str
    horizon: int | None = Field(default=None, ge=0)


class Signal(Section):
    """The section `backtest.signal`, which scores an output as a trading signal.

    Attributes:
        output: The node that holds the signal.
        truth: The node with each bar's returns.
        cost: The cost of trading, as a share of what is traded.
        lag: The number of bars until a position earns.
    """

    output: str
    truth: str
    cost: float = Field(default=0.0, ge=0)
    lag: int = Field(default=1, ge=1)


class Backtest(Section):
    """The section `backtest`: the options that backtests and sweeps use unless given others.

    Attributes:
        as_of: Use only the data that was known at this moment.
        design: How bars are split into folds. `test` to `gap` are the design's arguments.
        universe: The entities to read.
        check: Whether to run `check` on the system's own nodes.
        metric: What a sweep ranks by.
        search: A sweep's grid of values by dotted key, or a list of overrides.
    """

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
    check: bool = True
    metric: str | None = None
    search: dict[str, Any] | list[dict[str, Any]] | None = None


class Schedules(Section):
    """The section `production.schedules`: a cron line for each job, in the zone `tz`.

    None leaves a job to be started by hand.
    """

    train: Cron | None = "@weekly"
    predict: Cron | None = "@hourly"
    reconcile: Cron | None = "@daily"
    tz: Annotated[str, AfterValidator(_check_zone)] = "UTC"


class Production(Section):
    """The section `production`: how the system is fitted, published and reconciled.

    Attributes:
        embargo: How long after its completion a bar is decided.
        outputs: The nodes to publish. By default those that feed no other.
        tolerance: The share of a column's typical magnitude that counts as rounding.
        max_explained_share: Fail a day on which a larger share of cells differs, even if explained.
        recipients: Who gets the report.
        train_on: Fit on only this much history, such as `365D`.
        train_as_known: Fit on each bar's features as they were at its decision time.
        holdout: Keep this last stretch out of a fit. The fit must beat the champion on it.
        pickle_state: Store fitted state with pickle, where skops cannot hold it.
    """

    embargo: Text | None = None
    outputs: Names | None = None
    tolerance: float = Field(default=1e-9, ge=0, lt=1)
    max_explained_share: float | None = Field(default=None, ge=0, le=1)
    recipients: Addresses = []
    train_on: Text | None = None
    train_as_known: bool = False
    holdout: Text | None = None
    pickle_state: bool = False
    schedules: Annotated[Schedules, BeforeValidator(_none_to_empty)] = Schedules()


class Spec(Section):
    """A whole `system.yaml`, validated.

    Attributes:
        builder: The function that returns the graph, such as `pipeline.py:build`.
        dag: The builder's argument. Its keys are whatever the builder reads.
    """

    format: int = FORMAT
    name: Annotated[Text, AfterValidator(_check_name)]
    builder: Annotated[str, AfterValidator(_check_builder)]
    description: str = ""
    dag: Annotated[dict[Any, Any], BeforeValidator(_none_to_empty)] = {}
    backtest: Annotated[Backtest, BeforeValidator(_none_to_empty)] = Backtest()
    production: Annotated[Production, BeforeValidator(_none_to_empty)] = Production()


def system_file(path: str | Path) -> Path:
    """Return the absolute path of a system's YAML file, given that file or its folder."""
    absolute = Path(path).expanduser().absolute()
    return absolute / "system.yaml" if absolute.is_dir() else absolute


def read_content(path: Path) -> dict[str, Any]:
    """Read a config file as a plain mapping, without validating its keys."""
    content = read_yaml(path)
    if not isinstance(content, dict):
        raise DataFlowError(f"{path} must hold keys, at least `name:` and `builder:`.")
    return content


def validate(content: dict[str, Any], origin: str) -> Spec:
    """Check a whole config, and return it as a `Spec`. `origin` names the config in errors."""
    # A newer format would otherwise fail on some new key, without the advice to upgrade.
    if isinstance(version := content.get("format"), int):
        require_known_format(origin, "config", version, FORMAT)
    return validate_section(Spec, content, origin)


def validate_section(model: type[Model], content: dict[str, Any], origin: str) -> Model:
    """Return `content` as the section `model`, or raise a `DataFlowError` about one fault."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        # A misspelt key is also a missing one, and its own message is the more useful.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise DataFlowError(f"In {origin}: {_describe_fault(model, faults[0])}") from None


def _describe_fault(section: Any, fault: Any) -> str:
    """Turn one of pydantic's errors about the model `section` into a sentence naming the key."""
    # The location of a fault in a union also names the type that was tried, which is no key.
    union_members = ("int", "float", "str", "dict[str,any]", "list[dict[str,any]]")
    key = ".".join(str(part) for part in fault["loc"] if part not in union_members)
    if fault["type"] == "missing":
        return f"the key {key!r} is missing. Add it."
    if fault["type"] == "extra_forbidden":
        for name in fault["loc"][:-1]:
            section = section.model_fields[name].annotation
            # An optional section is annotated `X | None`.
            section = next(iter(get_args(section)), section)
        offered = choices(fault["loc"][-1], section.model_fields)
        return f"there is no key {key!r}. Beside it there can be: {offered}"
    problem = fault["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    return f"{key} is {fault['input']!r}: {problem.partition(' or instance of')[0]}."
