"""Writing the listing of a catalog into one of its directories."""

from pathlib import Path

from downrange.catalog_messages import Filter
from downrange_catalog.sender.order import Catalog
from downrange_formats.fprime.listing import CONTAINER, Entry, listing_parts
from downrange_formats.fprime.products import standard_name, write_product
from downrange_runtime.errors import RefusedError


def entries(catalog: Catalog, wanted: Filter, made: int) -> list[Entry]:
    """Leaves out listings from `made` on, so that a repeated command writes the same files."""
    return [
        Entry(each.id, each.priority, each.time, each.size, catalog.state(each), each.file)
        for each in catalog.select(wanted)
        if each.id != CONTAINER or each.time < made
    ]


def write(directory: str, listed: list[Entry], priority: int, made: int) -> list[str]:
    """The parts' times are a microsecond apart, so their names differ and sort in order."""
    names = []
    for time, data in enumerate(listing_parts(listed), made):
        names.append(standard_name(CONTAINER, time))
        path = Path(directory, names[-1])
        try:
            path.unlink(missing_ok=True)
            with path.open("xb") as file:
                file.write(write_product(data, id=CONTAINER, priority=priority, time=time))
        except OSError as error:
            raise RefusedError(f"Cannot write the listing to {path}: {error.strerror}") from None
    return names
