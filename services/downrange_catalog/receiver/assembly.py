"""Putting files together from packets. No I/O.

Our own packets name their transfer in a header. Other senders' *bare* packets do not, so `Stream`
must guess their file. A *repeat* equals a packet of a recently finished file. It may be a late
duplicate or belong to the new file, so it is used until another packet overwrites it. A wrong
guess can leave a hole, but wrong bytes are never stored, because they fail the checksum or a CRC.

A file may take several *attempts*, each from a START to an END. F Prime's `SendPartial` sends only
a range, and its END has the checksum of only that range.
"""

import uuid
from zlib import crc32

from pydantic import BaseModel, Field

from downrange.catalog_messages import Reception
from downrange_catalog.receiver import ranges
from downrange_catalog.receiver.ranges import Ranges
from downrange_formats.errors import FormatError
from downrange_formats.fprime.packets import (
    MAX_FILE_BYTES,
    Cancel,
    Data,
    End,
    Packet,
    Start,
    file_name,
    folders_of,
)

MAX_RANGES = 10_000
MAX_UNFINISHED = 100
REPORTED_HOLES = 1_000
REMEMBERED_PACKETS, REMEMBERED_OF_WAITING = 2_048, 64
REMEMBERED_CHECKSUMS = 16
CHEAP_TO_CHECK_BYTES = 2**18


class Assembly(BaseModel):
    id: str
    vehicle: int
    file: str | None = None
    source: str | None = None
    destination: str | None = None
    folders: list[str] = []
    """Those of its destination."""
    size: int | None = None
    checksum: int | None = None
    """That of the last END."""
    checksums: list[int] = []
    """Those of earlier attempts, any of which may be that of the whole file."""
    is_spanned: bool = False
    """An earlier attempt had both ends of the file, so one of `checksums` surely is."""
    have: Ranges = []
    sure: Ranges = []
    """The part of `have` that came in this attempt, and not as a repeat."""
    attempt: Ranges = []
    """As `sure`, with the repeats that came just where the attempt had got to."""
    earlier: Ranges = []
    """What the earlier attempts brought."""
    sure_start: bool = False
    overtaken: int = 0
    """So many packets came before its START. They may be the rest of a file that lost its own."""
    ended: bool = False
    """This attempt has had an END or a CANCEL that was not a repeat."""
    doubted: bool = False
    """It has failed a check, so only what is `sure` counts as received."""
    tried: bool = False
    """It was checked in the middle of this attempt, and is not worth it again before the END."""
    pieces: int = 0
    """How many pieces of it are in the database."""
    result: Reception | None = None
    held: bool = False
    """The store refused the whole file, and its sender will not retry, so we must."""
    digests: list[int] = []
    """The CRCs of its latest bare packets."""
    heard: int | None = None
    """When its last bare packet came."""
    unsaved: list[Data] = Field(default=[], exclude=True)

    @property
    def is_stored(self) -> bool:
        return self.result is not None and self.result.state == "stored"

    @property
    def is_sure(self) -> bool:
        return self.size is not None and ranges.covers(self.sure, 0, self.size)

    @property
    def span(self) -> tuple[int, int]:
        """From the first byte of this attempt to its last."""
        return (self.attempt[0][0], self.attempt[-1][1]) if self.attempt else (0, 0)

    @property
    def is_partial(self) -> bool:
        """Whether this attempt has ended without one end of the file, or without both."""
        return self.ended and bool(self.attempt) and self.span != (0, self.size)

    def is_proven(self, whole: int, of_span: int, is_product: bool) -> bool:
        """Whether its bytes are right, given their checksum and that of this attempt's span."""
        if whole == self.checksum or whole in self.checksums:
            return True
        # The END that had the whole file's checksum never came, or was not sent.
        told = ranges.union(self.earlier, self.attempt)
        if not (self.is_partial and ranges.covers(told, 0, self.size or 0)):
            return False
        return is_product or (of_span == self.checksum and not self.is_spanned)

    def begin_attempt(self) -> None:
        if self.doubted:
            # What was there before the last attempt is of another file, or damaged.
            self.have, self.earlier, self.checksums = [*self.sure], [*self.sure], []
            self.doubted = self.is_spanned = False
        else:
            self.earlier = ranges.union(self.earlier, self.attempt)
        if self.ended and self.checksum is not None:
            self.checksums = [*self.checksums[: REMEMBERED_CHECKSUMS - 1], self.checksum]
            self.is_spanned |= self.span == (0, self.size)
        self.sure, self.attempt, self.checksum = [], [], None
        self.ended, self.tried, self.overtaken = False, False, 0

    def distrust(self) -> None:
        """Its packets so far came before its START, and count only if the checksum holds."""
        self.overtaken = len(self.digests) if self.sure or self.ended else 0
        self.sure, self.attempt, self.earlier, self.checksums = [], [], [], []
        self.ended = self.is_spanned = self.doubted = False

    def is_past(self, packet: Packet) -> bool:
        """Whether this attempt is over, or has got beyond the packet's place."""
        if self.ended or not isinstance(packet, Data):
            return self.ended
        return packet.offset < self.span[1] or self.is_exceeded_by(packet)

    def is_exceeded_by(self, data: Data) -> bool:
        most = MAX_FILE_BYTES if self.size is None else self.size
        return data.offset + len(data.content) > most

    def accept(self, packet: Packet, *, repeat: bool = False) -> bool:
        """Whether the file is now whole, and worth a check."""
        was_sure = self.is_sure
        match packet:
            case Start(size=size):
                self.file, self.size, self.sure_start = file_name(packet), size, not repeat
                self.source, self.destination = (p.decode(errors="replace") for p in packet[1:])
                self.folders = folders_of(packet)
            case Data():
                self._fill(packet, repeat)
            case End(checksum) if self.checksum is None or not (repeat and self.ended):
                if self.overtaken and not repeat and self.checksum not in (None, checksum):
                    # They had an END of their own, so they were another file's.
                    self.digests = self.digests[self.overtaken :]
                    self.have, self.overtaken = [*self.attempt], 0
                self.checksum = checksum
        self.ended |= not repeat and isinstance(packet, End | Cancel)
        self.result = None
        has_checksum = self.checksum is not None or self.checksums
        if self.size is None or not has_checksum or not ranges.covers(self.have, 0, self.size):
            return False
        if isinstance(packet, Start) and not (self.sure or self.ended or self.overtaken):
            # Only repeats have come so far, so this START names the file that follows them.
            return False
        cheap = not (self.doubted or self.tried) or self.size <= CHEAP_TO_CHECK_BYTES
        return cheap or isinstance(packet, End) or (self.is_sure and not was_sure)

    def report(self) -> Reception:
        have = self.sure if self.doubted else self.have
        if self.tried and not self.doubted:
            have = ranges.union(self.earlier, self.attempt)
        have = have if self.size is None else ranges.clip(have, self.size)
        return self.result or Reception(
            vehicle=self.vehicle,
            file=self.file,
            size=self.size,
            state="incomplete",
            received=sum(end - begin for begin, end in have),
            missing=ranges.holes(have, self.size or 0)[:REPORTED_HOLES],
            source=self.source,
            destination=self.destination,
        )

    def _fill(self, data: Data, repeat: bool) -> None:
        begin, end = data.offset, data.offset + len(data.content)
        if self.is_exceeded_by(data) and not repeat:
            raise FormatError(f"the DATA packet ends at byte {end:,}, beyond its file")
        if len(self.have) >= MAX_RANGES and not ranges.covers(self.have, max(begin - 1, 0), begin):
            raise FormatError(f"the file has over {MAX_RANGES:,} holes: fill some first")
        if not (repeat and ranges.covers(self.sure, begin, end)):
            self.unsaved.append(data)
            ranges.add(self.have, begin, end)
        if not repeat:
            ranges.add(self.sure, begin, end)
        is_in_turn = self.file and not self.ended and self.span[1] in (0, begin)
        if not repeat or is_in_turn:
            ranges.add(self.attempt, begin, end)


class Stream(BaseModel):
    """One vehicle's bare packets."""

    vehicle: int
    unfinished: list[Assembly] = []
    """While `sending`, the last one is the file that is arriving."""
    sending: bool = False
    finished: list[int] = []
    """Digests of the latest packets of whole files."""
    finished_checksum: int | None = None
    last: Reception | None = None
    """What became of the last finished file."""
    trailing: bool = False
    """That file was whole before its last attempt was over, and the rest of that is to come."""

    def route(self, body: bytes, packet: Packet, in_order: bool) -> tuple[Assembly | None, bool]:
        """The file that a packet belongs to, and whether it is a repeat.

        Packets that come `in_order` may be lost or doubled, but never overtake each other.
        """
        digest = crc32(body)
        repeat = digest in self.finished
        if self.trailing and not isinstance(packet, Start):
            self.trailing = isinstance(packet, Data)
            return None, True
        self.trailing = False
        assembly: Assembly | None
        assembly = current = self.unfinished[-1] if self.sending else self._turn_to(self._new())
        if isinstance(packet, Start):
            assembly = self._started(packet, current, repeat, in_order)
        elif in_order and not repeat and current.is_past(packet):
            if digest in current.digests:
                return None, True
            # The next file has lost its START, and must not be stored under this one's name.
            assembly = self._turn_to(self._new())
        elif isinstance(packet, End) and not current.sure_start:
            repeat = repeat or packet.checksum == self.finished_checksum
        elif isinstance(packet, Data) and not repeat and current.is_exceeded_by(packet):
            if not current.sure_start:
                current.file = current.size = None
            elif current.ended:
                assembly = self._turn_to(self._new())
        if assembly:
            assembly.digests.append(digest)
            # The first is kept too, as it is most likely the START.
            del assembly.digests[1:-REMEMBERED_PACKETS]
        return assembly, repeat

    def finish(self, assembly: Assembly) -> None:
        self.unfinished = [each for each in self.unfinished if each is not assembly]
        self.sending, self.trailing = False, bool(assembly.earlier) and not assembly.ended
        self.finished = [*self.finished, *assembly.digests][-REMEMBERED_PACKETS - 1 :]
        self.finished_checksum = assembly.checksum

    def abandon(self, before: int) -> None:
        """Give up the files that have had no packet since then."""
        kept = [each for each in self.unfinished if each.heard is None or each.heard >= before]
        self.sending = self.sending and kept[-1:] == self.unfinished[-1:]
        self.unfinished = kept

    def _started(
        self, start: Start, current: Assembly, repeat: bool, in_order: bool
    ) -> Assembly | None:
        key = folders_of(start), file_name(start), start.size
        same = (each for each in self.unfinished if (each.folders, each.file, each.size) == key)
        earlier = next(same, None)
        if in_order:
            self.unfinished = [each for each in self.unfinished if each.file]
        elif repeat and current is not earlier:
            too_small = current.sure and current.sure[-1][1] > start.size
            if too_small or (current.sure_start and not (current.ended and current.have)):
                return None
        if not (in_order or current is earlier or current.sure_start):
            # The current file has no START yet, so its packets may have overtaken this one.
            if not earlier and not current.result:
                current.distrust()
                return current
            self.unfinished.remove(current)
        if earlier and (earlier is not current or earlier.ended or earlier.attempt):
            earlier.begin_attempt()
        return self._turn_to(earlier or self._new())

    def _new(self) -> Assembly:
        return Assembly(id=f"{self.vehicle}/{uuid.uuid4().hex}", vehicle=self.vehicle)

    def _turn_to(self, assembly: Assembly) -> Assembly:
        others = [each for each in self.unfinished if each is not assembly]
        for each in others:
            del each.digests[1:-REMEMBERED_OF_WAITING]
        self.unfinished, self.sending = [*others, assembly][-MAX_UNFINISHED:], True
        return assembly
