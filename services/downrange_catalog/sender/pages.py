"""A catalog's lists, a page at a time. No I/O."""

from itertools import islice
from typing import Any

from downrange.catalog_messages import PAGE, ListProducts, ListRejected, Position
from downrange_catalog.sender.inventory import Inventory
from downrange_catalog.sender.order import Rejection, as_text, rank


def products(inventory: Inventory, request: ListProducts) -> dict[str, Any]:
    catalog, text, states = inventory.catalog, request.contains.casefold(), request.states
    chosen = (
        each
        for each in catalog.select(request, rank(request.after) if request.after else None)
        if text in each.file.casefold() and (not states or catalog.state(each) in states)
    )
    page = [
        inventory.describe(each).model_dump() | ({"key": each.key} if request.keys else {})
        for each in islice(chosen, request.limit)
    ]
    last = {key: page[-1][key] for key in Position.model_fields} if page else None
    return {"products": page, "next": last if len(page) == request.limit else None}


def rejected(inventory: Inventory, request: ListRejected) -> dict[str, Any]:
    def place(each: Rejection) -> tuple[str, str]:
        return as_text(each.directory), each.file

    every = (each for names in inventory.catalog.rejected.values() for each in names.values())
    later = (each for each in every if place(each) > (request.after or ("", "")))
    page = sorted(later, key=place)[:PAGE]
    shown = [inventory.describe_rejected(each).model_dump() for each in page]
    return {"rejected": shown, "next": place(page[-1]) if len(page) == PAGE else None}
