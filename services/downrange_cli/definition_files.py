"""The files and folders that a user names as a vehicle's definition."""

import os
from collections.abc import Sequence
from pathlib import Path

from downrange_formats.definitions import is_dictionary, plain
from downrange_formats.errors import FormatError
from downrange_formats.limits import MAX_XTCE_BYTES
from downrange_formats.xtce.bundle import SUFFIXES, bundle
from downrange_runtime.errors import RefusedError


def read_definition(paths: Sequence[Path]) -> bytes:
    """One file as it is, and several as one bundle."""
    files: dict[str, bytes] = {}
    # One byte past the limit is enough for it to be refused.
    room = MAX_XTCE_BYTES + 1
    for path in paths:
        for each in _inside(path) if path.is_dir() else [path]:
            with each.open("rb") as file:
                content = file.read(room)
            if each is path or b"SpaceSystem" in content.replace(b"\0", b"") or not room:
                files[os.path.abspath(each)] = content  # noqa: PTH100 (a link keeps its own name)
                room -= len(content)
    if not files:
        raise RefusedError(f"{paths[0]} has no XTCE file, whose name ends in .xml or .xtce.")
    if len(files) == 1:
        return files.popitem()[1]
    common = os.path.commonpath(list(files))
    try:
        named = {Path(name).relative_to(common).as_posix(): plain(files[name]) for name in files}
        for name in (name for name, content in named.items() if is_dictionary(content)):
            raise FormatError(f"{name} is an F Prime dictionary, which must be given alone")
        return bundle(named)
    except FormatError as error:
        raise RefusedError(f"{error}.") from None


def _inside(folder: Path) -> list[Path]:
    found = (each for each in folder.rglob("*") if each.suffix.lower() in SUFFIXES)
    return sorted(
        each
        for each in found
        if each.is_file() and not any(p.startswith(".") for p in each.relative_to(folder).parts)
    )
