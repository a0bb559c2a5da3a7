"""Keep credentials out of all that is written or printed."""

import os
import re
from typing import Any

_SECRET_NAME = re.compile(r"SECRET|TOKEN|PASSW|CREDENTIAL|ACCESS_KEY|ACCOUNT_KEY|API_?KEY|SIGNATURE", re.IGNORECASE)
_SHORTEST_SECRET = 8
# A password may hold a slash; a colon before digits and a slash is a port.
_USER = re.compile(r"://(?:[^/\s]*|[^/\s:]*:(?!\d+/)\S*)@")
_QUERY = re.compile(r"\?[\w.%-]+=[^\s'\")]*?(?=[:,.]?(?:[\s'\")]|$))")


def redact(text: str) -> str:
    """Without URLs' user names, passwords and queries, and without the values of secret environment variables.

    >>> redact("https://ann:pa/ss@example.org/cases.csv?signature=abc&expires=1: no such file")
    'https://example.org/cases.csv: no such file'
    """
    text = _QUERY.sub("", _USER.sub("://", text))
    for name, value in os.environ.items():
        if len(value) >= _SHORTEST_SECRET and _SECRET_NAME.search(name):
            text = text.replace(value, "***")
    return text


def redact_all(content: Any) -> Any:
    """Content for a JSON file. A single word names a table or a column, and must stay as it is."""
    if isinstance(content, dict):
        return {redact_all(key): redact_all(value) for key, value in content.items()}
    if isinstance(content, list):
        return [redact_all(value) for value in content]
    return redact(content) if isinstance(content, str) and re.search(r"[/?\s]", content) else content
