"""The one door to MongoDB."""

import asyncio
import copy
import itertools
import random
import re
import threading
import time
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any, Self, TypeAlias, TypeVar
from urllib.parse import parse_qs

from motor.frameworks import asyncio as driver
from motor.motor_asyncio import (
    AsyncIOMotorClient,
    AsyncIOMotorClientSession,
    AsyncIOMotorCollection,
)
from pymongo import IndexModel, errors
from pymongo.client_session import ClientSession
from pymongo.read_concern import ReadConcern
from pymongo.write_concern import WriteConcern

from downrange_runtime.database_errors import is_outage as is_outage
from downrange_runtime.errors import DownrangeError, RefusedError, UnavailableError, address
from downrange_runtime.logs import get_logger, keep_out_of_logs, without_secrets
from downrange_runtime.writes import Write, by_collection

T = TypeVar("T")
Document: TypeAlias = dict[str, Any]
Collection: TypeAlias = "AsyncIOMotorCollection[Any]"
Session: TypeAlias = AsyncIOMotorClientSession

log = get_logger(__name__)

MOST_IDLE_S = 15
_APP = "downrange-"
# The driver would wait for ever on a stalled connection. A silent server is noticed after the
# first two together; a single silent connection after the third, twice a transaction's lifetime.
_STALL_LIMITS_MS = {
    "heartbeatFrequencyMS": 5_000,
    "connectTimeoutMS": 10_000,
    "socketTimeoutMS": 120_000,
}
_UNAUTHORIZED, _NAMESPACE_EXISTS = 13, 48
_DRIVER_DETAIL = re.compile(r" \(configured timeouts|, full error|, Timeout: ")


def _progress(session: Document) -> object:
    """It changes with each step that the session's transaction takes."""
    transaction = session.get("transaction", {})
    number = transaction.get("parameters", {}).get("txnNumber")
    return session["lsid"]["id"], number, transaction.get("timeActiveMicros")


async def finish_queries(limit_s: float) -> None:
    """Before the databases close: a cancelled query goes on in its thread, and would then fail."""
    # Once all of the driver's threads have come here, none is busy with anything else.
    meeting, loop = threading.Barrier(driver.max_workers), asyncio.get_running_loop()
    run: Callable[..., asyncio.Future[int]] = driver.run_on_executor
    waits = (run(loop, meeting.wait) for _ in range(meeting.parties))
    met = asyncio.gather(*waits, return_exceptions=True)
    await asyncio.wait([met], timeout=limit_s)
    meeting.abort()


class _MismatchError(Exception):
    pass


class Database:
    def __init__(self, url: str, name: str, *, timeout_s: float = 5) -> None:
        self.name = name
        self._where = f"MongoDB at {address(url)}"
        given = {name.lower() for name in parse_qs(url.partition("?")[2])}
        limits: Document = {k: v for k, v in _STALL_LIMITS_MS.items() if k.lower() not in given}
        try:
            self._client: AsyncIOMotorClient[Any] = AsyncIOMotorClient(
                url,
                appname=f"{_APP}{uuid.uuid4().hex}:{name}",
                serverSelectionTimeoutMS=int(timeout_s * 1000),
                w="majority",
                **limits,
            )
        except (errors.ConfigurationError, ValueError) as error:
            keep_out_of_logs([url])
            cause = without_secrets(str(error))
            raise RefusedError(f"DOWNRANGE_MONGO_URL is not a MongoDB URL: {cause}") from None
        except OSError as error:
            raise RefusedError(f"Cannot use a TLS file of DOWNRANGE_MONGO_URL: {error}") from None
        self._database = self._client[name]
        self._collections: dict[tuple[str, str], Collection] = {}
        self._swept_at = 0.0
        self._idle_since: dict[object, float] = {}
        self.is_sharded = False
        """Known after `ping` or `prepare`."""
        self.writes_across_collections = False
        """From MongoDB 8.0 on, one request can. Known after `prepare`."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._client.close()

    def __getitem__(self, collection: str) -> Collection:
        # motor takes some 50 µs to make one.
        if (key := (self.name, collection)) not in self._collections:
            self._collections[key] = self._database[collection]
        return self._collections[key]

    def sibling(self, name: str) -> Self:
        """Another database on the same connections, so that one transaction can span both."""
        other = copy.copy(self)
        other.name, other._database = name, self._client[name]
        return other

    @contextmanager
    def reporting_outages(self) -> Iterator[None]:
        """Around plain calls on collections: an outage becomes an `UnavailableError`."""
        try:
            yield
        except errors.PyMongoError as error:
            if not is_outage(error):
                raise
            if isinstance(error, errors.ConfigurationError):
                self._renew_connections()
            cause = _DRIVER_DETAIL.split(str(error))[0]
            raise UnavailableError(f"{self._where} does not answer: {cause}") from error

    def _renew_connections(self) -> None:
        """One that was made while the server started up would refuse sessions for good.

        The driver keeps choosing it, and has no public way to drop it. Those in use end later.
        """
        for server in list(self._client.delegate._topology._servers.values()):
            server.pool.reset_without_pause()

    async def command(self, command: Document) -> Document:
        try:
            with self.reporting_outages():
                return dict(await self._database.command(command))
        except errors.OperationFailure as error:
            cause = _DRIVER_DETAIL.split(str(error))[0]
            raise DownrangeError(
                f"{self._where} refused `{next(iter(command))}`: {cause}"
            ) from error

    async def disks(self) -> list[tuple[str, int, int]]:
        """The server, or each shard with this database, and its disk's free and total bytes."""
        with self.reporting_outages():
            try:
                stats = await self._database.command({"dbStats": 1})
            except errors.OperationFailure as error:
                if is_outage(error) and error.code != _UNAUTHORIZED:
                    raise
                return []
        shards = {
            f"MongoDB's shard {k.partition('/')[0]}": v for k, v in stats.get("raw", {}).items()
        }
        return [
            (server, int(total - each["fsUsedSize"]), int(total))
            for server, each in (shards or {self._where: stats}).items()
            if (total := each.get("fsTotalSize", 0)) > 0
        ]

    async def ping(self) -> None:
        hello = await self.command({"hello": 1})
        self.is_sharded = hello.get("msg") == "isdbgrid"
        if "setName" not in hello and not self.is_sharded:
            raise DownrangeError(
                f"{self._where} is a standalone server, and transactions need a replica set. "
                "Start it with --replSet and run rs.initiate()."
            )

    async def check_format(self, version: int) -> None:
        with self.reporting_outages():
            notes = {each["_id"]: each for each in await self["format"].find().to_list(None)}
        if "restoring" in notes:
            raise DownrangeError(
                f"A restore of the database {self.name} is under way or broke off. "
                "Let it end, or run `downrange restore` again.",
                code="restoring",
            )
        if (found := notes.get("version")) and found["version"] > version:
            raise DownrangeError(
                f"The database {self.name} has format {found['version']}, and this release "
                f"knows formats up to {version}. Upgrade Downrange.",
                code="format_too_new",
            )

    async def prepare(
        self,
        version: int,
        collections: Mapping[str, Sequence[IndexModel]],
        options: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        """Create collections and indexes now, because a transaction cannot.

        `options` are those of `create`, by collection. One that exists keeps what it has.
        """
        await self.ping()
        await self.check_format(version)

        async def create(name: str, indexes: Sequence[IndexModel]) -> None:
            try:
                chosen = (options or {}).get(name, {})
                await self._database.create_collection(name, check_exists=False, **chosen)
            except errors.OperationFailure as error:
                if error.code != _NAMESPACE_EXISTS:
                    raise
            if indexes:
                await self[name].create_indexes(list(indexes))

        with self.reporting_outages():
            await asyncio.gather(*(create(*each) for each in collections.items()))
            await self["format"].update_one(
                {"_id": "version"}, {"$max": {"version": version}}, upsert=True
            )
            # The version does not tell: a server that is halfway through its upgrade refuses too.
            with suppress(errors.InvalidOperation, errors.ClientBulkWriteException):
                nothing = Write("format", {"$set": {"version": 0}}, {"_id": None})
                await self._client.bulk_write([nothing.operation(self.name)])
                self.writes_across_collections = True

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Session]:
        """Reads that pass this session all see the same instant."""
        with self.reporting_outages():
            async with await self._client.start_session(snapshot=True) as session:
                yield session

    async def transaction(self, work: Callable[[Session], Awaitable[T]]) -> T:
        """Run `work` atomically. It runs again after a conflict, so it must publish nothing."""
        attempts = 0

        async def attempt(session: Session) -> T:
            nonlocal attempts
            attempts += 1
            if attempts > 1:
                # The driver would try again at once, and take the winner's processor.
                await asyncio.sleep(random.uniform(0.5, 1) * min(0.005 * attempts, 0.1))
            if attempts > 3:
                await self.end_orphans()
            return await work(session)

        with self.reporting_outages():
            async with await self._client.start_session() as session:
                result: T = await session.with_transaction(
                    attempt, ReadConcern("snapshot"), WriteConcern("majority")
                )
                return result

    async def write(self, writes: Sequence[Write], session: Session) -> None:
        for name, own in by_collection(writes).items():
            await self[name].bulk_write([each.operation() for each in own], session=session)

    async def write_if_all_match(self, writes: Sequence[Write]) -> bool:
        """One transaction. False, with nothing written, on a conflict or if an update finds none.

        All of it runs in one thread, since each change of threads costs as much as a request.
        """
        with self.reporting_outages():
            return await asyncio.to_thread(self._write_if_all_match, writes)

    def _write_if_all_match(self, writes: Sequence[Write]) -> bool:
        attempts = itertools.count()

        def attempt(session: ClientSession) -> None:
            updates = sum(each.where is not None for each in writes)
            if next(attempts) or self._send(writes, session) < updates:
                raise _MismatchError

        with self._client.delegate.start_session() as session:
            try:
                session.with_transaction(attempt, ReadConcern("snapshot"), WriteConcern("majority"))
            except _MismatchError:
                return False
            except (errors.BulkWriteError, errors.ClientBulkWriteException) as error:
                # Such as a key that another writer has used. The ordinary way finds the cause.
                log.debug("writes_refused", cause=str(error)[:300])
                return False
        return True

    def _send(self, writes: Sequence[Write], session: ClientSession) -> int:
        """How many updates found or made their document."""
        client = self._client.delegate
        if self.writes_across_collections:
            operations = [each.operation(self.name) for each in writes]
            found = client.bulk_write(operations, session)
            return int(found.matched_count + found.upserted_count)
        results = (
            client[self.name][name].bulk_write([w.operation() for w in own], session=session)
            for name, own in by_collection(writes).items()
        )
        return sum(each.matched_count + each.upserted_count for each in results)

    async def end_orphans(self) -> None:
        """The server keeps a killed process's transaction, and its locks, for a minute or more.

        So it does one whose connection has stalled, or whose host is gone, and still seems open.
        """
        if time.monotonic() - self._swept_at < 1:
            return
        self._swept_at = time.monotonic()
        pipeline: list[Document] = [
            {"$currentOp": {"idleConnections": True, "localOps": True}},
            {"$match": {"appName": {"$regex": f"^{_APP}"}}},
            # A router goes on listing a session whose transaction has been committed.
            {"$match": {"transaction.commitStartWallClockTime": {"$exists": False}}},
            {"$project": {"type": 1, "appName": 1, "lsid": 1, "transaction": 1}},
        ]
        # Where the server does not let us look, its own time limit still ends them.
        with suppress(errors.OperationFailure):
            operations = await self._client.admin.aggregate(pipeline).to_list(None)
            connected = {each["appName"] for each in operations if each["type"] != "idleSession"}
            idle = {_progress(each): each for each in operations if each["type"] == "idleSession"}
            now = time.monotonic()
            self._idle_since = {key: self._idle_since.get(key, now) for key in idle}
            orphans = [
                {"id": each["lsid"]["id"]}
                for key, each in idle.items()
                if each["appName"] not in connected or now - self._idle_since[key] > MOST_IDLE_S
            ]
            if orphans:
                await self._client.admin.command("killSessions", orphans)
                log.warning("orphaned_transactions_ended", count=len(orphans))
