"""The least that an import and a first read can take: their bare steps, with no service."""

import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from bson.raw_bson import RawBSONDocument
from pymongo.client_session import ClientSession
from pymongo.database import Database

from benchmarks.harness import Stack, fresh_stack, require
from downrange_telemetry.archive.decoding import Found
from downrange_telemetry.layout import REAL, SYN

TRANSACTIONS, ROWS_AT_ONCE = 12, 2_000
Rows = dict[str, list[Any]]


def _insert(target: Database[Any], rows: Rows, share: int, session: ClientSession | None) -> None:
    for name, every in rows.items():
        own = every[len(every) * share // TRANSACTIONS : len(every) * (share + 1) // TRANSACTIONS]
        for start in range(0, len(own), ROWS_AT_ONCE):
            target[name].insert_many(own[start : start + ROWS_AT_ONCE], session=session)


def _in_transactions(target: Database[Any], rows: Rows) -> None:
    for share in range(TRANSACTIONS):
        with target.client.start_session() as session:
            session.with_transaction(partial(_insert, target, rows, share))


def _unguarded(target: Database[Any], rows: Rows) -> None:
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(partial(_insert, target, rows, session=None), range(TRANSACTIONS)))


def _timed(rows: Rows, write: Callable[[Database[Any], Rows], None]) -> float:
    # A fresh server, as the import had.
    with fresh_stack() as stack, stack.mongo(w="majority") as mongo:
        store, started = mongo["service-samples"], time.perf_counter()
        write(store, rows)
        seconds = time.perf_counter() - started
        require(all(store[n].count_documents({}) == len(rows[n]) for n in rows), "the rows copied")
    return seconds


def stored_rows(stack: Stack) -> Rows:
    with stack.mongo(document_class=RawBSONDocument) as mongo:
        return {name: list(mongo["service-samples"][name].find()) for name in REAL + SYN}


def insert_seconds(rows: Rows) -> dict[str, float]:
    """MongoDB alone, given the rows ready made, and each of them once.

    In one transaction after another, as ingest must; and two at a time in none.
    """
    return {"floor_s": _timed(rows, _in_transactions), "unguarded_s": _timed(rows, _unguarded)}


def read_ms(stack: Stack, channels: list[str], samples: int) -> float:
    """Fetching a channel's segments and decoding them, without checking that they are current."""
    timings = []
    with stack.mongo() as mongo:
        archive = mongo["service-archive"]
        for name in channels:
            started = time.perf_counter()
            times = list(archive["times"].find({"veh": 1, "channels": name}, {"channels": 0}))
            parts = Found(times, list(archive["columns"].find({"veh": 1, "chn": name}))).numbers()
            timings.append(1000 * (time.perf_counter() - started))
            require(sum(len(each.val) for each in (parts or {}).values()) == samples, name)
    return statistics.median(timings)
