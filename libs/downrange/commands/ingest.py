"""Ingest's commands. Telemetry itself has an exchange of its own."""

from typing_extensions import TypedDict

from downrange import messages as m
from downrange_runtime.commands import Command, Done


class Registered(TypedDict):
    containers: list[str]
    channels: list[str]


class XtceVersion(TypedDict):
    version: str


class NamedVehicle(TypedDict):
    id: int
    name: str


class SettledSamples(TypedDict):
    settled: int


REGISTER_XTCE = Command(
    "ingest.register_xtce",
    m.RegisterXtce,
    Registered,
    "operate",
    "Decode the vehicle's packets with this XTCE from now on.",
    route="PUT /vehicles/{vehicle}/xtce",
    timeout_s=120,
    needs_room=True,
)
KEEP_XTCE = Command(
    "ingest.keep_xtce",
    m.RegisterXtce,
    XtceVersion,
    "publish",
    "Add an XTCE to the vehicle's versions, without registering it.",
    route="POST /vehicles/{vehicle}/xtce/versions",
    timeout_s=120,
    needs_room=True,
)
NAME_VEHICLE = Command(
    "ingest.name_vehicle",
    m.NameVehicle,
    NamedVehicle,
    "operate",
    "Give a vehicle a name.",
    route="PUT /vehicles/{vehicle}",
)
TRIM_JOURNAL = Command(
    "ingest.trim_journal",
    m.TrimJournal,
    Done,
    None,
    "Forget the commits that the alarms service has dealt with.",
)
SETTLE = Command(
    "ingest.settle",
    m.Settle,
    SettledSamples,
    "publish",
    "Put the vehicle's live samples into the collections `real_N` and `syn_N` now.",
    route="POST /vehicles/{vehicle}/settle",
    # A full head of many thousand channels takes most of a minute.
    timeout_s=300,
    needs_room=True,
)
