"""What a link has received and the broker has not confirmed yet, in an SQLite file.

Every batch goes through it, so there is one path whether the broker is there or not. A commit
reaches the operating system at once, which is enough to survive a kill. `sync` puts it on the disk.
"""

import sqlite3
from collections import deque
from contextlib import closing, suppress
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from downrange_runtime.errors import RefusedError, UnavailableError
from downrange_runtime.logs import get_logger

FORMAT_VERSION = 1
# So much waits in memory while the disk takes nothing, and the broker may still get it.
_UNWRITTEN_BYTES = 16 * 2**20
# About what a row takes besides its body.
_ROW_BYTES = 64
_SETUP = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
PRAGMA journal_size_limit = 8388608;
BEGIN EXCLUSIVE;
CREATE TABLE IF NOT EXISTS batches (
    number INTEGER PRIMARY KEY, lane INTEGER, stream TEXT, received INTEGER, body BLOB
);
CREATE INDEX IF NOT EXISTS in_lanes ON batches (lane, number);
CREATE TABLE IF NOT EXISTS notes (name TEXT PRIMARY KEY, text TEXT);
COMMIT;
"""

log = get_logger(__name__)


class Lane(IntEnum):
    """Each is sent on by itself, so that a large file holds up no telemetry."""

    TELEMETRY = 0
    FILES = 1


class Batch(NamedTuple):
    number: int
    lane: int
    stream: str
    received: int
    body: bytes


class Spool:
    def __init__(self, path: Path, most_bytes: int) -> None:
        self._path, self._most_bytes = path, most_bytes
        self._database = _open(path)
        number, self.bytes = self._database.execute(
            "SELECT max(number), total(length(body) + ?) FROM batches", [_ROW_BYTES]
        ).fetchone()
        self._number, self.bytes = number or 0, int(self.bytes)
        self._sent = dict.fromkeys(Lane, 0)
        self._unwritten = {lane: deque[Batch]() for lane in Lane}
        self._unwritten_bytes = 0
        self.failure: str | None = None
        """Why the last batch could not be written."""

    @property
    def is_full(self) -> bool:
        return self.bytes >= self._most_bytes or self._unwritten_bytes >= _UNWRITTEN_BYTES

    def add(self, lane: Lane, stream: str, received: int, body: bytes) -> None:
        """It takes a batch even when it is full. Whoever brings them must look."""
        self._number += 1
        self.bytes += len(body) + _ROW_BYTES
        self._unwritten[lane].append(Batch(self._number, lane, stream, received, body))
        self._unwritten_bytes += len(body)
        self._write(lane)

    def oldest(self, lane: Lane, most: int, most_bytes: int) -> list[Batch]:
        query = "SELECT * FROM batches WHERE lane = ? AND number > ? ORDER BY number LIMIT ?"
        found: list[Batch] = []
        with closing(self._database.execute(query, [lane, self._sent[lane], most])) as rows:
            for row in rows:
                found.append(Batch(*row))
                if (most_bytes := most_bytes - len(found[-1].body)) <= 0:
                    break
        return found or [*self._unwritten[lane]][:1]

    def remove(self, lane: Lane, batches: list[Batch]) -> None:
        """Those that `oldest` gave."""
        self._sent[lane], waiting = batches[-1].number, self._unwritten[lane]
        self.bytes -= sum(len(each.body) + _ROW_BYTES for each in batches)
        while waiting and waiting[0].number <= self._sent[lane]:
            self._unwritten_bytes -= len(waiting.popleft().body)
        # If this fails, they are sent again after a restart, which does no harm.
        with suppress(sqlite3.OperationalError):
            query = "DELETE FROM batches WHERE lane = ? AND number <= ?"
            self._database.execute(query, [lane, self._sent[lane]])

    def sync(self) -> None:
        """Put a backlog safely on the disk, or give back the room of one that is gone."""
        for lane in Lane:
            self._write(lane)
        with suppress(sqlite3.OperationalError):
            if self.bytes:
                self._database.execute("PRAGMA wal_checkpoint")
            elif self._database.execute("PRAGMA freelist_count").fetchone()[0] > 1_024:
                self._database.executescript("PRAGMA incremental_vacuum(16384)")
                self._database.execute("PRAGMA wal_checkpoint")

    def recall(self, name: str) -> str | None:
        found = self._database.execute("SELECT text FROM notes WHERE name = ?", [name]).fetchone()
        return found and str(found[0])

    def remember(self, name: str, text: str) -> None:
        with suppress(sqlite3.OperationalError):
            self._database.execute("REPLACE INTO notes VALUES (?, ?)", [name, text])

    def close(self) -> None:
        self.sync()
        self._database.close()

    def _write(self, lane: Lane) -> None:
        waiting = self._unwritten[lane]
        try:
            while waiting:
                self._database.execute("INSERT INTO batches VALUES (?, ?, ?, ?, ?)", waiting[0])
                self._unwritten_bytes -= len(waiting.popleft().body)
                self.failure = None
        except sqlite3.OperationalError as error:
            if not self.failure:
                log.error("spool_unwritable", path=str(self._path), cause=str(error))
            self.failure = f"Cannot write to {self._path}: {error}."


def _open(path: Path) -> sqlite3.Connection:
    database = None
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        database = sqlite3.connect(path, timeout=0, isolation_level=None)
        if database.execute("PRAGMA user_version").fetchone()[0] > FORMAT_VERSION:
            database.close()
            raise RefusedError(f"A newer Downrange wrote {path}. Upgrade.", code="format_too_new")
        database.executescript(f"{_SETUP}PRAGMA user_version = {FORMAT_VERSION};")
    except (OSError, sqlite3.Error) as error:
        if database:
            database.close()
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            cause = "A link of this name and vehicle runs already. Give this one another name."
            raise UnavailableError(cause, code="locked") from None
        raise UnavailableError(f"Cannot open the spool {path}: {error}") from None
    return database
