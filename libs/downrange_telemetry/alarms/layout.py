"""The format of the alarms' database. Only the alarms service writes."""

from pymongo import IndexModel

from downrange.alarm_messages import Alarm
from downrange_formats.monitoring import LEVELS
from downrange_runtime.database import Document

DATABASE = "alarms"
FORMAT_VERSION = 1

COLLECTIONS = {
    "watches": [IndexModel("veh", unique=True)],
    "limits": [IndexModel(["veh", "kind", "name"], unique=True)],
    "alarms": [
        IndexModel(["veh", "id"], unique=True),
        IndexModel(["veh", "channel", "open"]),
        IndexModel(["veh", "beg"]),
        IndexModel(["open", "veh", "beg"]),
        IndexModel("beg"),
    ],
    "outbox": [IndexModel(["to", "at"])],
    "leases": [],
}


def as_alarm(document: Document, now_us: int) -> Alarm:
    until = document["shelved_until"]
    until = until if until and until > now_us else None
    shown = {
        "vehicle": document["veh"],
        "level": LEVELS[document["level"]],
        "acknowledged": document["acknowledged_at"] is not None,
        "shelved": until is not None,
        "shelved_until": until,
    }
    return Alarm.model_validate(document | shown)
