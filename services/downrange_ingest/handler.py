"""What ingest does with the messages that have gathered on a telemetry queue."""

import asyncio
from collections import Counter, defaultdict, deque
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from downrange import notes
from downrange.messages import CCSDS, REALTIME, Receipt, TelemetryRejected
from downrange_formats.definitions import AnyDecoder
from downrange_formats.errors import FormatError
from downrange_formats.fprime.commands import Answer
from downrange_formats.limits import INTERNAL, MAX_MESSAGE_BYTES, NOTIFICATION
from downrange_formats.times import now_us
from downrange_formats.xtce import Decoder, PacketReport
from downrange_ingest.announce import Announcer
from downrange_ingest.batch import Batch
from downrange_ingest.decoding.message import Route, decode_message, media_type, parse_route
from downrange_ingest.decoding.packets import (
    decode_packets,
    decode_single,
    decode_together,
    leading_packets,
)
from downrange_ingest.decoding.received import of_refused, reception_time
from downrange_ingest.rules.preparing import Prepared
from downrange_ingest.rules.resets import ResetWatch
from downrange_ingest.rules.warnings import FUTURE, clock_warnings
from downrange_ingest.storage.definitions import Definitions
from downrange_ingest.storage.writer import SampleWriter
from downrange_runtime import metrics, tracing
from downrange_runtime.consumer import Outcome, as_refusal
from downrange_runtime.errors import DownrangeError, RefusedError
from downrange_runtime.logs import get_logger
from downrange_runtime.memory import give_back_memory
from downrange_runtime.tasks import compute, run_together
from downrange_runtime.topology import JSON, Message
from downrange_telemetry.samples import Samples

log = get_logger(__name__)
_SAMPLES = metrics.counter("samples", "Samples received, by what became of them.", "outcome")
STORED, DUPLICATES = _SAMPLES.labels("stored"), _SAMPLES.labels("duplicate")

VEHICLES_AT_ONCE = 4
# So few messages of packets are decoded sooner one by one than together.
FEW = 3
# A byte of packets can be eight samples, and a sample in JSON takes dozens of bytes.
LIGHT_BYTES, LIGHT_JSON_BYTES, LARGE_BYTES = 2**11, 2**15, 2**19
# Once no such batch has come for a moment, the memory that they took goes back to the system.
HEAVY_BYTES, REST_S = 2**16, 0.2
# Decoded, a sample takes some 30 bytes, and a packet of one-bit flags holds eight in each byte.
SAMPLES_AT_ONCE = 500_000

Decoded = tuple[Batch | RefusedError, PacketReport | None]
Handled = tuple[dict[int, Outcome], PacketReport]
"""Each message's outcome by its place in the batch, and where the packets' sequences then stand."""


class TelemetryHandler:
    def __init__(
        self,
        writer: SampleWriter,
        definitions: Definitions,
        announcer: Announcer,
        streams: Sequence[str],
        follow: Callable[[int, str, Sequence[Answer]], Awaitable[None]] | None = None,
    ) -> None:
        """`follow` is given the events that answer commands, once they are stored."""
        self._writer, self._definitions, self._announcer = writer, definitions, announcer
        self._streams, self._follow_commands = streams, follow
        self._sequences: dict[Route, PacketReport] = defaultdict(PacketReport)
        """Where each route's packets stood after the last batch that was stored whole."""
        self._resets: dict[int, ResetWatch] = defaultdict(ResetWatch)
        self._ahead: deque[tuple[Message, asyncio.Task[Batch | None]]] = deque(maxlen=2)
        self._slots = asyncio.Semaphore(VEHICLES_AT_ONCE)
        self._resting: asyncio.TimerHandle | None = None

    def look_ahead(self, message: Message) -> None:
        """Make a large message's rows while the database is busy with the one before."""
        if len(message.body) >= LARGE_BYTES and media_type(message) != CCSDS:
            self._ahead.append(
                (message, asyncio.create_task(asyncio.to_thread(self._guess, message)))
            )

    def _guess(self, message: Message) -> Batch | None:
        # Whatever is wrong with it is found again, and answered, in its turn.
        with suppress(Exception):
            batch = decode_message(message)
            samples = batch.samples.sorted()
            vehicle = parse_route(message.routing_key, self._streams).vehicle
            guess, received = Prepared.guess(vehicle, samples), reception_time(message)
            return replace(batch, samples=samples, guess=guess, received_us=received)
        return None

    async def __call__(self, messages: list[Message]) -> list[Outcome]:
        is_heavy = sum(len(each.body) for each in messages) >= HEAVY_BYTES
        if is_heavy and self._resting:
            self._resting.cancel()
        outcomes: dict[int, Outcome] = {}
        routes: dict[Route, dict[int, Message]] = defaultdict(dict)
        for place, message in enumerate(messages):
            try:
                routes[parse_route(message.routing_key, self._streams)][place] = message
            except FormatError as error:
                outcomes[place] = as_refusal(error)
        handled = await run_together(*(self._follow(*pair) for pair in routes.items()))
        # Only now, because a failure on any route has the messages of all routes tried again.
        for route, (answers, sequence) in zip(routes, handled, strict=True):
            outcomes |= answers
            self._sequences[route] = sequence
        if is_heavy:
            self._resting = asyncio.get_running_loop().call_later(REST_S, give_back_memory)
        return [outcomes[place] for place in range(len(messages))]

    async def on_refusal(self, message: Message, reason: DownrangeError) -> None:
        vehicle = None
        with suppress(FormatError):
            key = message.routing_key
            vehicle = parse_route(key, [key.partition(".")[0]]).vehicle
        await self._announcer.rejected(
            TelemetryRejected(
                vehicle=vehicle,
                routing_key=message.routing_key,
                message_id=message.message_id,
                reason=str(reason),
                code=reason.code,
            )
        )

    async def _follow(self, route: Route, messages: Mapping[int, Message]) -> Handled:
        """A vehicle's events carry the ids of its own messages only."""
        with tracing.following(*(each.trace for each in messages.values())):
            return await self._handle(route, messages)

    async def _handle(self, route: Route, messages: Mapping[int, Message]) -> Handled:
        is_light = _is_light(messages.values())
        if is_light and (handled := await self._append(route, messages)):
            return handled
        outcomes: dict[int, Outcome] = {}
        for ahead in [each for each in self._ahead if each[0] is messages.get(0)]:
            self._ahead.remove(ahead)
            if batch := await ahead[1]:
                outcomes = await self._store(route, {0: (batch, None)})
        async with self._slots:
            has_packets = any(media_type(each) == CCSDS for each in messages.values())
            decoder = await self._definitions.decoder(route.vehicle) if has_packets else None
            waiting = deque(each for each in messages.items() if each[0] not in outcomes)
            sequence, reports = self._sequences[route], []
            while waiting:
                decoded = await compute(is_light, decode_some, route, waiting, decoder, sequence)
                outcomes |= await self._store(route, decoded)
                reports += [report for _, report in decoded.values() if report]
                sequence = sequence_after(decoded.values(), sequence)
            await self._report(route, reports)
            refused = [m for at, m in messages.items() if isinstance(outcomes[at], RefusedError)]
            await self._keep_packets(route, refused, decoder.prefix_bytes if decoder else 0)
        return outcomes, sequence

    async def _append(self, route: Route, messages: Mapping[int, Message]) -> Handled | None:
        """The way of a vehicle in steady flight, which asks the database nothing."""
        if route.stream != REALTIME or not (known := self._writer.known(route.vehicle)):
            return None
        before = self._sequences[route]
        decoded = decode_some(route, deque(messages.items()), known.decoder, before)
        batches = [each for each, _ in decoded.values() if isinstance(each, Batch)]
        if len(batches) < len(messages):
            return None
        if not (receipts := await self._writer.append(route.vehicle, route.stream, batches, known)):
            return None
        await self._report(route, [report for _, report in decoded.values() if report])
        await self._check_clocks(route, batches, receipts)
        return _outcomes(decoded, receipts), sequence_after(decoded.values(), before)

    async def _store(self, route: Route, decoded: Mapping[int, Decoded]) -> dict[int, Outcome]:
        batches = [each for each, _ in decoded.values() if isinstance(each, Batch)]
        receipts = await self._writer.write(route.vehicle, route.stream, batches)
        if self._follow_commands and (answers := [a for each in batches for a in each.answers]):
            await self._follow_commands(route.vehicle, route.stream, answers)
        await self._check_clocks(route, batches, receipts)
        return _outcomes(decoded, receipts)

    async def _check_clocks(
        self, route: Route, batches: Sequence[Batch], receipts: Sequence[Receipt]
    ) -> None:
        """Each receipt says what is wrong with its times. The log tells once of the far future."""
        now, future = now_us(), None
        for batch, receipt in zip(batches, receipts, strict=True):
            if receipt.stored and (said := clock_warnings(batch.samples, now)):
                receipt.warnings = [*receipt.warnings, *said.values()]
                future = future or said.get(FUTURE)
        if future and await self._writer.is_first(route.vehicle, FUTURE):
            log.warning("samples_far_in_the_future", vehicle=route.vehicle, problem=future)
            beg, val, end = notes.warning(f"{future} This is said only once.", now, now + 10**6)
            note = Batch(Samples.of([NOTIFICATION], [1], [beg], [end], [val]))
            await self._writer.write(route.vehicle, route.stream, [note])
            await self._writer.mark_told(route.vehicle, FUTURE)
        if route.stream == REALTIME:
            stored = (b for b, receipt in zip(batches, receipts, strict=True) if receipt.stored)
            await self._check_for_reset(route, [b for b in stored if not b.replace], now)

    async def _check_for_reset(self, route: Route, batches: Sequence[Batch], now: int) -> None:
        # A clock serves all channels of a message, so one of them is enough.
        names = {next((n for n in each.samples.names if n not in INTERNAL), "") for each in batches}
        entries = known.directory.entries if (known := self._writer.known(route.vehicle)) else {}
        for name in names & entries.keys():
            if said := self._resets[route.vehicle].see(entries[name], now):
                log.warning("clock_went_back", vehicle=route.vehicle, problem=said.text)
                note = Samples.of([NOTIFICATION], [1], [now], [now + 10**6], [said.model_dump()])
                await self._writer.write(route.vehicle, route.stream, [Batch(note)])

    async def _keep_packets(self, route: Route, refused: list[Message], prefix_bytes: int) -> None:
        """A dead letter can be deleted, so the packets of a refused message are logged too."""
        for each in refused:
            if media_type(each) == CCSDS and len(each.body) <= MAX_MESSAGE_BYTES:
                received = await asyncio.to_thread(of_refused, each, prefix_bytes)
                batch = Batch(
                    Samples.empty(), received=(received,), received_us=reception_time(each)
                )
                await self._writer.write(route.vehicle, route.stream, [batch])

    async def _report(self, route: Route, reports: list[PacketReport]) -> None:
        """Count packets that could not be stored. Tell of each gap, and once of anything else."""
        if all(report.is_clean for report in reports):
            return
        said = notes.gap_notes(gap for report in reports for gap in report.gaps)
        troubles = sum((_troubles(report.counts()) for report in reports), Counter[str]())
        counted = await self._definitions.counted(route.vehicle) if troubles else set()
        now = now_us()
        for kind in sorted(troubles.keys() - counted):
            what, _, apid = kind.rpartition("_")
            text = f"{_SENTENCES[what].format(apid=apid)} Further ones are only counted."
            log.warning("packets_unaccounted_for", vehicle=route.vehicle, problem=text)
            said.append(notes.warning(text, now, now + 10**6))
        if said:
            beg, val, end = zip(*said, strict=True)
            samples = Samples.of([NOTIFICATION], [len(said)], beg, end, val)
            await self._writer.write(route.vehicle, route.stream, [Batch(samples)])
        # Last, because what is counted is never told of again.
        if troubles:
            await self._definitions.count(route.vehicle, troubles)


def _is_light(messages: Collection[Message]) -> bool:
    most = LIGHT_JSON_BYTES if all(media_type(each) == JSON for each in messages) else LIGHT_BYTES
    return sum(len(each.body) for each in messages) <= most


def _outcomes(decoded: Mapping[int, Decoded], receipts: Sequence[Receipt]) -> dict[int, Outcome]:
    """There is a receipt for each message that was not refused."""
    STORED.inc(sum(each.stored for each in receipts))
    DUPLICATES.inc(sum(each.duplicates for each in receipts))
    left = iter(receipts)
    return {
        place: batch if isinstance(batch, RefusedError) else _answer(next(left), report)
        for place, (batch, report) in decoded.items()
    }


def decode_some(
    route: Route,
    waiting: deque[tuple[int, Message]],
    decoder: "AnyDecoder | None",
    before: PacketReport,
) -> dict[int, Decoded]:
    """Take the next messages, up to as many samples as should be in memory at once."""
    decoded: dict[int, Decoded] = {}
    count = 0
    while waiting and count < SAMPLES_AT_ONCE:
        size = leading_packets(message for _, message in waiting) or 1
        places, messages = zip(*(waiting.popleft() for _ in range(size)), strict=True)
        together = None
        if isinstance(decoder, Decoder) and size > FEW:
            together = decode_together(messages, decoder, before)
        for number, (place, message) in enumerate(zip(places, messages, strict=True)):
            found = together[number] if together else _decode_alone(route, message, decoder, before)
            if isinstance(found[0], Batch):
                found = replace(found[0], received_us=reception_time(message)), found[1]
            decoded[place], before = found, found[1] or before
            count += len(found[0].samples) if isinstance(found[0], Batch) else 0
    return decoded


def sequence_after(decoded: Iterable[Decoded], before: PacketReport) -> PacketReport:
    """A refused message has no report, so its packets count as missing."""
    return [before, *(report for _, report in decoded if report)][-1]


def _decode_alone(
    route: Route, message: Message, decoder: "AnyDecoder | None", before: PacketReport
) -> Decoded:
    if isinstance(decoder, Decoder) and (found := decode_single(message, decoder, before)):
        return found
    report: PacketReport | None = None

    def decode() -> Batch:
        nonlocal report
        if decoder is None:
            raise RefusedError(
                f"vehicle {route.vehicle} has no XTCE or dictionary to decode packets with; "
                f"register one with `downrange telemetry register FILE --vehicle {route.vehicle}`",
                code="no_xtce",
            )
        return decode_packets(message, decoder, report := before.carry_over())

    try:
        return decode_message(message, decode), report
    except (FormatError, RefusedError) as error:
        return as_refusal(error), None


_SENTENCES = {
    "unknown_apids": "Packets of APID {apid} match no container of the XTCE and give no samples.",
    "wrong_length": "Packets of APID {apid} differ in length from their definition.",
    "undecodable": "Packets of APID {apid} cannot be decoded and give no samples.",
    "partial": "Packets of APID {apid} can be decoded only in part. Is the definition right?",
    "no_clock": "Packets of APID {apid} have no Unix time, and take the time of their reception. "
    "To use their own clock, register the dictionary with --epoch.",
    "bad_time": "Packets of APID {apid} have no usable time and give no samples.",
    "invalid_values": "Packets of APID {apid} have values that their type does not cover.",
    "bad_checksum": "Packets of APID {apid} have a wrong checksum and give no samples.",
    "segments": "Packets of APID {apid} are later segments and give no samples. If the mission "
    "sets the sequence flags otherwise, register the XTCE with --ignore-sequence-flags.",
}


def _troubles(counts: Mapping[str, Any]) -> Counter[str]:
    found = ((kind, counts.get(kind, {})) for kind in _SENTENCES)
    return Counter({f"{kind}_{apid}": n for kind, own in found for apid, n in own.items()})


def _answer(receipt: Receipt, report: PacketReport | None) -> dict[str, Any]:
    answer: dict[str, Any] = {"stored": receipt.stored, "duplicates": receipt.duplicates}
    if receipt.removed:
        answer["removed"] = receipt.removed
    if report:
        answer |= {"packets": report.counts(), "warnings": report.warnings()}
    if receipt.warnings:
        answer["warnings"] = [*answer.get("warnings", ()), *receipt.warnings]
    return answer
