"""The `DATAFLOW_*` variables behind `Settings.from_environment`, with their types and checks.

To add a setting, add a field here and to `Settings`, and a row to docs/deploying.md.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated

from pydantic import AliasChoices, BeforeValidator, Field, ValidationError
from pydantic_settings import (
    BaseSettings,
    EnvSettingsSource,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
)
from typing_extensions import override

from dataflow_core.errors import DataFlowError


def _check_port(text: str) -> str:
    if not (text.isdecimal() and int(text) < 65536):
        raise DataFlowError(f"DATAFLOW_SMTP_PORT is {text!r}, which is no port number.")
    return text


def _split_addresses(text: str) -> list[str]:
    return text.replace(",", " ").split()


class Variables(BaseSettings):
    """The parsed environment variables. Each field `name` holds `DATAFLOW_NAME`."""

    model_config = SettingsConfigDict(
        alias_generator=lambda name: f"DATAFLOW_{name.upper()}",
        case_sensitive=True,
        enable_decoding=False,
        validate_default=False,
    )

    ledger_url: str | None = Field(default=None, repr=False)
    mlflow_uri: str | None = Field(
        default=None,
        validation_alias=AliasChoices("DATAFLOW_MLFLOW_URI", "MLFLOW_TRACKING_URI"),
        repr=False,
    )
    mlflow_ui: str | None = None
    artifacts: str | None = None
    smtp_host: str | None = None
    smtp_port: Annotated[int, BeforeValidator(_check_port)] = 0
    smtp_security: str | None = None
    smtp_user: str | None = None
    smtp_password: str | None = Field(default=None, repr=False)
    mail_from: str | None = None
    mail_to: Annotated[tuple[str, ...], BeforeValidator(_split_addresses)] = ()

    @override
    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        # The process's own environment must not fill in what the given mapping lacks.
        return (init_settings,)


def read_variables(environ: Mapping[str, str]) -> Variables:
    """Read the variables from this mapping alone. An empty one counts as not set."""
    source = EnvSettingsSource(Variables)
    source.env_vars = {name: text for name, text in environ.items() if text}
    try:
        return Variables(**source())
    except ValidationError as error:
        # Pydantic's own message quotes the value, which may be a password.
        first = error.errors()[0]
        raise DataFlowError(f"{first['loc'][0]} is not valid. {first['msg']}.") from None
