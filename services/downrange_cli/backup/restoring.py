"""Putting a backup in place of the databases."""

from collections.abc import Callable
from typing import Any

import bson
from pymongo.errors import BulkWriteError, OperationFailure

from downrange_cli.backup.databases import LAYOUTS, RAW, RESTORING, Databases
from downrange_cli.backup.file import Backup, BackupRecord
from downrange_runtime.errors import RefusedError

_UNAUTHORIZED, _DUPLICATE_KEY = 13, 11000
# Services write these as they start, so they do not show that anyone has stored anything.
_HOUSEKEEPING = {"format", "state", "control"}
_NOT_THE_BARE_ROOT = {"$or": [{"_id": {"$ne": "root"}}, {"quota": {"$gte": 0}}]}


def restore(
    databases: Databases,
    backup: Backup,
    *,
    overwrite: bool,
    on_read: Callable[[int], None] = lambda size: None,
) -> None:
    _claim(databases, overwrite)
    for name in LAYOUTS:
        for each in set(databases.collections(name)) - {"format"}:
            databases[name].drop_collection(each)
        databases[name]["format"].delete_many({"$nor": [RESTORING]})
    wanted = [
        (databases[name], each, collection)
        for name, contents in backup.manifest.databases.items()
        for each, collection in contents.collections.items()
    ]
    for database, each, collection in wanted:
        if each != "format":
            database.command({"create": each} | collection.options)
    for record in backup.records():
        _apply(databases, record)
        on_read(backup.stream.tell())
    # Indexes come last: until all records are in, the data may break a unique index.
    for database, each, collection in wanted:
        if collection.indexes:
            database.command({"createIndexes": each, "indexes": collection.indexes})
    for name in LAYOUTS:
        databases[name]["format"].delete_one(RESTORING)


def _claim(databases: Databases, overwrite: bool) -> None:
    """Mark the databases, so that no service starts on them until the restore is complete."""
    _check_unused(databases, overwrite)
    marked = []
    try:
        for name in LAYOUTS:
            notes = databases[name]["format"]
            if notes.replace_one(RESTORING, RESTORING, upsert=True).upserted_id:
                marked.append(notes)
        # Check again, in case a service started between the first check and the mark.
        _check_unused(databases, overwrite)
    except BaseException:
        for notes in marked:
            notes.delete_one(RESTORING)
        raise


def _check_unused(databases: Databases, overwrite: bool) -> None:
    if _has_services(databases):
        raise RefusedError(
            "A service, a backup or another restore is using these databases. Stop them all "
            "first; for the local stack, run `downrange down`.",
            code="busy",
        )
    if not overwrite and (filled := [n for n in LAYOUTS if _has_data(databases, n)]):
        raise RefusedError(
            f"There is data in {', '.join(databases.prefix + each for each in filled)}. "
            "--overwrite deletes it, and puts the backup in its place.",
            code="conflict",
        )


def _has_services(databases: Databases) -> bool:
    def programs(of_all_users: bool) -> list[str]:
        pipeline: list[dict[str, Any]] = [
            {"$currentOp": {"allUsers": of_all_users, "idleConnections": True, "localOps": True}},
            # A killed service's transaction stays behind as an idle session.
            {"$match": {"appName": {"$regex": "^downrange-"}, "type": {"$ne": "idleSession"}}},
            {"$group": {"_id": "$appName"}},
        ]
        return [each["_id"] for each in databases.client.admin.aggregate(pipeline)]

    try:
        found = programs(True)
    except OperationFailure as error:
        if error.code != _UNAUTHORIZED:
            raise
        found = programs(False)
    # A client's name ends with its database. A client that names none may be using ours.
    others = set(found) - {databases.program}
    return any(each.partition(":")[2] in ("", *databases.names) for each in others)


def _has_data(databases: Databases, name: str) -> bool:
    return any(
        databases[name][each].find_one(_NOT_THE_BARE_ROOT, {"_id": 1})
        for each in set(databases.collections(name)) - _HOUSEKEEPING
    )


def _apply(databases: Databases, record: BackupRecord) -> None:
    collection = databases[record.database][record.collection]
    if record.action == "delete":
        ids = [each["_id"] for each in bson.decode_all(record.documents)]
        collection.delete_many({"_id": {"$in": ids}})
        return
    try:
        collection.insert_many(bson.decode_all(record.documents, RAW), ordered=False)
    except BulkWriteError as error:
        # One that was deleted and written again during the copy is met twice. A later record
        # replaces it.
        codes = {each["code"] for each in error.details["writeErrors"]}
        if codes != {_DUPLICATE_KEY} or error.details["writeConcernErrors"]:
            raise
