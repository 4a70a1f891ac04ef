"""Links: a day over TCP beside Yamcs, one packet's delay, deframing, and decoding F Prime."""

import asyncio
import json
import socket
import statistics
import tempfile
import time
from argparse import Namespace
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from benchmarks import fprime_peer
from benchmarks.harness import (
    Stack,
    Workload,
    fresh_stack,
    make_workload,
    median,
    peer_can_run,
    peer_module,
    require,
    row,
)
from downrange import Client
from downrange_formats import ccsds
from downrange_formats.fprime.decoder import FprimeDecoder
from downrange_formats.framing import Framing, Lull, Tally, new_deframer
from downrange_formats.framing.writing import tm_frame
from downrange_formats.xtce import DecodeOptions
from downrange_runtime.bus import Inbox
from downrange_runtime.topology import SAMPLES, Queue

Figures = dict[str, float]
RECORDINGS = fprime_peer.REAL_PRODUCTS.with_name("fprime-link")
SETTINGS = "links: {bench: {vehicle: 1, listen: 'tcp://:0', framing: packets}}"
TIMED, ROUNDS, READ_BYTES = 200, 20, 2**16


@asynccontextmanager
async def _connected(
    stack: Stack, workload: Workload
) -> AsyncIterator[tuple[Client, socket.socket]]:
    async with stack.client() as client:
        await client.register_xtce(1, (workload.folder / "hk.xml").read_bytes())
        while not (links := [e for e in await client.links.list() if e["address"][-2:] != ":0"]):
            await asyncio.sleep(0.1)
        port = int(links[0]["address"].rpartition(":")[2])
        with socket.create_connection(("127.0.0.1", port)) as feed:
            feed.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            yield client, feed


async def _day(stack: Stack, workload: Workload, has_subscriber: bool) -> Figures:
    data = (workload.folder / "hk.ccsds").read_bytes()
    async with _connected(stack, workload) as (client, feed), AsyncExitStack() as closing:
        if has_subscriber:
            inbox = client.bus.subscribe(Queue("", SAMPLES, ("#",)), prefetch=8)
            taking = asyncio.create_task(_discard(await closing.enter_async_context(inbox)))
            closing.callback(taking.cancel)
        events = await closing.enter_async_context(client.events("telemetry.stored"))
        started, stored, names = time.perf_counter(), 0, set[str]()
        sending = asyncio.create_task(asyncio.to_thread(feed.sendall, data))
        while not names or stored < len(names) * workload.packets:
            event = (await anext(events)).data
            stored += event["stored"]
            names.update(event["channels"])
        figures = {"readable_s": time.perf_counter() - started}
        await client.settle(1)
        figures["settled_s"] = time.perf_counter() - started
        await sending
        counts = {each["samples"] for each in await client.channels(1)}
        require(counts == {workload.packets}, "each channel has every sample")
    return figures


async def _discard(inbox: Inbox) -> None:
    while True:
        await (await inbox.take(8, 2**30))[-1].ack(and_earlier=True)


def _peer_day(workload: Workload) -> Figures | None:
    if not peer_can_run():
        return None
    data = (workload.folder / "hk.ccsds").read_bytes()
    with peer_module().private_yamcs(workload.folder / "hk.xml", workload.packets) as (yamcs, feed):
        return {"readable_s": yamcs.time_fill(lambda: feed.sendall(data))}


async def _delay_ms(stack: Stack, workload: Workload) -> float:
    """Until a subscriber has it, which is after its commit."""
    packets, delays = _packets(workload)[:TIMED], []
    async with _connected(stack, workload) as (client, feed), client.subscribe(1) as live:
        for each in packets:
            started = time.perf_counter()
            feed.sendall(each)
            await anext(live)
            delays.append(time.perf_counter() - started)
            await asyncio.sleep(0.1)
        require(len(await client.fetch(1, workload.channel)) == TIMED, "all are readable")
    return 1000 * statistics.median(delays)


def _packets(workload: Workload) -> list[bytes]:
    headers = ccsds.read_headers(data := (workload.folder / "hk.ccsds").read_bytes())
    spans = zip(headers.start.tolist(), headers.length.tolist(), strict=True)
    return [data[start : start + length] for start, length in spans]


def _deframed(data: bytes, framing: Framing) -> list[bytes]:
    deframer, reads = new_deframer(framing, Tally()), range(0, len(data), READ_BYTES)
    found = [packet for at in reads for packet in deframer.feed(data[at : at + READ_BYTES])]
    return found + deframer.feed(lull=Lull.END)


def _deframing_mb_s(packets: list[bytes]) -> float:
    count = (1_024 - 15) // len(packets[0])
    groups = (b"".join(packets[at : at + count]) for at in range(0, len(packets), count))
    data = b"".join(tm_frame(e, size=1_024, spacecraft=1, count=n) for n, e in enumerate(groups))
    started = time.process_time()
    found = _deframed(data, Framing(kind="tm", frame_bytes=1_024))
    seconds = time.process_time() - started
    require(found == packets, "the deframed packets")
    return len(data) / seconds / 1e6


def _decoding_row(version: str, framing: Framing) -> list[str]:
    """Both start from the deframed packets, and give each value, and each event with its text."""
    content = (RECORDINGS / f"{version}-dictionary.json").read_bytes()
    decoder = FprimeDecoder(content, DecodeOptions())
    packets = _deframed((RECORDINGS / f"{version}-a" / "downlink.bin").read_bytes(), framing)
    packets = [each for each in packets if each[1] in (1, 2)]
    started = time.process_time()
    timed = [decoder.decoding(b"".join(packets), 0).timed.all() for _ in range(ROUNDS)]
    ours = len(packets) * ROUNDS / (time.process_time() - started)
    dictionary = json.loads(content)
    dictionary = dictionary if version == "v4" else fprime_peer.as_v4(dictionary)
    bodies = [each[ccsds.HEADER_BYTES :].hex() for each in packets]
    peer = fprime_peer.ask("time_packets", dictionary, bodies, decoder.wire.descriptor, ROUNDS)
    summary = json.loads((RECORDINGS / f"{version}-a" / "expected.json").read_text())["summary"]
    require(all(timed), "every packet is decoded")
    require(peer["count"] == ROUNDS * (summary["channel_values"] + summary["events"]), "the peer's")
    theirs = len(packets) * ROUNDS / peer["seconds"]
    label = f"Decoding F Prime {version}, packets a second"
    return row(label, ours, theirs, "fprime-gds", ratio_at_least=5)


def link(arguments: Namespace) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory(prefix="downrange-workload-") as scratch:
        workload = make_workload(Path(scratch, "day"), 1)
        peer, alone, heard = [], list[Figures](), list[Figures]()
        for _ in range(arguments.runs):
            peer.append(_peer_day(workload))
            for runs in alone, heard:
                with fresh_stack(SETTINGS) as stack:
                    runs.append(asyncio.run(_day(stack, workload, runs is heard)))
        theirs = median(peer, "readable_s"), "Yamcs"
        label = "A day over TCP, until all is readable, s"
        yield row(label, median(alone, "readable_s"), *theirs, ratio_at_most=1)
        yield row("  until it is settled", median(alone, "settled_s"), *theirs)
        yield row("  with a subscriber", median(heard, "readable_s"), *theirs)
        with fresh_stack(SETTINGS) as stack:
            delay_ms = asyncio.run(_delay_ms(stack, workload))
        yield row("One packet, from the socket until readable, ms", delay_ms, at_most=30)
        speed = _deframing_mb_s(_packets(workload))
        yield row("Deframing TM frames, MB a second", speed, 20, "the goal", ratio_at_least=1)
    if RECORDINGS.is_dir():
        yield _decoding_row("v4", Framing(kind="tm", frame_bytes=1_024))
        yield _decoding_row("v3.5", Framing(kind="fprime"))


PARTS = {"link": link}
