"""The links' statuses, as ingest keeps them."""

from downrange.link_messages import SILENT_US, LinkStatus
from downrange_runtime.database import Database, Document

GONE = {"running": False, "connected": False, "uplink": False, "peer": None}
GONE_RATES = dict.fromkeys(("bytes_per_s", "frames_per_s", "packets_per_s"), 0.0)


async def read_links(
    database: Database, now_us: int, vehicle: int | None = None
) -> list[LinkStatus]:
    """By vehicle and name."""
    query = {} if vehicle is None else {"veh": vehicle}
    with database.reporting_outages():
        found = await database["links"].find(query).sort([("veh", 1), ("name", 1)]).to_list(None)
    return [status_of(each, now_us) for each in found]


def status_of(document: Document, now_us: int) -> LinkStatus:
    """A link that was killed or cut off could not say so, and its last status no longer holds."""
    status = LinkStatus.model_validate(document["status"])
    if not status.running or now_us - document["heard"] < SILENT_US:
        return status
    since = document["heard"] if status.connected else status.since
    problem = "It has stopped reporting. It may be down, or cut off from the broker."
    return status.model_copy(update=GONE | GONE_RATES | {"since": since, "problem": problem})
