"""Sending a file to the catalog's receiver as a vehicle would, and only what that lacks of it."""

import asyncio
import hashlib
from collections.abc import Awaitable, Callable, Iterator, Sequence
from itertools import count, islice
from pathlib import Path
from typing import Any, BinaryIO

from downrange_formats.fprime import packets
from downrange_formats.fprime.packets import Data, End, Start, write_packet
from downrange_runtime.errors import RefusedError

Deliver = Callable[[Sequence[bytes], str], Awaitable[list[dict[str, Any]]]]
"""Takes packets and the name of their transfer. The last of its answers is to the last packet."""
OnBytes = Callable[[int, int], None]

_DATA_BYTES = 65_532
# Each part is answered, so no more than this waits in the broker or is lost in an outage.
_PACKETS_AT_ONCE = 64


async def send_file(
    deliver: Deliver, path: Path, on_bytes: OnBytes | None = None
) -> dict[str, Any]:
    """The receiver's last word on it, with how many `bytes` had to be sent."""
    size, sent = check_sendable(path), 0
    name = packets.shorten(path.name.encode(errors="replace").decode(), 255).encode()
    with path.open("rb") as file:
        transfer, checksum = await asyncio.to_thread(_identify, file, name)
        lacked = size + 1
        while True:
            *_, known = await deliver([write_packet(0, Start(size, name, name))], transfer)
            if known["state"] == "stored":
                break
            missing = known.get("missing", [])
            # An answer names the first thousand holes, so a file may take several rounds.
            if lacked <= (lacked := size - known.get("received", 0)):
                break
            sequence, rest = count(1), _data(file, missing)
            while part := await asyncio.to_thread(lambda: list(islice(rest, _PACKETS_AT_ONCE))):  # noqa: B023
                *_, known = await deliver([write_packet(next(sequence), e) for e in part], transfer)
                sent += sum(len(each.content) for each in part)
                if on_bytes:
                    on_bytes(known.get("received", 0), size)
            *_, known = await deliver([write_packet(next(sequence), End(checksum))], transfer)
            if known["state"] != "incomplete":
                break
    if known["state"] != "stored":
        cause = known.get("reason") or "it changed while it was sent"
        raise RefusedError(f"{path} is not stored: {cause}", code=known.get("code") or "conflict")
    return known | {"bytes": sent}


def check_sendable(path: Path) -> int:
    """Gives its size."""
    size = path.stat().st_size
    if not path.is_file():
        raise RefusedError(f"{path} is not a file.", code="invalid")
    if size > packets.MAX_FILE_BYTES:
        raise RefusedError(f"{path} has 4 GiB or more, which is the limit.", code="too_large")
    return size


def _identify(file: BinaryIO, name: bytes) -> tuple[str, int]:
    """A transfer is named for its content, so that any machine can go on with it."""
    digest, checksum = hashlib.sha256(name + b"/"), 0
    while block := file.read(2**20):
        digest.update(block)
        checksum = packets.add_checksum(checksum, 0, block)
    return f"send-{digest.hexdigest()[:40]}", checksum


def _data(file: BinaryIO, missing: Sequence[Sequence[int]]) -> Iterator[Data]:
    for begin, end in missing:
        file.seek(begin)
        for offset in range(begin, end, _DATA_BYTES):
            yield Data(offset, file.read(min(_DATA_BYTES, end - offset)))
