"""The backfiller's commands: rebuilding the parameter archive, and replays."""

from typing import NotRequired

from typing_extensions import TypedDict

from downrange import archive_messages as m
from downrange_runtime.commands import Command, Done


class Purged(TypedDict):
    intervals: int
    bytes: int
    kept: NotRequired[int]
    """Intervals whose rows have been retired, so that the archive is their only copy."""


class Automatic(TypedDict):
    automatic: bool


REBUILD = Command(
    "backfiller.rebuild",
    m.Rebuild,
    m.Job,
    "operate",
    "Start a job that rebuilds a range of the archive.",
    route="POST /vehicles/{vehicle}/archive/rebuild",
    status=202,
)
CANCEL_JOB = Command(
    "backfiller.cancel_job",
    m.CancelJob,
    m.Job,
    "operate",
    "Cancel a rebuild.",
    route="DELETE /archive/jobs/{job}",
)
PURGE = Command(
    "backfiller.purge",
    m.Purge,
    Purged,
    "operate",
    "Delete a vehicle's archive. Its samples stay, so it can be rebuilt.",
    route="DELETE /vehicles/{vehicle}/archive",
)
SET_AUTOMATIC = Command(
    "backfiller.set_automatic",
    m.SetAutomatic,
    Automatic,
    "operate",
    "Switch automatic backfilling, for all vehicles.",
    route="PUT /archive/automatic",
)
START_REPLAY = Command(
    "backfiller.start_replay",
    m.StartReplay,
    m.Replay,
    "operate",
    "Publish stored samples again, on the stream `replay`.",
    route="POST /vehicles/{vehicle}/replays",
    status=202,
)
STEER_REPLAY = Command(
    "backfiller.steer_replay",
    m.SteerReplay,
    m.Replay,
    "operate",
    "Pause, resume or stop a replay.",
    route="POST /replays/{replay}/{action}",
)
REPORT_CORRUPT = Command(
    "backfiller.report_corrupt", m.ArchiveCorrupt, Done, None, "Rebuild a damaged interval."
)
