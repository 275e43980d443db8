"""Keep passwords and tokens out of messages and stored records."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable

_PASSWORD_IN_URL = re.compile(r"(?<=://)([^\s:/@]*:)(?!\*\*\*@)[^\s]+(?=@[^\s@]*(?:\s|$))")
_SECRET_IN_QUERY = re.compile(r"(?i)(\b(?:password|pwd|secret|token)=)(?!\*\*\*)[^\s&;'\"]+")
_SECRET_NAME = re.compile(
    r"(?i)(?:^|[._-])(?:password|passwd|secret|token|api_?key|secret_\w*key)$"
)
# Replacing shorter secrets would blot out ordinary words.
_MIN_SECRET_LENGTH = 6


def redact(text: str, secrets: Iterable[str] = ()) -> str:
    """Replace each secret in a text with `***`.

    Secrets are the given ones, the values of environment variables with names such as
    `DB_PASSWORD`, the password in a URL, and what follows `password=`, `token=` and the like.

    >>> redact("cannot reach postgresql://etl:s3@cret@db/prod today")
    'cannot reach postgresql://etl:***@db/prod today'
    """
    from_environment = [value for name, value in os.environ.items() if is_secret_name(name)]
    for secret in (*secrets, *from_environment):
        if len(secret) >= _MIN_SECRET_LENGTH:
            text = text.replace(secret, "***")
    return _SECRET_IN_QUERY.sub(r"\1***", _PASSWORD_IN_URL.sub(r"\1***", text))


def is_secret_name(name: str) -> bool:
    """Return whether a variable's or key's name ends in a word such as `password` or `token`."""
    return bool(_SECRET_NAME.search(name))


def has_url_password(text: str) -> bool:
    """Return whether a text has a URL with a password in it. A template with `{` does not count."""
    words = re.split(r"""['"\s]""", text)
    return any(_PASSWORD_IN_URL.search(word) for word in words if "{" not in word)
