"""`telemetry import`: a file's samples to ingest, a few batches in flight at a time."""

import asyncio
import dataclasses
import os
import shutil
import sys
import tempfile
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, BinaryIO

from pydantic import Field

from downrange import Client, DownrangeError, Receipt, RefusedError, Replace, notes
from downrange.run_imports import RunImport
from downrange.run_messages import Run
from downrange.splitting import message_parts
from downrange_cli.crediting import Crediting
from downrange_cli.definition_files import read_definition
from downrange_cli.output import missing_ranges, progress, say
from downrange_cli.replacing import find_range, spare_others
from downrange_cli.spans import placed
from downrange_formats.ccsds import HEAD_BYTES
from downrange_formats.definitions import plain
from downrange_formats.errors import FormatError
from downrange_formats.frames import count_samples
from downrange_formats.framing import Framing
from downrange_formats.framing.recordings import check_is_bare, damage
from downrange_formats.limits import NOTIFICATION
from downrange_formats.packet_frames import definition_version
from downrange_formats.preview import Batches, Table
from downrange_formats.recording import Recording
from downrange_formats.tables import TableOptions, detect_format
from downrange_formats.times import format_time, now_us
from downrange_formats.xtce import DecodeOptions

IN_FLIGHT = 4


class Imported(Receipt):
    recording: dict[str, Any] | None = None
    """What the deframer counted and skipped."""
    files: list[dict[str, Any]] = Field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Replacing:
    begin: int | None
    end: int | None
    all_apids: bool


@dataclass(frozen=True, slots=True)
class Import:
    path: Path
    vehicle: int | None
    """A dry run needs one only for its registered definition."""
    stream: str
    form: str | None
    table_options: TableOptions
    xtce: Sequence[Path]
    packet_options: Mapping[str, Any]

    framing: Framing | None = None
    of_pass: str | None = None
    replacing: Replacing | None = None
    registers: bool = True
    run_name: str | None = None
    zero: int | None = None

    async def preview(self, client: Client) -> dict[str, Any]:
        """Asks the stack for nothing but the definition of packets that were given none."""
        as_run = await self._as_run(client)
        with ExitStack() as closing:
            source = await self._source(client, self._open(closing), as_run)
            await self._read_through(source, "Nothing was stored.")
        found = source.preview()
        if not found["channels"] and not self.framing:
            raise RefusedError(" ".join([f"{self.path} gave no sample.", *found["warnings"]]))
        run = None
        if as_run:
            run, doubts = as_run.run_of(source.samples, found["time"])
            found |= {"run": run.model_dump(), "warnings": found["warnings"] + doubts}
        if self.replacing and (replace := self._range(source, self.replacing, run, as_run)):
            found["replace"] = replace.model_dump(exclude={"id"})
        return found

    async def run(self, client: Client) -> tuple[Imported, dict[str, Any]]:
        """The receipt, which has all warnings, and what was understood of the file."""
        as_run = await self._as_run(client)
        with ExitStack() as closing:
            source = await self._source(client, file := self._open(closing), as_run)
            recording = source if isinstance(source, Recording) else None
            crediting = await Crediting.begin(client, self._vehicle, self.of_pass, recording)
            replace, run, total, doubts = None, None, Receipt(), list[str]()
            if self.replacing or as_run:
                # The whole file first, so that a bad one removes nothing and makes no run.
                await self._read_through(source, "Nothing was stored or removed.")
            if as_run:
                run, doubts = as_run.run_of(source.samples, source.preview()["time"])
            if self.replacing:
                replace = self._range(source, self.replacing, run, as_run)
            if as_run and run:
                await as_run.keep(client, run)
            if recording:
                await self._keep_definition(client, recording)
            if replace:
                say(f"Replacing from {format_time(replace.begin)} to {format_time(replace.end)}.")
                total = await self._spare(client, recording, replace) if recording else total
            # Before the samples, for its limits to hold for them. But only if it gives any, so that
            # a wrong definition does not replace the one that live packets need.
            is_new = bool(self.xtce) and self.registers
            if recording and is_new and await asyncio.to_thread(_gives_samples, source.read()):
                total.warnings += await self._register(client, recording)
            total += await self._send(client, file, source.read(), replace)
            found = source.preview()
            if run:
                found["run"] = run.model_dump()
            # The file and its registration may warn of the same clock.
            warnings = list(dict.fromkeys(found["warnings"] + doubts + total.warnings))
            done = Imported(**dict(total) | {"warnings": warnings})
            if recording:
                await self._conclude(client, recording, done)
                if crediting:
                    await crediting.finish(done.files)
            elif not done.stored + done.duplicates:
                raise RefusedError(f"{self.path} gave no sample.")
        return done, found

    @property
    def _vehicle(self) -> int:
        if self.vehicle is None:
            raise RefusedError(f"{self.path} holds packets: give --xtce, or their --vehicle.")
        return self.vehicle

    async def _as_run(self, client: Client) -> RunImport | None:
        if self.run_name is None:
            return None
        return await RunImport.open(client, self._vehicle, self.run_name, self.zero)

    async def _source(
        self, client: Client, file: BinaryIO, as_run: RunImport | None
    ) -> Table | Recording:
        form: Any = self.form or ("ccsds" if self.xtce or self.framing else self._detect(file))
        if form == "ccsds":
            return await self._recording(client, file)
        if any(value for name, value in self.packet_options.items() if name != "epoch"):
            raise RefusedError(
                f"{self.path} is a table, and --time, --time-scale, --root, --skip-bytes, "
                "--reception-time, --raw-counts, --checksum and --ignore-sequence-flags are for "
                "packets. Use --time-column to name a table's times."
            )
        open_table = as_run.table if as_run else Table
        return open_table(file, "csv" if form == "tsv" else form, self.table_options)

    async def _read_through(self, source: Table | Recording, outcome: str) -> None:
        batches = source.read()
        try:
            while await asyncio.to_thread(next, batches, None) is not None:
                pass
        except FormatError as error:
            raise RefusedError(f"{self.path}: {error}\n{outcome}") from None

    async def _spare(self, client: Client, recording: Recording, replace: Replace) -> Receipt:
        if self.replacing and self.replacing.all_apids:
            return Receipt()
        own = recording.apids, recording.samples.channels
        try:
            return await spare_others(client, self._vehicle, self.stream, replace, *own)
        except DownrangeError as error:
            advice = "The samples of other APIDs could not be kept; --all-apids replaces them too."
            raise type(error)(f"{error}\n{advice}", code=error.code) from None

    async def _conclude(self, client: Client, recording: Recording, done: Imported) -> None:
        done.packets = recording.report.counts()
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
            await client.publish(self._vehicle, {NOTIFICATION: gaps}, stream=self.stream)
        files: dict[object, dict[str, Any]] = {}
        for packets in recording.file_packets():
            received = await client.publish_file_packets(self._vehicle, packets)
            files |= {(each["file"], each.get("size")): each for each in received if "file" in each}
        done.files = [each for each in files.values() if each["file"]]
        done.warnings += [_unstored(each) for each in done.files if each["state"] != "stored"]

    async def _register(self, client: Client, recording: Recording) -> list[str]:
        """Gives warnings. Whoever may only add data has imported the file all the same."""
        definition, options = recording.definition or b"", asdict(recording.options)
        version, before = definition_version(definition, options), None
        # A station's account on the broker may come without a gateway to ask.
        with suppress(DownrangeError):
            if known := await client.xtce(self._vehicle):
                before = definition_version(*known)
        try:
            answer = await client.register_xtce(self._vehicle, definition, **options)
        except RefusedError as error:
            if error.code != "forbidden":
                raise
            unregistered = f"The samples are stored, but {self._xtce_name} is not registered."
            return [] if before == version else [f"{unregistered} {error}"]
        warnings = answer.get("warnings", [])
        if before in (None, version):
            return warnings
        return [
            *warnings,
            f"The registration changed: the live packets of vehicle {self.vehicle} are now decoded "
            f"with {self._xtce_name} (version {version}, in place of {before}). "
            "To import without changing it, give --no-register.",
        ]

    @property
    def _xtce_name(self) -> str:
        return ", ".join(map(str, self.xtce))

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

    async def _recording(self, client: Client, file: BinaryIO) -> Recording:
        given = {name: value for name, value in self.packet_options.items() if value}
        definition, known = None, dict[str, Any]()
        if self.xtce:
            with _naming(self._xtce_name):
                definition = plain(read_definition(self.xtce))
        elif (self.vehicle is not None or not self.framing) and (
            registered := await client.xtce(self._vehicle)
        ):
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
        with _naming(self._xtce_name or "The registered definition"):
            return Recording(file, framing, definition, options, saved_us)

    async def _keep_definition(self, client: Client, recording: Recording) -> None:
        """The packet log names the definition that decoded each packet, right or wrong."""
        is_own = self.xtce or any(self.packet_options.values())
        if recording.definition and is_own:
            options = asdict(recording.options)
            try:
                await client.keep_xtce(self._vehicle, recording.definition, **options)
            except RefusedError as error:
                if error.code != "forbidden":
                    raise
                say(f"Warning: the definition is not kept. {error}")

    def _range(
        self,
        source: Table | Recording,
        wanted: Replacing,
        run: Run | None,
        as_run: RunImport | None,
    ) -> Replace | None:
        """An existing run's span stands in for the file's own."""
        begin, end = placed(run.zero if run else None, wanted.begin, wanted.end)
        try:
            if as_run and as_run.existing:
                begin, end = as_run.existing.narrowed(begin, end)
            if (
                isinstance(source, Recording)
                and source.tally.skipped_bytes + source.tally.lost_frames
            ):
                raise RefusedError(
                    f"{' '.join(damage(source.tally))} A replace would remove samples that the "
                    "file no longer has."
                )
            return find_range(source.samples, begin, end, source.line_of)
        except RefusedError as error:
            said = f"{self.path}: {error}\nNothing was stored or removed."
            raise RefusedError(said, code=error.code) from None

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
                            self._vehicle, frames, stream=self.stream, replace=replace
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
