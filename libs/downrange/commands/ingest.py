"""Ingest's commands. Telemetry itself has an exchange of its own."""

from typing import NotRequired

from typing_extensions import TypedDict

from downrange import messages as m
from downrange import uplink_messages as uplink
from downrange.link_messages import ForgetLink
from downrange_runtime.commands import Command, Done


class Registered(TypedDict):
    containers: list[str]
    channels: list[str]
    events: NotRequired[int]
    """Of an F Prime dictionary, as is `commands`."""
    commands: NotRequired[int]
    clocks: NotRequired[dict[str, list[str]]]
    """Of an XTCE: the fields that give each kind of packet its time."""
    left_out: NotRequired[list[str]]
    """The fields and packets that need what is not supported."""
    warnings: NotRequired[list[str]]


class XtceVersion(TypedDict):
    version: str


class NamedVehicle(TypedDict):
    id: int
    name: str


class SettledSamples(TypedDict):
    settled: int


class Spared(TypedDict):
    frames: str
    """Arrow streams in base64, each with `beg` and one channel."""


REGISTER_XTCE = Command(
    "ingest.register_xtce",
    m.RegisterXtce,
    Registered,
    "operate",
    "Decode the vehicle's packets with this XTCE or F Prime dictionary from now on.",
    route="PUT /vehicles/{vehicle}/xtce",
    timeout_s=120,
    needs_room=True,
)
KEEP_XTCE = Command(
    "ingest.keep_xtce",
    m.RegisterXtce,
    XtceVersion,
    "publish",
    "Add an XTCE or a dictionary to the vehicle's versions, without registering it.",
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
SPARED_SAMPLES = Command(
    "ingest.spared_samples",
    m.SpareSamples,
    Spared,
    "operate",
    "The stored samples of these channels that packets of other APIDs gave, for a replace to keep.",
    route="POST /vehicles/{vehicle}/packets/spared",
    timeout_s=600,
    checks_health=True,
)
SEND_COMMAND = Command(
    "ingest.send_command",
    uplink.SendCommand,
    uplink.SentCommand,
    "operate",
    "Send a command to the vehicle, at most once. It is refused unless it can go out at once.",
    route="POST /vehicles/{vehicle}/commands",
    timeout_s=15,
)
COMMAND_HISTORY = Command(
    "ingest.command_history",
    uplink.ListHistory,
    uplink.History,
    "read",
    "The commands that were sent to the vehicle, by whom, and what became of each.",
    route="GET /vehicles/{vehicle}/commands",
)
LIST_COMMANDS = Command(
    "ingest.list_commands",
    uplink.ListCommands,
    uplink.KnownCommands,
    "read",
    "The commands of the vehicle's dictionary, with their parameters.",
    route="GET /vehicles/{vehicle}/commands/known",
)
FORGET_LINK = Command(
    "ingest.forget_link",
    ForgetLink,
    Done,
    "operate",
    "Take a link that no longer runs off the list of links.",
    route="DELETE /vehicles/{vehicle}/link-status/{name}",
)
