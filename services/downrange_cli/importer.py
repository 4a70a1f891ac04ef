"""`telemetry import`: a file's samples to ingest, a few batches in flight at a time."""

import asyncio
import dataclasses
import os
import shutil
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
from pydantic import Field

from downrange import Client, DownrangeError, Receipt, RefusedError, Replace, notes
from downrange.splitting import message_parts
from downrange_cli.output import missing_ranges, progress, say
from downrange_cli.recording import Recording
from downrange_formats.ccsds import HEAD_BYTES
from downrange_formats.errors import FormatError
from downrange_formats.frames import count_samples, is_time
from downrange_formats.framing import Framing
from downrange_formats.framing.recordings import check_is_bare, damage
from downrange_formats.limits import MAX_TIME_US, MAX_XTCE_BYTES, NOTIFICATION
from downrange_formats.packet_frames import definition_version
from downrange_formats.tables import TableOptions, detect_format, read_table
from downrange_formats.times import format_time, now_us
from downrange_formats.xtce import DecodeOptions
from downrange_runtime.validation import validate

IN_FLIGHT = 4
Batches = Iterator[list[pa.Table]]


class Imported(Receipt):
    recording: dict[str, Any] | None = None
    """What the deframer counted and skipped."""
    files: list[dict[str, Any]] = Field(default_factory=list)


def read_xtce(path: Path) -> bytes:
    with path.open("rb") as file:
        # One byte past the limit is enough for the decoder to refuse it.
        return file.read(MAX_XTCE_BYTES + 1)


@dataclass(frozen=True, slots=True)
class Import:
    path: Path
    vehicle: int
    stream: str
    form: str | None
    table_options: TableOptions
    xtce: Path | None
    packet_options: Mapping[str, Any]

    framing: Framing | None = None

    async def run(
        self, client: Client, replacing: tuple[int | None, int | None] | None
    ) -> Imported:
        with ExitStack() as closing:
            file = self._open(closing)
            form = self.form or ("ccsds" if self.xtce or self.framing else self._detect(file))
            recording = await self._recording(client, file) if form == "ccsds" else None
            read = recording.read if recording else self._table_reader(file, form)
            replace = self._range(read(), *replacing, recording) if replacing else None
            warnings = []
            # Before the samples, for its limits to hold for them. But only if it gives any, so that
            # a wrong definition does not replace the one that live packets need.
            is_new = bool(self.xtce) and await asyncio.to_thread(_gives_samples, read())
            if recording and is_new:
                warnings = await self._register(client, recording)
            done = Imported(**dict(await self._send(client, file, read(), replace)))
            if recording:
                await self._conclude(client, recording, done)
                done.warnings += warnings
            elif not done.stored + done.duplicates:
                raise RefusedError(f"{self.path} gave no sample.")
        return done

    async def _conclude(self, client: Client, recording: Recording, done: Imported) -> None:
        done.packets, done.warnings = recording.report.counts(), recording.warnings()
        if self.framing or recording.tally.skipped_bytes:
            done.recording = recording.counts()
        if not done.stored + done.duplicates:
            kept = ["Its packets are in the packet log."] if recording.report.packets else []
            said = [f"{self.path} gave no sample.", *done.warnings, *kept]
            # Frames were read as they should be, and may well hold only files.
            if not (self.framing and kept):
                raise RefusedError(" ".join(said))
            undefined = f"Vehicle {self.vehicle} has no definition; give one with --xtce."
            done.warnings = said + [undefined] * (recording.definition is None)
        if gaps := notes.gap_notes(recording.report.gaps):
            await client.publish(self.vehicle, {NOTIFICATION: gaps}, stream=self.stream)
        files: dict[object, dict[str, Any]] = {}
        for packets in recording.file_packets():
            received = await client.publish_file_packets(self.vehicle, packets)
            files |= {(each["file"], each.get("size")): each for each in received if "file" in each}
        done.files = [each for each in files.values() if each["file"]]
        done.warnings += [_unstored(each) for each in done.files if each["state"] != "stored"]

    async def _register(self, client: Client, recording: Recording) -> list[str]:
        """Gives warnings. Whoever may only add data has imported the file all the same."""
        definition, options = recording.definition or b"", asdict(recording.options)
        try:
            answer = await client.register_xtce(self.vehicle, definition, **options)
        except RefusedError as error:
            if error.code != "forbidden":
                raise
            # A station's account on the broker may come without a gateway to ask.
            with suppress(DownrangeError):
                known = await client.xtce(self.vehicle)
                if known and definition_version(*known) == definition_version(definition, options):
                    return []
            return [f"The samples are stored, but {self.xtce} is not registered. {error}"]
        return answer.get("warnings", [])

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
        with _naming(self.path):
            return detect_format(self.path.name, file.read(2**16)) or "ccsds"

    def _table_reader(self, file: BinaryIO, form: Any) -> Callable[[], Batches]:
        if any(value for name, value in self.packet_options.items() if name != "epoch"):
            raise RefusedError(
                f"{self.path} is a table, and --time, --time-scale, --root, --skip-bytes and "
                "--reception-time are for packets. Use --time-column to name a table's times."
            )

        def read() -> Batches:
            file.seek(0)
            yield from read_table(file, "csv" if form == "tsv" else form, self.table_options)

        return read

    async def _recording(self, client: Client, file: BinaryIO) -> Recording:
        given = {name: value for name, value in self.packet_options.items() if value}
        definition, known = None, dict[str, Any]()
        if self.xtce:
            definition = read_xtce(self.xtce)
        elif registered := await client.xtce(self.vehicle):
            definition, known = registered
        elif not self.framing:
            file.seek(0)
            with _naming(self.path):
                check_is_bare(file.read(HEAD_BYTES), given.get("prefix_bytes", 0))
            raise RefusedError(
                f"{self.path} is not a table. If it holds CCSDS packets, give their definition "
                f"with --xtce FILE: vehicle {self.vehicle} has none registered."
            )
        framing = self.framing or Framing(kind="packets")
        if framing.kind != "packets":
            # Packets that come in frames have no prefix, whatever the vehicle's other files have.
            known.pop("prefix_bytes", None)
        options = DecodeOptions(**known | given)
        framing = dataclasses.replace(framing, prefix_bytes=options.prefix_bytes)
        saved_us = min(os.fstat(file.fileno()).st_mtime_ns // 1000, now_us())
        with _naming(self.xtce or "The registered definition"):
            recording = Recording(file, framing, definition, options, saved_us)
        if definition and (self.xtce or given):
            # The packet log names the definition that decoded each packet, right or wrong.
            try:
                await client.keep_xtce(self.vehicle, definition, **asdict(options))
            except RefusedError as error:
                if error.code != "forbidden":
                    raise
                say(f"Warning: the definition is not kept. {error}")
        return recording

    def _range(
        self, batches: Batches, begin: int | None, end: int | None, recording: Recording | None
    ) -> Replace | None:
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
        if recording and (tally := recording.tally).skipped_bytes + tally.lost_frames:
            raise RefusedError(
                f"{self.path}: {' '.join(damage(tally))} A replace would remove samples that the "
                "file no longer has.\nNothing was stored or removed."
            )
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


def _unstored(file: dict[str, Any]) -> str:
    if file["state"] != "incomplete":
        return f"{file['file']} is {file['state']}: {file.get('reason')}."
    return f"{file['file']} is partial. It lacks {missing_ranges(file)}."


@contextmanager
def _naming(what: object) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        raise RefusedError(f"{what}: {error}") from None
