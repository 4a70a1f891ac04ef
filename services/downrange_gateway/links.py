"""The routes for links' statuses, and for file packets that come without a link."""

import asyncio
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request
from pydantic import BaseModel

from downrange.catalog_messages import Reception, TransmissionId
from downrange.downlink import MOST_BODY_BYTES, deliver_file_packets
from downrange.link_messages import LinkStatus
from downrange.messages import Vehicle
from downrange_formats.fprime.packets import split_packets
from downrange_formats.times import now_us
from downrange_gateway.answers import BlankIsUnset, VehicleInPath
from downrange_gateway.bodies import FILE_BODY, whole_body
from downrange_gateway.budgets import Budget
from downrange_gateway.rights import Who, needs
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.validation import Strict
from downrange_telemetry import layout
from downrange_telemetry.links import read_links

_MOST_AT_ONCE, _TIMEOUT_S = 16, 120
_CROWDED = "The gateway holds as many file packets as it can. Send them again."


class LinksQuery(BlankIsUnset, Strict):
    vehicle: Vehicle | None = None


class LinkStatuses(BaseModel):
    links: list[LinkStatus]


class Receptions(BaseModel):
    files: list[Reception]


async def routes(service: Service, requester: Requester) -> APIRouter:
    database = await service.readable(layout.DATABASE, layout.FORMAT_VERSION)
    router, senders = APIRouter(), Budget(_MOST_AT_ONCE, _CROWDED)

    @router.get("/link-status")
    @needs("read", filters=True)
    async def link_status(query: Annotated[LinksQuery, Query()], who: Who) -> LinkStatuses:
        """Every link of the token's vehicles that has reported in the last 30 days."""
        found = await read_links(database, now_us(), query.vehicle)
        return LinkStatuses(links=[each for each in found if who.sees(each.vehicle)])

    @router.post("/vehicles/{vehicle}/downlink", response_model=Receptions, openapi_extra=FILE_BODY)
    @needs("publish")
    async def downlink(
        vehicle: VehicleInPath,
        who: Who,
        request: Request,
        transfer: Annotated[TransmissionId | None, Query()] = None,
    ) -> dict[str, Any]:
        """Take up to 1 MiB of F Prime file packets, one after the other, as a link would send them.

        It answers with what the receiver has of each file that ended, and of the last one.
        `transfer` names the file that they are all of, to keep it apart from other senders'.
        """
        async with senders.taking(who.name, 1):
            body = await whole_body(request, MOST_BODY_BYTES)
            packets = await asyncio.to_thread(lambda: list(split_packets(body)))
            files = deliver_file_packets(
                service.bus, requester, vehicle, packets, _TIMEOUT_S, transfer
            )
            return {"files": await files}

    return router
