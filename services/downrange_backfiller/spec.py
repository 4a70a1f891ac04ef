"""What the rest of Downrange needs to know about the backfiller service."""

from downrange import archive_messages as archive
from downrange.commands import backfiller as commands
from downrange_runtime.commands import commands_in
from downrange_runtime.specs import EventType, ServiceSpec
from downrange_telemetry.archive.settings import ArchiveSettings

SPEC = ServiceSpec(
    commands=commands_in(commands),
    databases={"archive": "downrange_telemetry.archive.manifest"},
    settings={"archive": ArchiveSettings},
    events={
        "archive.rebuilt": EventType(archive.ArchiveRebuilt, "An interval was built or added to."),
        "archive.job_finished": EventType(archive.Job, "A rebuild ended."),
        "archive.corrupt": EventType(archive.ArchiveCorrupt, "A reader found a damaged segment."),
        "replay.started": EventType(archive.Replay, "A replay began."),
        "replay.finished": EventType(archive.Replay, "A replay ended."),
    },
)
