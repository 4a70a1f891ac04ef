"""Ingest's commands that mend mistakes and free disk, and those by which other services follow."""

import sys
from typing import Any

from downrange import mending_messages as m
from downrange.commands.ingest import Registered
from downrange_runtime.commands import Command, Done, commands_in

# A dry run counts every sample, and a delete first finishes the one before it.
_LONG_S = 300

REPROCESS = Command(
    "ingest.reprocess",
    m.Reprocess,
    m.Mending,
    "operate",
    "Start a job that decodes the kept packets of a range again, with the current definition.",
    route="POST /vehicles/{vehicle}/reprocess",
    status=202,
    needs_room=True,
)
DELETE_SAMPLES = Command(
    "ingest.delete_samples",
    m.DeleteSamples,
    m.Mending,
    "admin",
    "Start a job that deletes channels, or a range of some channels or of all.",
    route="POST /vehicles/{vehicle}/deletions",
    status=202,
    timeout_s=_LONG_S,
    checks_health=True,
)
RENAME_CHANNEL = Command(
    "ingest.rename_channel",
    m.RenameChannel,
    m.Mending,
    "admin",
    "Start a job that gives a channel's samples another name.",
    route="POST /vehicles/{vehicle}/renames",
    status=202,
    timeout_s=_LONG_S,
    checks_health=True,
    needs_room=True,
)
DELETE_VEHICLE = Command(
    "ingest.delete_vehicle",
    m.Start,
    m.Mending,
    "admin",
    "Start a job that deletes a vehicle from every service.",
    route="DELETE /vehicles/{vehicle}",
    status=202,
    timeout_s=_LONG_S,
    checks_health=True,
)
APPLY_RETENTION = Command(
    "ingest.apply_retention",
    m.ApplyRetention,
    m.Mendings,
    "admin",
    "Start a job for each vehicle, which applies the retention settings now.",
    route="POST /retention/apply",
    status=202,
)
RETENTION = Command(
    "ingest.retention",
    m.ApplyRetention,
    m.Usages,
    "read",
    "Each vehicle's bytes by stage, and what applying the retention settings would free.",
    route="GET /retention",
    timeout_s=_LONG_S,
)
LIST_JOBS = Command(
    "ingest.list_jobs",
    m.OfVehicle,
    m.Mendings,
    "read",
    "The vehicle's latest reprocesses, deletes, renames and runs of retention, and who asked.",
    route="GET /vehicles/{vehicle}/jobs",
)
JOB = Command(
    "ingest.job", m.OfJob, m.Mending, "read", "One job.", route="GET /vehicles/{vehicle}/jobs/{job}"
)
CANCEL_JOB = Command(
    "ingest.cancel_job",
    m.OfJob,
    m.Mending,
    "operate",
    "Stop a reprocess or a run of retention. What it has done stays.",
    route="DELETE /vehicles/{vehicle}/jobs/{job}",
)
LIST_DEFINITIONS = Command(
    "ingest.list_definitions",
    m.OfVehicle,
    m.Definitions,
    "read",
    "The XTCEs and dictionaries that the vehicle has had.",
    route="GET /vehicles/{vehicle}/xtce/versions",
)
DEFINITION = Command(
    "ingest.definition",
    m.OfDefinition,
    m.DefinitionFile,
    "read",
    "One of the vehicle's definitions.",
    route="GET /vehicles/{vehicle}/xtce/versions/{version}",
)
USE_DEFINITION = Command(
    "ingest.use_definition",
    m.OfDefinition,
    Registered,
    "operate",
    "Decode the vehicle's packets with one of its earlier definitions from now on.",
    route="POST /vehicles/{vehicle}/xtce/versions/{version}/register",
    timeout_s=120,
)

_FORGET = "Forget a vehicle that was deleted."
AMEND_ALARMS = Command(
    "alarms.amend",
    m.AmendAlarms,
    Done,
    None,
    "Follow a delete, a rename or a reprocess.",
    timeout_s=_LONG_S,
    checks_health=True,
)
ALARMS_FORGET = Command("alarms.forget_vehicle", m.OfVehicle, Done, None, _FORGET)
CATALOG_FORGET = Command("catalog.forget_vehicle", m.OfVehicle, Done, None, _FORGET)
PLANNER_FORGET = Command("planner.forget_vehicle", m.OfVehicle, Done, None, _FORGET)


def commands_of(service: str) -> tuple[Command[Any, Any], ...]:
    return tuple(each for each in commands_in(sys.modules[__name__]) if each.service == service)
