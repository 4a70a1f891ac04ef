"""The databases of one deployment, on a connection of the command's own."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from bson.codec_options import CodecOptions
from bson.raw_bson import RawBSONDocument
from pymongo import MongoClient, ReadPreference, errors
from pymongo.database import Database

from downrange_runtime.errors import DownrangeError, RefusedError, UnavailableError, address
from downrange_runtime.logs import keep_out_of_logs, without_secrets
from downrange_runtime.specs import service_specs

RAW = CodecOptions(RawBSONDocument)
# Services refuse a database whose `format` collection has this document.
RESTORING = {"_id": "restoring"}

# Matching the prefix would not do, because another deployment's prefix may begin with ours.
LAYOUTS = {
    name: module for spec in service_specs().values() for name, module in spec.databases.items()
}


def check_formats(formats: Mapping[str, int], what: str) -> None:
    for name, version in formats.items():
        known = resolve_name(f"{LAYOUTS[name]}:FORMAT_VERSION") if name in LAYOUTS else 0
        if version > known:
            raise RefusedError(
                f"{what} has format {version} of the database {name}, which this release does not "
                "know. Upgrade Downrange.",
                code="format_too_new",
            )


@dataclass(frozen=True, slots=True)
class Databases:
    client: MongoClient[Any]
    prefix: str
    program: str
    """What the server calls this client."""

    def __getitem__(self, name: str) -> Database[Any]:
        return self.client.get_database(self.prefix + name, read_preference=ReadPreference.PRIMARY)

    @property
    def names(self) -> dict[str, str]:
        """Each database's own name, by its name on the server."""
        return {self.prefix + name: name for name in LAYOUTS}

    def collections(self, name: str) -> list[str]:
        return sorted(self[name].list_collection_names(filter=_USERS_OWN))


_USERS_OWN = {"type": "collection", "name": {"$not": {"$regex": r"^system\."}}}


@contextmanager
def connected(url: str, prefix: str) -> Iterator[Databases]:
    where = f"MongoDB at {address(url)}"
    # Named like a service, so that a restore notices a running backup or another restore.
    program = f"downrange-{uuid.uuid4().hex}:{prefix}samples"
    try:
        client: MongoClient[Any] = MongoClient(
            url, appname=program, serverSelectionTimeoutMS=10_000, w="majority"
        )
    except (errors.ConfigurationError, ValueError) as error:
        keep_out_of_logs([url])
        cause = without_secrets(str(error))
        raise RefusedError(f"DOWNRANGE_MONGO_URL is not a MongoDB URL: {cause}") from None
    try:
        with client:
            yield Databases(client, prefix, program)
    except errors.OperationFailure as error:
        cause = str(error).partition(", full error")[0][:300]
        raise DownrangeError(f"{where} refused: {cause}") from None
    except errors.PyMongoError as error:
        cause = str(error).partition(" (configured timeouts")[0][:300]
        raise UnavailableError(f"{where} does not answer: {cause}") from None
