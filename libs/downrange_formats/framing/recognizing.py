"""Telling from a recording's first bytes that it holds frames, and with which options."""

import re
from binascii import crc_hqx
from collections import Counter
from collections.abc import Iterator
from itertools import islice, pairwise

from downrange_formats.framing.fprime_frames import FprimeFrames
from downrange_formats.framing.stream import Lull, Tally
from downrange_formats.framing.transfer_frames import (
    HEADER_BYTES,
    TransferFrames,
    randomized,
    read_head,
)
from downrange_formats.framing_options import MAX_FRAME_BYTES, SYNC_MARKER, Framing, FramingKind

_KINDS: tuple[FramingKind, ...] = "tm", "aos"
_RUN, _MOST_TRIES = 4, 20


def guess_options(head: bytes) -> str | None:
    """The options that would read it, as far as they can be told, or None if it has no frames."""
    if FprimeFrames(Tally()).feed(head, Lull.END):
        return "--framing fprime"
    return _with_marker(head) or _without_marker(head)


def _with_marker(data: bytes) -> str | None:
    starts = [each.end() for each in re.finditer(re.escape(SYNC_MARKER), data)]
    distances = Counter(b - a for a, b in pairwise(starts))
    if not distances or distances.most_common(1)[0][1] <= distances.total() // 2:
        return None
    size = distances.most_common(1)[0][0] - len(SYNC_MARKER)
    headers = [data[at : at + HEADER_BYTES] for at in starts[:-1]]
    for derandomize in "", " --derandomize":
        for kind in _KINDS:
            if _is_run([randomized(each) for each in headers] if derandomize else headers, kind):
                return (
                    f"--framing {kind} --sync-marker{derandomize}, with a --frame-bytes and "
                    f"--parity-bytes that add up to {size}"
                )
    return None


def _without_marker(data: bytes) -> str | None:
    for kind in _KINDS:
        for at, size in islice(_runs(data, kind), _MOST_TRIES):
            has_crc = not crc_hqx(data[at : at + size], 0xFFFF)
            # Packets of one size count up as frames do, but no pointer in them leads to a packet.
            framing, tally = Framing(kind=kind, frame_bytes=size, crc=has_crc), Tally()
            TransferFrames(tally, framing).feed(data[at:], Lull.END)
            if has_crc or tally.packets > 2 * max(0, tally.cut_packets - tally.lost_frames - 1):
                return f"--framing {kind} --frame-bytes {size}{'' if has_crc else ' --no-crc'}"
    return None


def _runs(data: bytes, kind: FramingKind) -> Iterator[tuple[int, int]]:
    """Where headers stand at a steady distance, and that distance."""
    for at in range(min(MAX_FRAME_BYTES, len(data) - HEADER_BYTES)):
        if data[at] >> 6 != (kind == "aos") or (kind == "tm" and data[at + 4] & 0x78 != 0x18):
            continue
        second = at + 15
        while (second := data.find(data[at : at + 1], second + 1, at + MAX_FRAME_BYTES + 1)) > 0:
            places = range(at, len(data) - HEADER_BYTES, size := second - at)[:_RUN]
            is_enough = len(places) == _RUN or (at == 0 and not len(data) % size)
            if is_enough and _is_run([data[each : each + HEADER_BYTES] for each in places], kind):
                yield at, size


def _is_run(headers: list[bytes], kind: str) -> bool:
    """Whether they are of one spacecraft, and most of them count up."""
    heads = [head for each in headers if (head := read_head(each, kind))]
    if len(heads) < len(headers) or len({each.spacecraft for each in heads}) > 1:
        return False
    steps = [after.step_from(before) for before, after in pairwise(heads)]
    if kind == "tm":
        steps += [(after[2] - before[2]) % 256 for before, after in pairwise(headers)]
    return 0 not in steps and (not steps or 2 * steps.count(1) > len(steps) - steps.count(None))
