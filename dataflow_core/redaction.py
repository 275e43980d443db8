"""Keeping passwords out of messages and records."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable

_IN_URL = re.compile(r"(?<=://)([^\s:/@]*:)(?!\*\*\*@)[^\s]+(?=@[^\s@]*(?:\s|$))")
_IN_QUERY = re.compile(r"(?i)(\b(?:password|pwd|secret|token)=)(?!\*\*\*)[^\s&;'\"]+")
_SECRET_NAME = re.compile(
    r"(?i)(?:^|[._-])(?:password|passwd|secret|token|api_?key|secret_\w*key)$"
)
# Shorter ones would blot out ordinary words.
_SHORTEST_SECRET = 6


def redact(text: str, secrets: Iterable[str] = ()) -> str:
    """
    >>> redact("cannot reach postgresql://etl:s3@cret@db/prod today")
    'cannot reach postgresql://etl:***@db/prod today'
    """
    known = [value for name, value in os.environ.items() if is_secret_name(name)]
    for secret in (*secrets, *known):
        if len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, "***")
    return _IN_QUERY.sub(r"\1***", _IN_URL.sub(r"\1***", text))


def is_secret_name(name: str) -> bool:
    return bool(_SECRET_NAME.search(name))


def has_url_password(text: str) -> bool:
    return any(_IN_URL.search(word) for word in re.split(r"""['"\s]""", text) if "{" not in word)
