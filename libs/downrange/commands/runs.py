"""Ingest's commands for runs. The gateway lists them, and works out their figures."""

from downrange import run_messages as m
from downrange_runtime.commands import Command

ADD = Command(
    "ingest.add_run",
    m.AddRun,
    m.Run,
    "publish",
    "Give a span of the vehicle's time a name, a zero and notes.",
    route="POST /vehicles/{vehicle}/runs",
    needs_room=True,
)
GET = Command(
    "ingest.run", m.OfRun, m.Run, "read", "One run.", route="GET /vehicles/{vehicle}/runs/{name}"
)
CHANGE = Command(
    "ingest.change_run",
    m.ChangeRun,
    m.Run,
    "operate",
    "Change a run's name, span, zero or notes. No sample moves.",
    route="PATCH /vehicles/{vehicle}/runs/{name}",
)
DELETE = Command(
    "ingest.delete_run",
    m.EditRun,
    m.Run,
    "operate",
    "Forget a run. Its samples stay.",
    route="DELETE /vehicles/{vehicle}/runs/{name}",
)
