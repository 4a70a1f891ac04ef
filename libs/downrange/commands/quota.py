"""The quota service's commands, which make every change to the ground store."""

from typing import Any

from typing_extensions import TypedDict

from downrange import store_messages as m
from downrange_runtime.commands import Command

_LONG_S = 1_500


class Container(TypedDict):
    path: str
    created: bool


class Link(TypedDict):
    path: str
    target: str


class DeletedNode(TypedDict):
    path: str
    kind: m.Kind
    size: int


Moved = TypedDict("Moved", {"from": str, "to": str, "kind": m.Kind, "size": int})


class RefusedArtifact(TypedDict):
    index: int
    reason: str
    code: str


class Announced(TypedDict):
    recorded: int
    refused: list[RefusedArtifact]


class SettledSizes(TypedDict):
    settled: bool


class Reserved(TypedDict):
    lasts_s: float


class Committed(TypedDict):
    """For each upload, the fields of a `StoredFile`, or else `error` and `code`."""

    answers: list[dict[str, Any]]


class Released(TypedDict):
    released: bool


MKDIR = Command(
    "quota.mkdir",
    m.MakeContainer,
    Container,
    "publish",
    "Make a container and its missing parents. Over HTTP, a new one has the status 201.",
    route="PUT /containers/{path:store}",
    status=lambda answer: 201 if answer.get("created") else 200,
)
LINK = Command(
    "quota.link", m.MakeLink, Link, "publish", "Make a link.", route="POST /links", status=201
)
DELETE = Command(
    "quota.delete",
    m.Delete,
    DeletedNode,
    "operate",
    "Delete a file, a link or a container.",
    route="DELETE /nodes/{path:store}",
    ignores_unknown_query=True,
)
MOVE = Command("quota.move", m.Move, Moved, "operate", "Move a node.", route="POST /moves")
COPY = Command(
    "quota.copy",
    m.Copy,
    Moved,
    "operate",
    "Copy a node.",
    route="POST /copies",
    timeout_s=_LONG_S,
    checks_health=True,
    needs_room=True,
)
ANNOUNCE = Command(
    "quota.announce",
    m.Announce,
    Announced,
    "operate",
    "Record an outside store's artifacts, or their deletion.",
    route="POST /announcements",
    needs_room=True,
)
SET = Command(
    "quota.set",
    m.SetQuota,
    m.QuotaState,
    "operate",
    "Set a container's quota. Null removes it.",
    route="PUT /quotas/{path:store}",
)
SETTLE = Command(
    "quota.settle",
    m.Settle,
    SettledSizes,
    "publish",
    "Wait some seconds for all sizes to propagate, and say whether they have.",
    route="POST /settlements",
)
VALIDATE = Command(
    "quota.validate",
    m.Validate,
    m.Report,
    "operate",
    "Compare the recorded sizes with the artifacts, and repair them if asked to.",
    route="POST /validations",
    timeout_s=_LONG_S,
    checks_health=True,
)

# The steps of an upload, whose sender writes the bytes to the database itself.
RESERVE = Command("quota.reserve", m.Reserve, Reserved, None, "Hold room for an upload.")
COMMIT = Command("quota.commit", m.Commit, Committed, None, "Store uploads that are complete.")
RELEASE = Command("quota.release", m.Release, Released, None, "End a broken upload.", timeout_s=5)
