"""A file of packets or frames, decoded for `telemetry import`.

It is decoded here and not by ingest, so that gaps and counts are those of the whole file.
"""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from downrange_formats import ccsds
from downrange_formats.definitions import load_decoder
from downrange_formats.errors import FormatError
from downrange_formats.fprime.decoder import FprimeDecoder
from downrange_formats.fprime.packets import FILE_APID, file_packet_in
from downrange_formats.framing import Framing, Tally
from downrange_formats.framing.recordings import damage, read_recording
from downrange_formats.packet_frames import packet_frame, recorded_times
from downrange_formats.preview import SampleTally, describe
from downrange_formats.times import format_time, now_us
from downrange_formats.xtce import DecodeOptions, Decoder, PacketReport
from downrange_formats.xtce.decoding import Decoding, group

# Of packets with two or three bytes to a sample, this fills a message.
_CHUNK_BYTES = 3 * 2**19


class Recording:
    def __init__(
        self,
        file: BinaryIO,
        framing: Framing,
        definition: bytes | None,
        options: DecodeOptions,
        saved_us: int,
    ) -> None:
        """Without a definition, its packets are only kept. `saved_us` is the file's date."""
        self.definition, self.options, self._file = definition, options, file
        self._decoder = None if definition is None else load_decoder(definition, options)
        self._framing, self._saved_us = framing, saved_us
        self.report, self.tally, self._has_files = PacketReport(), Tally(), False
        self.samples = SampleTally()
        self.apids: dict[int, tuple[int, int, int]] = {}
        """Of each APID's decoded packets: the first time, the last, and how many."""
        self._file_apid: int | None = None if self._decoder else FILE_APID
        self._descriptor_bytes: int | None = None
        if isinstance(self._decoder, FprimeDecoder):
            wire = self._decoder.wire
            self._file_apid, self._descriptor_bytes = wire.file_apid, wire.descriptor
            if framing.kind in ("tm", "aos"):
                size = framing.frame_bytes or wire.frame_bytes
                self._framing = replace(framing, frame_bytes=size, spacecraft=wire.spacecraft)

    def read(self) -> Iterator[list[pa.Table]]:
        self.report, self.tally, self.samples = PacketReport(), Tally(), SampleTally()
        self.apids = {}
        return self.samples.watching(self._batches())

    @property
    def span(self) -> list[int]:
        """The first and the last time of the packets that have been read."""
        ends = [time for each in self.apids.values() for time in each[:2]]
        return [min(ends), max(ends)] if ends else []

    def line_of(self, time: int) -> None:
        """A recording has no lines."""

    def preview(self) -> dict[str, Any]:
        time: dict[str, str | None] = {"field": "the time of reception", "zone": "UTC"}
        warnings = self.warnings()
        if isinstance(self._decoder, Decoder):
            time = self._decoder.describe_time(self.samples.channels) or time
            warnings += self._decoder.warnings
            for apid, (first, last, count) in sorted(self.apids.items()):
                if first == last and count > 2:
                    warnings.append(
                        f"APID {apid}: all {count:,} packets have the time {format_time(first)}. "
                        "If that is a date in the payload, name the clock with --time."
                    )
        elif self._decoder:
            time |= {"field": "the time tag", "epoch": self.options.epoch or format_time(0)}
        return describe(time, self.samples, warnings)

    def _batches(self) -> Iterator[list[pa.Table]]:
        now, before = now_us(), self._saved_us
        for chunk in self._chunks(self.tally):
            decoding, frames = self._decode(packets := b"".join(chunk), before + 1)
            decoding.tell(self.report)
            self._check_clock()
            for apid, rows in group(np.flatnonzero(decoding.timed), decoding.headers.apid):
                low, high = int(decoding.times[rows].min()), int(decoding.times[rows].max())
                first, last, count = self.apids.get(apid, (low, high, 0))
                self.apids[apid] = min(first, low), max(last, high), count + len(rows)
            self._has_files |= bool((decoding.headers.apid == self._file_apid).any())
            recorded = recorded_times(decoding.times, decoding.timed, before)
            times = pa.array(decoding.times, mask=~decoding.timed)
            received, before = np.where(decoding.timed, now, recorded), int(recorded[-1])
            version = self._decoder.version if self._decoder else None
            yield [*frames, packet_frame(packets, decoding.headers, times, received, version)]

    def file_packets(self) -> Iterator[list[bytes]]:
        """Those that `read` came across, a chunk at a time."""
        if self._has_files and (apid := self._file_apid) is not None:
            for chunk in self._chunks(Tally()):
                found = (file_packet_in(each, apid, self._descriptor_bytes) for each in chunk)
                yield list(filter(None, found))

    def counts(self) -> dict[str, Any]:
        counts = asdict(self.tally)
        counts["skipped"] = counts.pop("first_stretches")
        return counts

    def warnings(self) -> list[str]:
        found = damage(self.tally) + self.report.warnings()
        if self.options.reception_time or "no_clock" in self.report.counts():
            found.append(
                "A file does not say when its packets were received. Any that have no clock are "
                f"put a microsecond apart, from the file's date, {format_time(self._saved_us)}."
            )
        return found

    def _chunks(self, tally: Tally) -> Iterator[list[bytes]]:
        self._file.seek(0)
        return read_recording(self._file, self._framing, tally, _CHUNK_BYTES)

    def _decode(self, packets: bytes, received_us: int) -> tuple[Decoding, list[pa.Table]]:
        if isinstance(self._decoder, FprimeDecoder):
            read = self._decoder.decoding(packets, received_us)
            return read, self._decoder.frames(read)
        if isinstance(self._decoder, Decoder):
            decoding = self._decoder.decoding(packets, received_us, self.report.segmenting)
            return decoding, [frame for _, frame in decoding.frames]
        headers = ccsds.read_headers(packets, prefix_bytes=self.options.prefix_bytes)
        count = len(headers.start)
        return Decoding(headers, np.zeros(count, np.int64), np.zeros(count, bool)), []

    def _check_clock(self) -> None:
        """Before anything is stored: a pass squeezed into a millisecond is of no use."""
        counts = self.report.counts()
        if 0 < counts["decoded"] == sum(counts.get("no_clock", {}).values()):
            raise FormatError(
                "its times are not Unix time. Give --epoch, the date from which the vehicle's "
                "clock counts, or --reception-time to use the file's date"
            )
