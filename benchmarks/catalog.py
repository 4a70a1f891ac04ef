"""Reading products beside fprime-gds, building a large catalog, and the unpaced downlink."""

import asyncio
import json
import random
import statistics
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import fprime_peer
from benchmarks.harness import Stack, fresh_stack, require, row
from downrange_catalog.sender.directories import Directory
from downrange_catalog.sender.order import Product
from downrange_formats.fprime import listing
from downrange_formats.fprime.dictionary import Dictionary
from downrange_formats.fprime.products import (
    STANDARD,
    V3_4,
    V4,
    read_product,
    standard_name,
    write_product,
)

T0 = 1_700_000_000 * 10**6
MANY = 100_000
SMALL, SMALL_COUNT = 2_000, 2_000
LARGE, LARGE_COUNT = 50 * 10**6, 8


def fill(folder: Path, count: int, size: int, *, shuffled: bool = False) -> list[str]:
    """Writes products, and gives their names in downlink order."""
    folder.mkdir(parents=True)
    chance = random.Random(1)
    data, layout = chance.randbytes(size), V4 if size < 2**16 else V3_4
    made = []
    for number in chance.sample(range(count), count) if shuffled else range(count):
        priority, at = chance.randrange(8) if shuffled else 0, T0 + number * 10**6
        product = write_product(data, id=1, priority=priority, time=at, layout=layout)
        (folder / standard_name(1, at)).write_bytes(product)
        made.append((priority, at))
    return [standard_name(1, at) for _, at in sorted(made)]


def _samples(scratch: Path) -> tuple[dict[str, Any], list[Path]]:
    """The real products or, where they are absent, a listing."""
    if (real := fprime_peer.REAL_PRODUCTS).is_dir():
        document = json.loads((real / "dictionary.json").read_bytes())
        return fprime_peer.as_v4(document), sorted(real.glob("*.bin"))
    [data] = listing.listing_parts(listing.Entry(1, 2, n, 4, "sent", f"{n}") for n in range(500))
    (scratch / "a.fdp").write_bytes(write_product(data, id=listing.CONTAINER, priority=0, time=T0))
    return listing.listing_dictionary(), [scratch / "a.fdp"]


def _header_us(folder: Path, count: int) -> tuple[float, float]:
    """Ours is the build's own scan, which checks the data's CRC as well."""
    peer = fprime_peer.ask("time_headers", listing.listing_dictionary(), folder)
    started = time.process_time()
    found = Directory(str(folder), STANDARD).look({}, {}, count).found
    seconds = time.process_time() - started
    require(sum(isinstance(each, Product) for each in found) == peer["count"] == count, "headers")
    return 1e6 * seconds / count, 1e6 * peer["seconds"] / count


def _record_us(document: dict[str, Any], paths: list[Path]) -> tuple[float, float]:
    peer = fprime_peer.ask("time_decoding", document, paths, 10)
    dictionary, count = Dictionary(document), 0
    started = time.process_time()
    for path in paths * 100:
        header, data = read_product(path.read_bytes(), dictionary.layouts)
        count += len(dictionary.decode(data, header.layout))
    seconds = time.process_time() - started
    require(count == 10 * peer["count"], "records")
    return 1e6 * seconds / count, 1e6 * peer["seconds"] / peer["count"]


def reading(arguments: Namespace) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory(prefix="downrange-products-") as scratch:
        folder, count = Path(scratch, "many"), 20_000
        fill(folder, count, SMALL)
        headers = [_header_us(folder, count) for _ in range(arguments.runs)]
        records = [_record_us(*_samples(Path(scratch))) for _ in range(arguments.runs)]
    for label, runs in ("A header, µs of CPU", headers), ("A record, µs of CPU", records):
        ours, peer = map(statistics.median, zip(*runs, strict=True))
        yield row(label, ours, peer, "fprime-gds")


def building(_: Namespace) -> Iterator[list[str]]:
    for label, shuffled in ("in time order", False), ("shuffled", True):
        with fresh_stack() as stack:
            expected = fill(stack.home / "products/1", MANY, SMALL, shuffled=shuffled)
            run = stack.run("catalog", "build", "--vehicle", 1)
            listed = stack.run("catalog", "list", "--vehicle", 1)
            require([each["file"] for each in listed.answer["products"]] == expected, "the order")
            yield row(f"Build of {MANY:,} products, {label}, s", run.seconds)
            yield row("  list them, s", listed.seconds)
            yield row("  catalog's peak, MiB", stack.peak_mb("catalog"))


async def _downlink_s(stack: Stack, vehicle: int, count: int, size: int) -> float:
    folder = stack.home / f"products/{vehicle}"
    expected = fill(folder, count, size)
    async with stack.client() as client:
        await client.catalog.build(vehicle)
        started = time.perf_counter()
        answer = await client.catalog.start(vehicle, wait=True)
        seconds = time.perf_counter() - started
        require(answer["sent"] == expected, "the products sent")
        stored = f"/vehicles/{vehicle}/products"
        require(len(await client.store.ls(stored)) == count, "the products stored")
        last = await client.store.read(f"{stored}/{expected[-1]}")
        require(last == (folder / expected[-1]).read_bytes(), "the bytes stored")
    return seconds


def downlink(_: Namespace) -> Iterator[list[str]]:
    with fresh_stack() as stack:
        seconds = asyncio.run(_downlink_s(stack, 1, SMALL_COUNT, SMALL))
        yield row(f"{SMALL_COUNT:,} products of 2 kB, a second", SMALL_COUNT / seconds)
        seconds = asyncio.run(_downlink_s(stack, 2, LARGE_COUNT, LARGE))
        yield row(f"{LARGE_COUNT} products of 50 MB, MB/s", LARGE_COUNT * LARGE / 1e6 / seconds)
        yield row("  catalog's peak, MiB", stack.peak_mb("catalog"))


PARTS = {"products": reading, "catalog": building, "downlink": downlink}
