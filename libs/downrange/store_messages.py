"""The ground store's messages: the quota service's commands, its answers and its events."""

import uuid
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, StrictInt, model_validator

from downrange.messages import Time
from downrange.store_paths import clean
from downrange_formats.sizes import parse_size
from downrange_runtime.validation import Strict

MAX_FILE_BYTES = 2**44
MAX_ANNOUNCEMENTS = 1_000

StorePath = Annotated[str, AfterValidator(clean)]
Size = Annotated[StrictInt, BeforeValidator(parse_size)]
FileSize = Annotated[Size, Field(le=MAX_FILE_BYTES)]
Sha256 = Annotated[str, Field(pattern=r"^[0-9a-fA-F]{64}$"), AfterValidator(str.lower)]
Uri = Annotated[str, Field(max_length=1024, pattern=r"^[A-Za-z][A-Za-z0-9+.-]*:[^\x00-\x1f\x7f]+$")]
Percent = Annotated[int, Field(ge=1, le=100)]
Kind = Literal["container", "data", "link"]


class Change(Strict):
    """A command that takes effect once per id. A repeat gets the first answer again."""

    id: Annotated[str, Field(min_length=1, max_length=200)] = Field(
        default_factory=lambda: uuid.uuid4().hex
    )


class Reserve(Change):
    """The command `quota.reserve`. Under the same id it renews the reservation, or enlarges it."""

    path: StorePath
    size: FileSize


class Written(Change):
    """An upload whose bytes are all there. Its reservation and its GridFS file have its id."""

    path: StorePath


class Commit(Strict):
    """The command `quota.commit`. Each upload is stored or refused by itself."""

    uploads: Annotated[list[Written], Field(max_length=500)]


class Release(Change):
    """The command `quota.release`, which ends a broken upload."""


class MakeContainer(Change):
    path: StorePath


class MakeLink(Change):
    path: StorePath
    target: StorePath


class Delete(Change):
    path: StorePath
    recursive: bool = False


class Move(Change):
    """The command `quota.move`. `overwrite` lets it replace a file or a link."""

    model_config = Strict.model_config | {"populate_by_name": True}

    source: StorePath = Field(alias="from")
    to: StorePath
    overwrite: bool = False


class Copy(Move):
    recursive: bool = False


class SetQuota(Change):
    """The command `quota.set`. A quota of null removes it."""

    path: StorePath
    quota: Size | None
    warn_percent: Percent | None = None


class Announcement(Strict):
    """An artifact whose bytes lie in an outside store, or its deletion there."""

    path: StorePath | None = None
    uri: Uri | None = None
    size: FileSize | None = None
    sha256: Sha256 | None = None
    last_modified: Time | None = None
    deleted: bool = False

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.path is None and self.uri is None:
            raise ValueError("give a path, a uri or both")
        if self.size is None and not self.deleted:
            raise ValueError("give the artifact's size")
        return self


class Announce(Change):
    artifacts: Annotated[list[Announcement], Field(max_length=MAX_ANNOUNCEMENTS)]


class Settle(Strict):
    """The command `quota.settle`, which answers after `wait_s` even if work is left."""

    wait_s: Annotated[float, Field(ge=0, le=20)] = 5


class Validate(Strict):
    repair: bool = False


class StoredFile(BaseModel):
    """A file as its artifact describes it. Also the data of `artifact.stored`."""

    path: str
    uri: str
    size: int
    sha256: str | None
    modified: int
    outside: bool = False
    """It was announced, so its bytes lie elsewhere."""
    created: bool = False
    """In the answer to a write: there was no file at this path before."""


class Node(BaseModel):
    name: str
    path: str
    kind: Kind
    size: int
    quota: int | None = None
    used: int | None = None
    """On a container with a quota: its size with all that has yet to propagate."""
    target: str | None = None
    uri: str | None = None
    sha256: str | None = None
    modified: int | None = None
    outside: bool = False


class QuotaState(BaseModel):
    """A quota as it stands. Also the data of `quota.warning`, `.exceeded` and `.cleared`."""

    path: str
    quota: int | None
    used: int
    reserved: int = 0
    missing: int = 0
    warn_percent: int | None = None
    state: Literal["ok", "warning", "exceeded"] = "ok"
    vehicle: int | None = None


class Discrepancy(BaseModel):
    path: str | None
    kind: str
    recorded: int | None
    actual: int | None
    uri: str | None = None
    repaired: bool = False


class Report(BaseModel):
    """What a validation found. Also the data of `quota.validated`."""

    discrepancies: list[Discrepancy] = []
    found: int = 0
    """All of them; the list ends at 10,000."""
    repaired: int = 0
    data_nodes: int = 0
    containers: int = 0
    harmless: dict[str, int] = {}
    """How often each difference was seen that calls for no action."""


class ArtifactStored(StoredFile):
    vehicle: int | None = None


class ArtifactDeleted(BaseModel):
    path: str | None
    uri: str
    size: int
    vehicle: int | None = None


class ArtifactsRecorded(BaseModel):
    count: int
