"""`telemetry import`: a file's samples to ingest, a few batches in flight at a time."""

import asyncio
import os
import shutil
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from downrange import Client, DownrangeError, Receipt, RefusedError, Replace, notes
from downrange.splitting import message_parts
from downrange_cli.output import progress, say
from downrange_formats.ccsds import read_packets
from downrange_formats.errors import FormatError
from downrange_formats.frames import count_samples, is_time
from downrange_formats.limits import MAX_TIME_US, MAX_XTCE_BYTES, NOTIFICATION
from downrange_formats.packet_frames import definition_version, packet_frame, recorded_times
from downrange_formats.tables import TableOptions, detect_format, read_table
from downrange_formats.times import format_time, now_us
from downrange_formats.xtce import DecodeOptions, Decoder, PacketReport
from downrange_runtime.validation import validate

IN_FLIGHT = 4
# Of packets with two or three bytes to a sample, this fills a message.
_CHUNK_BYTES = 3 * 2**19
Batches = Iterator[list[pa.Table]]


def read_xtce(path: Path) -> bytes:
    with path.open("rb") as file:
        # One byte past the limit is enough for the decoder to refuse it.
        return file.read(MAX_XTCE_BYTES + 1)


class _PacketFile:
    """Decoded here and not by ingest, so that gaps and counts are those of the whole file."""

    def __init__(self, file: BinaryIO, xtce: bytes, options: DecodeOptions, saved_us: int) -> None:
        self.xtce, self.options, self.report = xtce, options, PacketReport()
        self._file, self._decoder = file, Decoder(xtce, options)
        self._saved_us = saved_us

    def read(self) -> Batches:
        self._file.seek(0)
        self.report, now, before = PacketReport(), now_us(), self._saved_us
        for packets in read_packets(
            self._file, prefix_bytes=self.options.prefix_bytes, chunk_bytes=_CHUNK_BYTES
        ):
            decoding = self._decoder.decoding(packets)
            decoding.tell(self.report)
            recorded = recorded_times(decoding.times, decoding.timed, before)
            times = pa.array(decoding.times, mask=~decoding.timed)
            received, before = np.where(decoding.timed, now, recorded), int(recorded[-1])
            logged = packet_frame(packets, decoding.headers, times, received, self._decoder.version)
            yield [*(frame for _, frame in decoding.frames), logged]


@dataclass(frozen=True, slots=True)
class Import:
    path: Path
    vehicle: int
    stream: str
    form: str | None
    table_options: TableOptions
    xtce: Path | None
    packet_options: Mapping[str, Any]

    async def run(self, client: Client, replacing: tuple[int | None, int | None] | None) -> Receipt:
        packets = None
        with ExitStack() as closing:
            file = self._open(closing)
            form = self.form or ("ccsds" if self.xtce else self._detect(file))
            if form == "ccsds":
                packets = await self._packet_file(client, file)
            read = packets.read if packets else self._table_reader(file, form)
            replace = self._range(read(), *replacing) if replacing else None
            batches, warnings = read(), []
            if packets and self.xtce:
                # Before the samples, for its limits to hold for them. But only if it gives any,
                # so that a wrong XTCE does not replace the one that live packets need.
                if await asyncio.to_thread(_gives_samples, batches):
                    warnings = await self._register(client, packets)
                batches = read()
            receipt = await self._send(client, file, batches, replace)
        if packets:
            receipt.packets, receipt.warnings = packets.report.counts(), packets.report.warnings()
        if not receipt.stored + receipt.duplicates:
            kept = (
                ["Its packets are in the packet log."] if packets and packets.report.packets else []
            )
            raise RefusedError(" ".join([f"{self.path} gave no sample.", *receipt.warnings, *kept]))
        if packets and (said := notes.gap_notes(packets.report.gaps)):
            await client.publish(self.vehicle, {NOTIFICATION: said}, stream=self.stream)
        receipt.warnings += warnings
        return receipt

    async def _register(self, client: Client, packets: _PacketFile) -> list[str]:
        """Gives warnings. Whoever may only add data has imported the file all the same."""
        options = asdict(packets.options)
        try:
            await client.register_xtce(self.vehicle, packets.xtce, **options)
        except RefusedError as error:
            if error.code != "forbidden":
                raise
            # A station's account on the broker may come without a gateway to ask.
            with suppress(DownrangeError):
                known = await client.xtce(self.vehicle)
                if known and definition_version(*known) == definition_version(
                    packets.xtce, options
                ):
                    return []
            return [f"The samples are stored, but {self.xtce} is not registered. {error}"]
        return []

    def _open(self, closing: ExitStack) -> BinaryIO:
        source = sys.stdin.buffer
        if str(self.path) != "-":
            source = closing.enter_context(self.path.open("rb"))
        if source.seekable():
            return source
        # The readers look ahead, which a pipe does not allow.
        copy = closing.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(source, copy)
        return copy

    def _detect(self, file: BinaryIO) -> str:
        file.seek(0)
        try:
            return detect_format(self.path.name, file.read(2**16)) or "ccsds"
        except FormatError as error:
            raise RefusedError(f"{self.path}: {error}") from None

    def _table_reader(self, file: BinaryIO, form: Any) -> Callable[[], Batches]:
        if any(value for name, value in self.packet_options.items() if name != "epoch"):
            raise RefusedError(
                f"{self.path} is a table, and --time, --time-scale, --root and --skip-bytes are "
                "for packets. Use --time-column to name a table's times."
            )

        def read() -> Batches:
            file.seek(0)
            yield from read_table(file, "csv" if form == "tsv" else form, self.table_options)

        return read

    async def _packet_file(self, client: Client, file: BinaryIO) -> _PacketFile:
        given = {name: value for name, value in self.packet_options.items() if value}
        known: dict[str, Any] = {}
        if self.xtce:
            xtce = read_xtce(self.xtce)
        elif registered := await client.xtce(self.vehicle):
            xtce, known = registered
        else:
            raise RefusedError(
                f"{self.path} is not a table. If it holds CCSDS packets, give their definition "
                f"with --xtce FILE: vehicle {self.vehicle} has none registered."
            )
        saved_us = min(os.fstat(file.fileno()).st_mtime_ns // 1000, now_us())
        try:
            packets = _PacketFile(file, xtce, DecodeOptions(**known | given), saved_us)
        except FormatError as error:
            raise RefusedError(f"{self.xtce or 'The registered XTCE'}: {error}") from None
        if self.xtce or given:
            # The packet log names the definition that decoded each packet, right or wrong.
            try:
                await client.keep_xtce(self.vehicle, xtce, **asdict(packets.options))
            except RefusedError as error:
                if error.code != "forbidden":
                    raise
                say(f"Warning: the definition is not kept. {error}")
        return packets

    def _range(self, batches: Batches, begin: int | None, end: int | None) -> Replace | None:
        """Read the whole file first, so that a bad one removes nothing."""
        low, high = MAX_TIME_US, -MAX_TIME_US
        try:
            for frame in (each for batch in batches for each in batch if count_samples(each)):
                times = [frame[i] for i, field in enumerate(frame.schema) if is_time(field)]
                low = min(low, pc.min(times[0]).as_py())
                high = max(high, pc.max(times[0]).as_py() + 1)
                if len(times) > 1 and (last := pc.max(times[1]).as_py()) is not None:
                    high = max(high, last)
        except FormatError as error:
            raise RefusedError(f"{self.path}: {error}\nNothing was stored or removed.") from None
        if low > high:
            return None
        wanted = {"begin": low if begin is None else begin, "end": high if end is None else end}
        replace = validate(Replace, wanted, "--replace")
        say(f"Replacing from {format_time(replace.begin)} to {format_time(replace.end)}.")
        return replace

    async def _send(
        self, client: Client, file: BinaryIO, batches: Batches, replace: Replace | None
    ) -> Receipt:
        total, fault = Receipt(), None
        # Each call sends one message. With more, the next batch would pass the rest of this one,
        # and the packet log would not have the file's order.
        parts = (part for batch in batches if batch for part in message_parts(batch))
        sent: deque[tuple[asyncio.Task[Receipt], int]] = deque()
        with progress(self.path.name, file.seek(0, 2)) as advance:

            async def confirm(leave: int) -> None:
                nonlocal total
                while len(sent) > leave:
                    total += await sent[0][0]
                    advance(sent.popleft()[1], f"{total.stored + total.duplicates:,} samples")

            try:
                try:
                    while (frames := await asyncio.to_thread(next, parts, None)) is not None:
                        sending = client.publish(
                            self.vehicle, frames, stream=self.stream, replace=replace
                        )
                        sent.append((asyncio.create_task(sending), file.tell()))
                        await confirm(IN_FLIGHT - 1)
                except FormatError as error:
                    fault = error
                await confirm(0)
            except DownrangeError as error:
                said = f"Until then {_outcome(total)} " if total.stored + total.duplicates else ""
                advice = f"{said}Importing the file again is safe."
                raise type(error)(f"{error}\n{advice}", code=error.code) from None
            finally:
                for task, _ in sent:
                    task.cancel()
                await asyncio.gather(*(task for task, _ in sent), return_exceptions=True)
        if fault and not total.stored + total.duplicates:
            raise RefusedError(f"{self.path}: {fault}\nNothing was stored.")
        if fault:
            raise RefusedError(
                f"{self.path}: {fault}\nAll before that is in the store: {_outcome(total)} "
                "Mend the file and import it again; nothing will be stored twice."
            )
        return total


def _gives_samples(batches: Batches) -> bool:
    # Sending meets the same fault, and reports it.
    with suppress(FormatError):
        return any(count_samples(frame) for batch in batches for frame in batch)
    return False


def _outcome(total: Receipt) -> str:
    return f"{total.stored:,} samples were stored, and {total.duplicates:,} were duplicates."
