"""What the rest of Downrange needs to know about the ingest service."""

from downrange import messages as telemetry
from downrange.commands import derived, runs
from downrange.commands import ingest as commands
from downrange.commands.mending import commands_of
from downrange.link_messages import LinkStatus
from downrange.mending_messages import Mending
from downrange.run_messages import Run
from downrange.uplink_messages import SentCommand
from downrange_ingest.settings import IngestSettings, RetentionSettings
from downrange_runtime.commands import commands_in
from downrange_runtime.specs import EventType, ServiceSpec

SPEC = ServiceSpec(
    commands=(
        *commands_in(commands),
        *commands_in(runs),
        *commands_in(derived),
        *commands_of("ingest"),
    ),
    databases={"samples": "downrange_telemetry.layout"},
    settings={"ingest": IngestSettings, "retention": RetentionSettings},
    data_queues=("downrange.ingest.realtime", "downrange.ingest.dump"),
    events={
        "telemetry.stored": EventType(telemetry.TelemetryStored, "Samples were committed."),
        "telemetry.rejected": EventType(
            telemetry.TelemetryRejected, "A message became a dead letter."
        ),
        "telemetry.job_finished": EventType(
            Mending, "A reprocess, a delete, a rename or a run of retention ended."
        ),
        "run.added": EventType(Run, "A run was added."),
        "run.changed": EventType(Run, "A run got another name, span, zero or notes."),
        "run.deleted": EventType(Run, "A run was deleted. Its samples stay."),
        "link.connected": EventType(LinkStatus, "A vehicle or a radio connected to a link."),
        "link.disconnected": EventType(LinkStatus, "A link lost its connection, or went silent."),
        "command.sent": EventType(SentCommand, "A command was handed to a link."),
        "command.finished": EventType(
            SentCommand, "A command completed, failed, got no answer, or was refused by its link."
        ),
    },
)
