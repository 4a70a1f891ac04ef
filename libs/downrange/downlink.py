"""Handing F Prime file packets to the catalog's receiver, in order."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import accumulate, groupby
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import orjson

from downrange.catalog_messages import IN_ORDER_HEADER
from downrange_formats.fprime.packets import is_end
from downrange_runtime.bus import Bus
from downrange_runtime.requests import Requester
from downrange_runtime.tasks import run_together
from downrange_runtime.topology import DOWNLINK, Message

if TYPE_CHECKING:
    from downrange.http import Gateway

FILE_PACKETS = "application/octet-stream"
MOST_BODY_BYTES = 2**20
_AT_ONCE = 256


async def publish_file_packets(bus: Bus, vehicle: int, packets: Sequence[bytes]) -> None:
    """Return once the broker has them all."""
    for at in range(0, len(packets), _AT_ONCE):
        messages = (_message(vehicle, each) for each in packets[at : at + _AT_ONCE])
        await run_together(*(bus.publish(DOWNLINK, each) for each in messages))


async def deliver_file_packets(
    bus: Bus, requester: Requester, vehicle: int, packets: Sequence[bytes], timeout_s: float | None
) -> list[dict[str, Any]]:
    """Return once the receiver has them all, with what it has of each file."""
    files, start = [], 0
    for stop in _answered(packets):
        await publish_file_packets(bus, vehicle, packets[start:stop])
        last, start = _message(vehicle, packets[stop]), stop + 1
        files.append(await requester.request(DOWNLINK, last, "catalog", timeout_s=timeout_s))
    return list(filter(None, files))


async def post_file_packets(
    gateway: "Gateway", vehicle: int, packets: Sequence[bytes], timeout_s: float | None
) -> list[dict[str, Any]]:
    """As `deliver_file_packets`, through a gateway."""
    from downrange.http import limits

    async def post(body: bytes) -> list[dict[str, Any]]:
        path, waits = f"/vehicles/{vehicle:d}/downlink", limits(timeout_s or 3_600)
        request = {"content": body, "headers": {"Content-Type": FILE_PACKETS}, "timeout": waits}
        async with gateway.stream("POST", path, None, **request) as response:
            return list(orjson.loads(await response.aread())["files"])

    files: list[dict[str, Any]] = []
    # A packet may begin just before a multiple of this, and have 64 kB.
    parts = (end // (MOST_BODY_BYTES - 2**17) for end in accumulate(map(len, packets)))
    for _, part in groupby(zip(parts, packets, strict=True), itemgetter(0)):
        body = b"".join(packet for _, packet in part)
        files += await gateway.insist(partial(post, body), timeout_s)
    return files


def _answered(packets: Sequence[bytes]) -> Iterable[int]:
    return (at for at, each in enumerate(packets) if is_end(each) or at == len(packets) - 1)


def _message(vehicle: int, packet: bytes) -> Message:
    return Message(str(vehicle), packet, FILE_PACKETS, {IN_ORDER_HEADER: True})
