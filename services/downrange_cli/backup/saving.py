"""Making a backup of one instant, however long it takes.

MongoDB keeps a snapshot for seconds or minutes only. So the collections are copied as they come,
while the change stream tells which documents change. Those are read again from one snapshot, and
the file then holds that instant. If even that outlasts the snapshot, the next round has only the
changes of this one to read.
"""

import time
from collections.abc import Callable, Iterator
from importlib.metadata import version

import bson
from bson import Timestamp
from bson.raw_bson import RawBSONDocument
from pymongo.errors import OperationFailure
from pymongo.read_concern import ReadConcern

from downrange_cli.backup.changes import Changes
from downrange_cli.backup.databases import LAYOUTS, RAW, RESTORING, Databases, check_formats
from downrange_cli.backup.file import BackupRecord, Collection, DatabaseSchema, Manifest, Writer
from downrange_runtime.errors import DownrangeError, RefusedError

MAX_ROUNDS = 10
FOLLOW_EVERY_S = 0.5
# SnapshotTooOld, SnapshotUnavailable
_SNAPSHOT_GONE = {239, 246}


def count_documents(databases: Databases) -> int:
    """From the server's own tallies, which may be a little off."""
    return sum(
        databases[name][each].estimated_document_count()
        for name in LAYOUTS
        for each in databases.collections(name)
    )


def save(
    databases: Databases, writer: Writer, on_copied: Callable[[int], None] = lambda count: None
) -> Manifest:
    _describe(databases)
    began = _now(databases)
    with Changes(databases, began) as changes:
        followed_at = time.monotonic()

        def add(record: BackupRecord) -> None:
            nonlocal followed_at
            writer.add(record)
            # The oplog is short too, so the stream is read along the way.
            if time.monotonic() - followed_at > FOLLOW_EVERY_S:
                changes.follow(_now(databases))
                followed_at = time.monotonic()

        copied = 0
        for record in _copy(databases, began):
            add(record)
            on_copied(copied := copied + _count(record.documents))
        for _ in range(MAX_ROUNDS):
            if instant := _catch_up(databases, changes, add):
                break
        else:
            raise _too_busy()
    manifest = Manifest(
        release=version("downrange"), instant=instant.as_datetime(), databases=_describe(databases)
    )
    writer.finish(manifest)
    return manifest


def _too_busy() -> DownrangeError:
    return DownrangeError(
        "The data changes faster than the backup can follow. Back up when less is written, "
        "or raise MongoDB's minSnapshotHistoryWindowInSeconds.",
        code="too_busy",
    )


def _now(databases: Databases) -> Timestamp:
    """The time of the latest write that a majority has."""
    probe = {"find": "format", "limit": 1, "readConcern": {"level": "snapshot"}}
    found: Timestamp = databases["samples"].command(probe)["cursor"]["atClusterTime"]
    return found


def _copy(databases: Databases, began: Timestamp) -> Iterator[BackupRecord]:
    with databases.client.start_session(causal_consistency=True) as session:
        session.advance_operation_time(began)
        for name in LAYOUTS:
            database = databases[name].with_options(read_concern=ReadConcern("majority"))
            for each in databases.collections(name):
                with database[each].find_raw_batches(session=session) as batches:
                    yield from (BackupRecord("insert", name, each, batch) for batch in batches)


def _catch_up(
    databases: Databases, changes: Changes, add: Callable[[BackupRecord], None]
) -> Timestamp | None:
    """Write the changed documents anew. Returns their instant, if one snapshot gave them all."""
    # Reading the stream's backlog would use up the snapshot's time.
    changes.follow(_now(databases))
    first = instant = _now(databases)
    for name, collection, ids in changes.take(first):
        for _ in range(MAX_ROUNDS):
            add(BackupRecord("delete", name, collection, b"".join(ids)))
            try:
                for documents in _read_at(databases, name, collection, ids, instant):
                    add(BackupRecord("insert", name, collection, documents))
                break
            except OperationFailure as error:
                if error.code not in _SNAPSHOT_GONE:
                    raise
                instant = _now(databases)
        else:
            raise _too_busy()
    return first if instant == first else None


def _read_at(
    databases: Databases, name: str, collection: str, ids: list[bytes], instant: Timestamp
) -> Iterator[bytes]:
    query = {
        "find": collection,
        "filter": {"_id": {"$in": [bson.decode(each)["_id"] for each in ids]}},
        "readConcern": {"level": "snapshot", "atClusterTime": instant},
    }
    gathered = bytearray()
    document: RawBSONDocument
    # The command's own options hold for its first batch only, and the database's for the rest.
    database = databases[name].with_options(codec_options=RAW)
    with database.cursor_command(query, codec_options=RAW) as cursor:
        for document in cursor:
            gathered += document.raw
            if len(gathered) > 8 * 2**20:
                yield bytes(gathered)
                gathered.clear()
    yield bytes(gathered)


def _count(documents: bytes) -> int:
    count = at = 0
    while at < len(documents):
        count, at = count + 1, at + int.from_bytes(documents[at : at + 4], "little")
    return count


def _describe(databases: Databases) -> dict[str, DatabaseSchema]:
    """Formats, options and indexes. Refuses databases that cannot make a good backup."""
    found = {}
    for name in LAYOUTS:
        database = databases[name]
        if database["format"].find_one(RESTORING):
            raise RefusedError(f"A restore of {database.name} is under way or broke off.")
        if noted := database["format"].find_one({"_id": "version"}):
            collections = {
                each: Collection(
                    options=dict(database[each].options()),
                    indexes=[i for i in database[each].list_indexes() if i["name"] != "_id_"],
                )
                for each in databases.collections(name)
            }
            found[name] = DatabaseSchema(format=noted["version"], collections=collections)
    if not found:
        raise RefusedError(
            f"There is no Downrange database with the prefix {databases.prefix!r}. "
            "Give the services' settings with --config.",
            code="not_found",
        )
    check_formats({name: each.format for name, each in found.items()}, "The server")
    return found
