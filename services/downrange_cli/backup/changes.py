"""Which documents have changed since a backup began, from MongoDB's change stream."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Any, Self

import bson
from bson import Timestamp
from pymongo.errors import OperationFailure

from downrange_cli.backup.databases import Databases
from downrange_runtime.errors import DownrangeError

_IDS_AT_ONCE, _ID_BYTES_AT_ONCE = 5_000, 4 * 2**20
# CappedPositionLost, ChangeStreamHistoryLost
_OPLOG_OVERRUN = {136, 286}


class Changes:
    """The ids wait in a temporary SQLite database, which spills to disk and drops repeats."""

    def __init__(self, databases: Databases, since: Timestamp) -> None:
        self._names, self._closing = databases.names, ExitStack()
        self._noted = self._closing.enter_context(closing(sqlite3.connect("")))
        self._noted.executescript(
            "CREATE TABLE changed (db, coll, id, time, PRIMARY KEY (db, coll, id)) WITHOUT ROWID;"
            "CREATE TABLE taken (db, coll, id);"
        )
        wanted = dict.fromkeys(("operationType", "ns", "documentKey._id", "clusterTime"), 1)
        self._stream = self._closing.enter_context(
            databases.client.watch(
                [{"$match": {"ns.db": {"$in": list(self._names)}}}, {"$project": wanted}],
                start_at_operation_time=Timestamp(since.time, since.inc + 1),
                max_await_time_ms=5,
                batch_size=10_000,
            )
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.close()

    def follow(self, until: Timestamp) -> None:
        """Note every change up to this time, and perhaps a later one."""
        try:
            self._noted.executemany("REPLACE INTO changed VALUES (?, ?, ?, ?)", self._read(until))
        except OperationFailure as error:
            if error.code not in _OPLOG_OVERRUN:
                raise
            raise DownrangeError(
                "MongoDB's oplog was overwritten before the backup had read it. "
                "Back up when less is written, or enlarge the oplog.",
                code="too_busy",
            ) from None

    def take(self, instant: Timestamp) -> Iterator[tuple[str, str, list[bytes]]]:
        """Databases, collections and `{"_id"}` documents. Later changes stay noted."""
        self.follow(instant)
        self._noted.executescript(
            "DELETE FROM taken; INSERT INTO taken SELECT db, coll, id FROM changed;"
        )
        self._noted.execute("DELETE FROM changed WHERE time <= ?", [_sortable(instant)])
        place, size = ("", ""), 0
        ids: list[bytes] = []
        for database, collection, key in self._noted.execute("SELECT * FROM taken"):
            is_full = len(ids) == _IDS_AT_ONCE or size > _ID_BYTES_AT_ONCE
            if ids and (is_full or place != (database, collection)):
                yield *place, ids
                ids, size = [], 0
            place, size = (database, collection), size + len(key)
            ids.append(key)
        if ids:
            yield *place, ids

    def _read(self, until: Timestamp) -> Iterator[tuple[str, str, bytes, bytes]]:
        while True:
            if (event := self._stream.try_next()) is None:
                if _position(self._stream.resume_token) >= _sortable(until):
                    return
                continue
            if "documentKey" not in event:
                raise DownrangeError(
                    f"{'.'.join(event['ns'].values())} was dropped or renamed during the backup. "
                    "Run it again."
                )
            place, key = event["ns"], bson.encode(event["documentKey"])
            yield self._names[place["db"]], place["coll"], key, _sortable(event["clusterTime"])
            # The changes of one transaction share a time, so only a later one ends them.
            if event["clusterTime"] > until:
                return


def _sortable(time: Timestamp) -> bytes:
    return time.time.to_bytes(4) + time.inc.to_bytes(4)


def _position(resume_token: Any) -> bytes:
    """How far the server has looked: the token starts with a type byte and that time."""
    return bytes.fromhex(resume_token["_data"])[1:9]
