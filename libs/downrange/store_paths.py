"""Paths in the ground store. Names are kept as given: case and Unicode form both count."""

import re
from typing import TypeAlias

from downrange_formats.errors import FormatError, quote

MAX_DEPTH = 64
MAX_NAME_BYTES = 255
MAX_PATH_BYTES = 4096

Parts: TypeAlias = tuple[str, ...]

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_SURROGATE = re.compile(r"[\ud800-\udfff]")


def split(path: str) -> Parts:
    """The names in a path, whose first slash may be left out. The root, `/`, has none."""
    if path == "/":
        return ()
    parts = tuple(path.removeprefix("/").split("/", MAX_DEPTH))
    if fault := _fault(path, parts):
        raise FormatError(f"the path {quote(path)} {fault}")
    return parts


def _fault(path: str, parts: Parts) -> str | None:
    if _SURROGATE.search(path):
        return "is not valid UTF-8"
    if len(join(parts).encode()) > MAX_PATH_BYTES:
        return f"is longer than {MAX_PATH_BYTES:,} bytes"
    if len(parts) > MAX_DEPTH:
        return f"is more than {MAX_DEPTH} levels deep"
    if found := _CONTROL.search(path):
        return f"has the control character U+{ord(found[0]):04X}"
    for name in parts:
        if not name:
            return "has an empty part"
        if name in (".", ".."):
            return f"has the part {name!r}: name each container from the root down"
        if len(name.encode()) > MAX_NAME_BYTES:
            return f"has a name of more than {MAX_NAME_BYTES} bytes"
    return None


def join(parts: Parts) -> str:
    return "/" + "/".join(parts)


def clean(path: str) -> str:
    return join(split(path))


def child(path: str, name: str) -> str:
    return f"{path.rstrip('/')}/{name}"


def is_within(path: str, container: str) -> bool:
    """Whether a clean path is the container or lies below it."""
    return path == container or path.startswith(child(container, ""))


def vehicle_of(path: str) -> int | None:
    found = re.match(r"/vehicles/([0-9]{1,10})(/|$)", path)
    return int(found[1]) if found else None
