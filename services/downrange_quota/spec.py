"""What the rest of Downrange needs to know about the quota service."""

from downrange import store_messages as store
from downrange.commands import quota as commands
from downrange_quota.settings import QuotaSettings
from downrange_runtime.commands import commands_in
from downrange_runtime.specs import EventType, ServiceSpec

SPEC = ServiceSpec(
    commands=commands_in(commands),
    databases={"quota": "downrange_files.layout", "files": "downrange_files.layout"},
    settings={"quota": QuotaSettings},
    events={
        "artifact.stored": EventType(store.ArtifactStored, "A file was uploaded or copied."),
        "artifact.deleted": EventType(store.ArtifactDeleted, "A file was deleted."),
        "artifact.recorded": EventType(store.ArtifactsRecorded, "A transaction wrote artifacts."),
        "artifact.announced": EventType(
            store.Announcement, "An outside store has a file.", is_ours=False
        ),
        "artifact.withdrawn": EventType(
            store.Announcement, "An outside store deleted one.", is_ours=False
        ),
        "quota.warning": EventType(store.QuotaState, "A quota's use reached its warning level."),
        "quota.exceeded": EventType(
            store.QuotaState, "A write was refused, or a quota is overdrawn."
        ),
        "quota.cleared": EventType(store.QuotaState, "A quota that was exceeded has room again."),
        "quota.validated": EventType(store.Report, "A validation ended."),
    },
)
