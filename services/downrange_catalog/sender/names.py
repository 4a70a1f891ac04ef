"""Which file of a vehicle's directories a command means."""

import os
from collections.abc import Sequence

from downrange_catalog.sender.order import Catalog, Product, Rejection, as_text
from downrange_formats.errors import quote
from downrange_runtime.errors import RefusedError

Place = tuple[str, str]
"""A directory and a name."""


def places_of(file: str, directories: Sequence[str], vehicle: int) -> list[Place]:
    folder, name = os.path.split(file)
    paths = [each for each in directories if not folder or each == os.path.realpath(folder)]
    if not paths or name in ("", ".", ".."):
        raise RefusedError(
            f"{quote(file, 300)} is not a file in one of vehicle {vehicle}'s directories: "
            f"{', '.join(map(as_text, directories))}",
            code="invalid",
        )
    return [(each, name) for each in paths]


def only(places: list[Place], file: str, where: str) -> Place:
    if not places:
        raise RefusedError(f"There is no {quote(file, 300)} in {where}.", code="not_found")
    if len(places) > 1:
        raise RefusedError(
            f"{quote(file, 300)} is in several directories. Give one of these paths: "
            f"{', '.join(as_text(f'{folder}/{name}') for folder, name in places)}",
            code="ambiguous",
        )
    return places[0]


def known_at(catalog: Catalog, places: list[Place]) -> dict[Place, Product | Rejection]:
    if any("\ufffd" in shown for _, shown in places):
        # A name that is not text can only be given as it is shown.
        places = [
            (folder, name)
            for folder, shown in places
            for name in (*catalog.products[folder], *catalog.rejected[folder])
            if as_text(name) == shown
        ]
    return {
        (folder, name): found
        for folder, name in places
        if (found := catalog.products[folder].get(name) or catalog.rejected[folder].get(name))
    }
