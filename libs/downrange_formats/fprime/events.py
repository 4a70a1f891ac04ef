"""An event's text, which is not sent: its arguments are filled into the dictionary's format."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

_FIELD = re.compile(r"\{\{|\}\}|\{([^{}]*)\}")
# Only these reach `format`, so that a dictionary cannot ask for a text of any length.
_SPECIFIER = re.compile(r"[0-9]{0,2}(\.[0-9]{1,2})?[cdxoefgXEFG]")


def event_text(template: str, arguments: Sequence[Any]) -> str:
    left = iter(arguments)

    def filled(field: re.Match[str]) -> str:
        if field[1] is None:
            return field[0][0]
        return field[0] if (value := next(left, None)) is None else _written(value, field[1])

    return _FIELD.sub(filled, template)


def _written(value: Any, specifier: str) -> str:
    if isinstance(value, list):
        return f"[{', '.join(_written(each, specifier) for each in value)}]"
    if isinstance(value, dict):
        members = (f"{name}: {_written(each, specifier)}" for name, each in value.items())
        return f"{{{', '.join(members)}}}"
    if _SPECIFIER.fullmatch(specifier):
        with suppress(ValueError, OverflowError):
            # `{c}` can give half a surrogate pair, which no database takes.
            return format(value, specifier).encode(errors="backslashreplace").decode()
    return str(value)
