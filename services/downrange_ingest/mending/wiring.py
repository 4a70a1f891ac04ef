"""The jobs and their commands, put together."""

from downrange.commands import mending as commands
from downrange_ingest.mending.following import Followers
from downrange_ingest.mending.jobs import Jobs
from downrange_ingest.mending.reprocessing import Reprocessor
from downrange_ingest.mending.retention import Retention
from downrange_ingest.settings import RetentionSettings
from downrange_ingest.storage.writer import SampleWriter
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_telemetry.archive.intervals import Archive
from downrange_telemetry.archive.settings import ArchiveSettings
from downrange_telemetry.cold import archive_of


def open_jobs(service: Service, writer: SampleWriter) -> Jobs:
    workshop, section = writer.workshop, service.settings.section
    requester = Requester(service.bus)
    service.closing.push_async_callback(requester.close)
    archive = Archive(workshop.database, archive_of(workshop.database), section(ArchiveSettings))
    followers = Followers(requester, archive.database)
    jobs = Jobs(
        Reprocessor(workshop, writer.definitions, writer.editor, writer.settler),
        Retention(workshop, writer.editor, archive, section(RetentionSettings), followers.rebuild),
        followers,
        service.emit,
        service.disk.require_room,
    )
    service.handle(commands.REPROCESS, jobs.reprocess)
    service.handle(commands.DELETE_SAMPLES, jobs.edit)
    service.handle(commands.RENAME_CHANNEL, jobs.edit)
    service.handle(commands.DELETE_VEHICLE, jobs.edit)
    service.handle(commands.APPLY_RETENTION, jobs.apply_retention)
    service.handle(commands.RETENTION, jobs.usage)
    service.handle(commands.LIST_JOBS, jobs.latest)
    service.handle(commands.JOB, jobs.one)
    service.handle(commands.CANCEL_JOB, jobs.cancel)
    service.handle(commands.LIST_DEFINITIONS, writer.definitions.versions)
    service.handle(commands.DEFINITION, writer.definitions.version)
    service.handle(commands.USE_DEFINITION, writer.definitions.go_back)
    service.measure(
        "jobs_running", "Reprocesses, deletes, renames and runs of retention.", jobs.count_running
    )
    return jobs
