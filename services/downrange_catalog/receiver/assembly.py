"""Putting files together from packets. No I/O.

Our own packets name their transfer in a header. Bare ones, from another sender, say nothing of
their file, so `Stream` must guess. A wrong guess can leave a hole, but never a wrong file: the
checksum and the CRCs decide.
"""

import uuid
from zlib import crc32

from pydantic import BaseModel, Field

from downrange.catalog_messages import Reception
from downrange_catalog.receiver import ranges
from downrange_catalog.receiver.ranges import Ranges
from downrange_formats.errors import FormatError
from downrange_formats.fprime.packets import MAX_FILE_BYTES, Data, End, Packet, Start, file_name

MAX_RANGES = 10_000
MAX_UNFINISHED = 16
REPORTED_HOLES = 1_000
REMEMBERED_PACKETS = 2_048


class Assembly(BaseModel):
    id: str
    vehicle: int
    file: str | None = None
    size: int | None = None
    checksum: int | None = None
    have: Ranges = []
    sure: Ranges = []
    """What is not left from an earlier attempt, nor a possible repeat of the file before."""
    ended: bool = False
    """An END or a CANCEL has come since the last START."""
    pieces: int = 0
    """How many are in the database."""
    result: Reception | None = None
    held: bool = False
    """Whole and refused, and no sender of ours will offer it again."""
    digests: list[int] = []
    """Of its latest packets, if they are bare."""
    unsaved: list[Data] = Field(default=[], exclude=True)

    @property
    def is_stored(self) -> bool:
        return self.result is not None and self.result.state == "stored"

    @property
    def is_whole(self) -> bool:
        known = self.size is not None and self.checksum is not None
        return known and ranges.covers(self.have, 0, self.size or 0)

    def is_exceeded_by(self, data: Data) -> bool:
        return data.offset + len(data.content) > (MAX_FILE_BYTES if self.size is None else self.size)

    def accept(self, packet: Packet, *, repeat: bool = False) -> None:
        """A `repeat` may belong to the file before, so it only fills what is empty."""
        match packet:
            case Start(size=size):
                self.file, self.size, self.ended = file_name(packet), size, False
                self.have, self.sure = ranges.clip(self.have, size), ranges.clip(self.sure, size)
            case Data(offset, content):
                end = offset + len(content)
                if self.is_exceeded_by(packet):
                    raise FormatError(f"the DATA packet ends at byte {end:,}, beyond its file")
                if len(self.have) >= MAX_RANGES and not ranges.covers(
                    self.have, offset - 1, offset
                ):
                    raise FormatError(f"the file has over {MAX_RANGES:,} holes: fill some first")
                if not (repeat and ranges.covers(self.have, offset, end)):
                    self.unsaved.append(packet)
                    ranges.add(self.have, offset, end)
                    ranges.add(self.sure, offset, offset if repeat else end)
            case End(checksum):
                if self.checksum is None or not repeat:
                    self.checksum = checksum
                self.ended = self.ended or not repeat
            case _:
                self.ended = True
        self.result = None

    def distrust(self) -> bool:
        """After a wrong checksum: give up what may be another file's, if there is any."""
        if self.sure == self.have:
            return False
        self.have = list(self.sure)
        return True

    def report(self) -> Reception:
        return self.result or Reception(
            vehicle=self.vehicle,
            file=self.file,
            size=self.size,
            state="incomplete",
            received=sum(end - begin for begin, end in self.have),
            missing=ranges.holes(self.have, self.size or 0)[:REPORTED_HOLES],
        )


class Stream(BaseModel):
    """One vehicle's bare packets."""

    vehicle: int
    unfinished: list[Assembly] = []
    """The last is the one being sent, if `sending`."""
    sending: bool = False
    echo: bool = False
    """Its START may have been a late repeat."""
    finished: list[int] = []
    finished_checksum: int | None = None
    last: Reception | None = None
    """Of the last whole file: its packets' digests, its checksum and what became of it."""

    def route(self, body: bytes, packet: Packet) -> tuple[Assembly | None, bool]:
        """The file that a packet belongs to, and whether it repeats one of the file before."""
        digest = crc32(body)
        repeat = digest in self.finished
        current = self.unfinished[-1] if self.sending else None
        if isinstance(packet, End) and not (current and current.file):
            repeat = repeat or packet.checksum == self.finished_checksum
        if isinstance(packet, Start):
            assembly = self._started(packet, current, repeat)
        elif current and isinstance(packet, Data) and current.is_exceeded_by(packet):
            if not repeat and (current.ended or self.echo):
                self.echo, current = False, None
            assembly = None if repeat else current or self._turn_to(self._new())
        else:
            assembly = current or self._turn_to(self._new())
        if assembly:
            assembly.digests.append(digest)
            # The first is kept too, as it is most likely the START.
            del assembly.digests[1:-REMEMBERED_PACKETS]
        return assembly, repeat

    def finish(self, assembly: Assembly) -> None:
        self.unfinished.remove(assembly)
        self.sending = self.echo = False
        self.finished, self.finished_checksum = assembly.digests, assembly.checksum

    def _started(self, start: Start, current: Assembly | None, repeat: bool) -> Assembly | None:
        name = file_name(start)
        same = (each for each in self.unfinished if (each.file, each.size) == (name, start.size))
        earlier = next(same, None)
        if current and current.file and current is not earlier and repeat and not current.ended:
            return None
        echo, self.echo = self.echo, repeat
        if current and current is not earlier and (current.file is None or echo):
            # Its packets came ahead of their START.
            if current.sure or not earlier:
                if earlier:
                    self.unfinished.remove(earlier)
                return current
            self.unfinished.remove(current)
        if earlier and (earlier is not current or earlier.ended):
            earlier.sure = []
        return self._turn_to(earlier or self._new())

    def _new(self) -> Assembly:
        return Assembly(id=f"{self.vehicle}/{uuid.uuid4().hex}", vehicle=self.vehicle)

    def _turn_to(self, assembly: Assembly) -> Assembly:
        others = [each for each in self.unfinished if each is not assembly]
        self.unfinished, self.sending = [*others, assembly][-MAX_UNFINISHED:], True
        return assembly
