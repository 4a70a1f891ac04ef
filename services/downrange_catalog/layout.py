"""The database's format. `docs/internals/catalog.md` describes each collection."""

from datetime import UTC, datetime, timedelta

from pymongo import IndexModel

from downrange_runtime.database import Document

DATABASE = "catalog"
FORMAT_VERSION = 2
KEPT_FOR = timedelta(days=30)

_EXPIRING = [IndexModel("expires", expireAfterSeconds=0)]
COLLECTIONS: dict[str, list[IndexModel]] = {
    "vehicles": [],
    "marks": [],
    "transmissions": _EXPIRING,
    "deliveries": [],
    "streams": [],
    "transfers": [*_EXPIRING, IndexModel("held", partialFilterExpression={"held": True})],
    "pieces": [],
    "passes": [
        IndexModel(["vehicle", "opened"]),
        IndexModel(["vehicle", "open", "opened"], partialFilterExpression={"open": True}),
        IndexModel(["vehicle", "to"]),
        IndexModel("look_at", sparse=True),
        IndexModel("command_at", sparse=True),
    ],
    "receipts": [
        IndexModel(["vehicle", "pass", "time"]),
        IndexModel(["vehicle", "written"]),
        IndexModel(["vehicle", "file"]),
    ],
    "lists": [],
    "arrivals": [IndexModel("file")],
}


def under(prefix: object) -> Document:
    """Selects the ids that start with `PREFIX/`. The character after `/` is `0`."""
    return {"_id": {"$gte": f"{prefix}/", "$lt": f"{prefix}0"}}


def expiry() -> Document:
    return {"expires": datetime.now(UTC) + KEPT_FOR}
