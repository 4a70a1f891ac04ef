"""Every type of event on `downrange.events`, with the model of its `data` and when it comes."""

from typing import NamedTuple

from pydantic import BaseModel

from downrange import archive_messages as archive
from downrange import catalog_messages as catalog
from downrange import messages as telemetry
from downrange import pass_messages as passes
from downrange import plan_messages as plans
from downrange import store_messages as store


class EventType(NamedTuple):
    data: type[BaseModel]
    meaning: str
    is_ours: bool = True
    """Otherwise it is an outside program that publishes it, and Downrange that reads it."""


class ArtifactStored(store.StoredFile):
    vehicle: int | None = None


class ArtifactDeleted(BaseModel):
    path: str | None
    uri: str
    size: int
    vehicle: int | None = None


class ArtifactsRecorded(BaseModel):
    count: int


_E = EventType
EVENT_TYPES = {
    "telemetry.stored": _E(telemetry.TelemetryStored, "Samples were committed."),
    "telemetry.rejected": _E(telemetry.TelemetryRejected, "A message became a dead letter."),
    "archive.rebuilt": _E(archive.ArchiveRebuilt, "An interval was built or added to."),
    "archive.job_finished": _E(archive.Job, "A rebuild ended."),
    "archive.corrupt": _E(archive.ArchiveCorrupt, "A reader found a damaged segment."),
    "replay.started": _E(archive.Replay, "A replay began."),
    "replay.finished": _E(archive.Replay, "A replay ended."),
    "playback.started": _E(plans.Playback, "A pass of the playing plan opened."),
    "playback.bin_changed": _E(plans.Playback, "The link turned to another bin, or to none."),
    "playback.rate_changed": _E(plans.Playback, "The link's rate changed."),
    "playback.finished": _E(plans.Playback, "The pass closed."),
    "catalog.built": _E(catalog.Summary, "A vehicle's catalog was built."),
    "catalog.cleared": _E(catalog.Summary, "A vehicle's catalog was cleared."),
    "catalog.directory_read": _E(catalog.DirectoryRead, "A directory was read."),
    "catalog.product_added": _E(catalog.Product, "A product appeared on board."),
    "catalog.product_sending": _E(catalog.Product, "A product began to go down."),
    "catalog.product_sent": _E(catalog.Product, "A product has gone down whole."),
    "catalog.priority_changed": _E(catalog.Product, "A product got another priority."),
    "catalog.product_deleted": _E(catalog.Product, "A product was deleted on board."),
    "catalog.listing_written": _E(catalog.Product, "The catalog wrote its listing as a product."),
    "catalog.product_rejected": _E(catalog.Rejected, "A file on board is not a valid product."),
    "catalog.rejected_deleted": _E(catalog.Rejected, "A rejected file was deleted."),
    "catalog.started": _E(catalog.Progress, "A transmission began."),
    "catalog.resumed": _E(catalog.Progress, "A transmission went on after a restart."),
    "catalog.stopping": _E(catalog.Progress, "A transmission was told to stop."),
    "catalog.finished": _E(catalog.Progress, "A transmission ended."),
    "catalog.product_received": _E(catalog.Reception, "A product is whole in the store."),
    "catalog.product_incomplete": _E(catalog.Reception, "A file ended with holes."),
    "catalog.product_corrupt": _E(catalog.Reception, "A file failed its checks."),
    "catalog.product_refused": _E(catalog.Reception, "The store refused a file."),
    "catalog.product_ingested": _E(passes.Ingested, "A product's records became telemetry."),
    "catalog.product_not_ingested": _E(passes.Ingested, "They could not become telemetry."),
    "catalog.paused": _E(passes.Paused, "The downlink paused."),
    "catalog.unpaused": _E(passes.Paused, "The downlink went on."),
    "catalog.pass_closed": _E(passes.PassReport, "A pass ended, with what it brought down."),
    "catalog.limit_reached": _E(catalog.LimitReached, "Files or directories were left out."),
    "catalog.command_refused": _E(catalog.Trouble, "A command was refused."),
    "catalog.state_unreadable": _E(catalog.Trouble, "A vehicle's saved state cannot be read."),
    "artifact.stored": _E(ArtifactStored, "A file was uploaded or copied."),
    "artifact.deleted": _E(ArtifactDeleted, "A file was deleted."),
    "artifact.recorded": _E(ArtifactsRecorded, "A transaction wrote artifacts."),
    "artifact.announced": _E(store.Announcement, "An outside store has a file.", is_ours=False),
    "artifact.withdrawn": _E(store.Announcement, "An outside store deleted one.", is_ours=False),
    "quota.warning": _E(store.QuotaState, "A quota's use reached its warning level."),
    "quota.exceeded": _E(store.QuotaState, "A write was refused, or a quota is overdrawn."),
    "quota.cleared": _E(store.QuotaState, "A quota that was exceeded has room again."),
    "quota.validated": _E(store.Report, "A validation ended."),
}
