"""Reading a file of frames or packets, with the deframer that a link would use."""

from collections.abc import Iterator
from typing import BinaryIO

from downrange_formats import ccsds
from downrange_formats.errors import FormatError
from downrange_formats.framing import Framing, Lull, Tally, new_deframer
from downrange_formats.framing.recognizing import guess_options


def read_recording(
    stream: BinaryIO, framing: Framing, tally: Tally, chunk_bytes: int = 2**19
) -> Iterator[list[bytes]]:
    """Its packets, a chunk at a time. It raises if there are none, or it needs other options."""
    ccsds.check_prefix(framing.prefix_bytes)
    head = stream.read(ccsds.HEAD_BYTES)
    ccsds.refuse_packed(head)
    if framing.kind == "packets":
        check_is_bare(head, framing.prefix_bytes)
    deframer, block = new_deframer(framing, tally), head
    while block:
        if packets := deframer.feed(block):
            yield packets
        block = stream.read(chunk_bytes)
    if packets := deframer.feed(lull=Lull.END):
        yield packets
    if head and not tally.packets:
        raise _without_packets(head, framing, tally)


def check_is_bare(head: bytes, prefix_bytes: int) -> None:
    """Skipping what lies between the packets in frames would read some, and misread others."""
    if not ccsds.lines_up(head, prefix_bytes):
        if options := guess_options(head):
            raise FormatError(f"it holds frames, and not bare packets. Try {options}")
        if ccsds.guess_prefix(head, prefix_bytes) is not None:
            ccsds.read_headers(head, prefix_bytes=prefix_bytes)


def damage(tally: Tally) -> list[str]:
    """A sentence for each kind of damage that a recording had."""
    found = []
    if tally.skipped_bytes:
        places = [f"{begin:,} to {end:,}" for begin, end in tally.first_stretches]
        more = ", and more" if tally.stretches > len(places) else ""
        found.append(
            f"Skipped {_some(tally.skipped_bytes, 'byte')} in "
            f"{_some(tally.stretches, 'damaged stretch', 'es')}: bytes {', '.join(places)}{more}."
        )
    if tally.bad_frames or tally.lost_frames:
        found.append(
            f"{_some(tally.frames, 'frame')} could be read, and {tally.bad_frames:,} could not. "
            f"The frame counts show {tally.lost_frames:,} to be missing."
        )
    if tally.cut_packets:
        found.append(f"Left out {_some(tally.cut_packets, 'packet')} that came only in part.")
    return found


def _without_packets(head: bytes, framing: Framing, tally: Tally) -> FormatError:
    if framing.kind == "packets":
        ccsds.read_headers(head, prefix_bytes=framing.prefix_bytes)
        return FormatError("it holds no space packet")
    found = f"its {_some(tally.frames, 'frame')} hold no whole packet"
    if not tally.frames:
        found = f"no frame in it fits --framing {framing.kind} with these options"
    if options := guess_options(head):
        return FormatError(f"{found}. It looks like {options}")
    if ccsds.lines_up(head, 0):
        return FormatError(f"{found}. It looks like bare packets: leave --framing out")
    if framing.kind == "fprime":
        return FormatError(f"{found}. F Prime 4 sends TM frames, which take --framing tm")
    return FormatError(f"{found}. Check --frame-bytes, --sync-marker, --derandomize and --no-crc")


def _some(count: int, noun: str, plural: str = "s") -> str:
    return f"{count:,} {noun}{'' if count == 1 else plural}"
