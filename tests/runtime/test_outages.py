"""Only what may pass by itself, or by an operator's hand, is waited out."""

import errno
from urllib.parse import urlsplit

import pytest
from pymongo import errors

from downrange import DownrangeError, UnavailableError
from downrange_runtime.consumer import Consumer
from downrange_runtime.database import Database, is_outage
from tests.chaos.proxy import Proxy
from tests.runtime.conftest import consuming


def failure(code, *labels):
    return errors.OperationFailure("", code, {"errorLabels": list(labels)})


def bulk(*codes):
    return errors.BulkWriteError({"writeErrors": [{"code": each} for each in codes]})


CASES = {
    "no server": (errors.ServerSelectionTimeoutError(), True),
    "a cut": (errors.AutoReconnect(), True),
    "a failover": (errors.NotPrimaryError(), True),
    "a shutdown": (failure(11600), True),
    "no majority": (errors.WTimeoutError("", 64), True),
    "no majority for a bulk write": (bulk(), True),
    "a changed password": (failure(18), True),
    "a right that was taken away": (failure(13), True),
    "MongoDB's disk": (errors.WriteError("", 14031), True),
    "our own disk": (OSError(errno.ENOSPC, ""), True),
    "a chunk that has moved": (failure(13388), True),
    "a shard that is away in a bulk write": (bulk(133, 6), True),
    "a new error that the server calls transient": (
        failure(99_999, "TransientTransactionError"),
        True,
    ),
    "a new error": (failure(99_999), False),
    "a transaction too large for the cache": (failure(388), False),
    "a memory limit": (failure(292), False),
    "a duplicate among outages": (bulk(6, 11000), False),
    "a document too large": (errors.DocumentTooLarge(""), False),
    "a missing file": (OSError(errno.ENOENT, ""), False),
}


@pytest.mark.parametrize(("error", "expected"), CASES.values(), ids=CASES)
def test_what_is_an_outage(error, expected):
    assert is_outage(error) is expected


HOG = [{"$project": {"a": {"$range": [0, 100_000_000]}}}]
FAULTS = {
    "FailedToParse": {"findAndModify": "c", "update": {"$nonsense": {"a": 1}}},
    "TypeMismatch": {"find": "c", "limit": "many"},
    "ExceededMemoryLimit": {"aggregate": "c", "pipeline": HOG, "cursor": {}},
}


@pytest.mark.parametrize("name", FAULTS)
async def test_a_fault_of_ours_holds_up_no_queue(stack, bus, queue, ask, station, name):
    async def handler(_):
        with database.reporting_outages():
            return [await database["c"].database.command(FAULTS[name])]

    async with Database(stack.connection("MONGO_URL"), "test-faults") as database:
        await database["c"].replace_one({"_id": 1}, {}, upsert=True)
        with pytest.raises(DownrangeError, match="refused") as caught:
            await database.command(FAULTS[name])
        assert not isinstance(caught.value, UnavailableError)
        assert caught.value.__cause__.details["codeName"] == name
        async with consuming(Consumer(bus, queue, handler)):
            with pytest.raises(DownrangeError, match="the handler failed"):
                await ask(b"")
    assert [each.headers["code"] for each in await station.dead_letters()] == ["handler_failed"]


async def test_a_wrong_password_is_waited_out(stack):
    if "@" not in (url := stack.connection("MONGO_URL")):
        pytest.skip("this server has no password")
    async with Database(url.replace("@", "wrong@"), "test-faults") as database:
        with pytest.raises(UnavailableError, match="Authentication failed"):
            await database.check_format(1)


@pytest.mark.parametrize("kind", ["snapshot", "transaction"])
async def test_a_connection_made_while_mongodb_starts_does_not_stop_work_for_good(stack, kind):
    async def read(session):
        return await database["nothing"].find({}, session=session).to_list(None)

    async def work():
        if kind == "transaction":
            return await database.transaction(read)
        async with database.snapshot() as session:
            return await read(session)

    url = stack.connection("MONGO_URL")
    async with Proxy(port := urlsplit(url).port) as proxy:
        # As in the moment after a restart, when it is neither primary nor secondary.
        for field in b"ismaster", b"isWritablePrimary":
            proxy.changes[field + b"\0\1"] = field + b"\0\0"
        async with Database(url.replace(f":{port}/", f":{proxy.port}/"), "test") as database:
            with pytest.raises(UnavailableError, match="Sessions are not supported"):
                await work()
            proxy.changes.clear()
            assert await work() == []
