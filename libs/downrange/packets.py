"""`client.packets`: the packet log."""

from collections.abc import AsyncIterator, Iterable
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from downrange import wire
from downrange.messages import Span
from downrange.names import Names, listed
from downrange_formats.times import AnyTime

if TYPE_CHECKING:
    from downrange.http import Gateway


class Packets:
    """A range is in packet time, or in reception time for the packets that have none."""

    def __init__(self, gateway: "Gateway") -> None:
        self._gateway = gateway

    async def show(
        self,
        vehicle: int,
        *,
        apid: int | None = None,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
        limit: int = 1,
    ) -> list[dict[str, Any]]:
        """The first packets, each with `hex`, `time`, `received`, `stream` and `definition`."""
        query = {"apid": apid, "begin": begin, "end": end, "run": run, "limit": limit}
        found = await self._gateway.json(f"/vehicles/{vehicle:d}/packets/show", query)
        return list(found["packets"])

    def export(
        self,
        vehicle: int,
        *,
        apid: int | None = None,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
    ) -> AsyncIterator[bytes]:
        """The packets, byte for byte and in the order received, in chunks of any size."""
        query = {"apid": apid, "begin": begin, "end": end, "run": run}
        return self._gateway.chunks(f"/vehicles/{vehicle:d}/packets/export", query)

    async def samples(
        self,
        vehicle: int,
        channels: Names,
        *,
        except_apids: Iterable[int] = (),
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
    ) -> list[pa.Table]:
        """Frames of these channels, from each packet by the definition that decoded it."""
        span = Span.model_validate({"begin": begin, "end": end, "run": run}).model_dump()
        wanted = span | {"channels": listed(channels), "except_apids": [*except_apids]}
        route = f"/vehicles/{vehicle:d}/packets/samples"
        async with self._gateway.stream("POST", route, json=wanted) as response:
            return wire.frames_from_arrow(await response.aread())

    async def list(
        self,
        vehicle: int,
        *,
        apid: int | None = None,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
    ) -> list[dict[str, Any]]:
        """For each `apid`, its `packets`, `bytes` and `undecoded`, from `first` to `last`."""
        query = {"apid": apid, "begin": begin, "end": end, "run": run}
        return [*(await self._gateway.json(f"/vehicles/{vehicle:d}/packets", query))["apids"]]
