"""What the rest of Downrange needs to know about the ingest service."""

from downrange import messages as telemetry
from downrange.commands import ingest as commands
from downrange_ingest.settings import IngestSettings
from downrange_runtime.commands import commands_in
from downrange_runtime.specs import EventType, ServiceSpec

SPEC = ServiceSpec(
    commands=commands_in(commands),
    databases={"samples": "downrange_telemetry.layout"},
    settings={"ingest": IngestSettings},
    data_queues=("downrange.ingest.realtime", "downrange.ingest.dump"),
    events={
        "telemetry.stored": EventType(telemetry.TelemetryStored, "Samples were committed."),
        "telemetry.rejected": EventType(
            telemetry.TelemetryRejected, "A message became a dead letter."
        ),
    },
)
