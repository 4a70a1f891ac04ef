"""Dividing frames into messages."""

from collections.abc import Iterator

import pyarrow as pa

from downrange import wire
from downrange_formats.frames import count_samples
from downrange_formats.limits import MAX_MESSAGE_BYTES

# Below the limit, because ingest holds a whole message in memory.
_SAMPLES_PER_MESSAGE = 750_000


def message_parts(frames: list[pa.Table]) -> Iterator[list[pa.Table]]:
    """The frames in parts that fit in a message, as far as can be told without writing them."""
    fits = sum(each.nbytes for each in frames) <= MAX_MESSAGE_BYTES
    if (fits and sum(map(count_samples, frames)) <= _SAMPLES_PER_MESSAGE) or _is_whole(frames):
        yield frames
        return
    for half in _halves(frames):
        yield from message_parts(half)


def arrow_bodies(frames: list[pa.Table]) -> Iterator[bytes]:
    """One message if they fit in one, and else as many as it takes."""
    for part in message_parts(frames):
        body = wire.frames_to_arrow(part)
        if len(body) <= MAX_MESSAGE_BYTES or _is_whole(part):
            yield body
        else:
            for half in _halves(part):
                yield from arrow_bodies(half)


def _is_whole(frames: list[pa.Table]) -> bool:
    """Whether they cannot be divided."""
    return len(frames) <= 1 and all(len(each) <= 1 for each in frames)


def _halves(frames: list[pa.Table]) -> tuple[list[pa.Table], list[pa.Table]]:
    if len(frames) == 1:
        frames = [frames[0][: len(frames[0]) // 2], frames[0][len(frames[0]) // 2 :]]
    return frames[: len(frames) // 2], frames[len(frames) // 2 :]
