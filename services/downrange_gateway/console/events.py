"""The route of the event feed, and the subscription that fills it."""

import asyncio
from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import Field

from downrange_formats.times import now_us
from downrange_gateway.answers import BlankIsUnset
from downrange_gateway.console.feed import Feed
from downrange_gateway.rights import Who, needs
from downrange_runtime.bus import Delivery
from downrange_runtime.listener import Listener
from downrange_runtime.service import Service
from downrange_runtime.validation import Strict

# While nobody asks for the feed.
REST_S = 10


class EventsQuery(BlankIsUnset, Strict):
    type: Annotated[str, Field(max_length=200)] = ""
    """What the type starts with."""
    routine: bool = True
    limit: Annotated[int, Field(ge=1, le=1_000)] = 100


def routes(service: Service) -> APIRouter:
    feed, since, router = Feed(), now_us(), APIRouter()

    def hear(event: Delivery) -> None:
        feed.add(event.message.body, round(event.sent_s * 1e6))

    listener = Listener(service.bus, ("#",), hear, REST_S)
    listening = asyncio.create_task(listener.run())

    @service.closing.push_async_callback
    async def _stop() -> None:
        listening.cancel()
        await asyncio.wait([listening])

    @router.get("/events")
    @needs("read", filters=True)
    async def events(who: Who, query: Annotated[EventsQuery, Query()]) -> dict[str, Any]:
        """The events that this gateway has seen since it started, newest first."""
        await listener.catch_up()
        found = feed.newest(query.limit, query.type, query.routine, who.sees)
        if who.is_limited:
            # Gaps between the numbers would tell how busy the other vehicles are.
            found = [each | {"number": len(found) - at} for at, each in enumerate(found)]
        return {"since": since, "events": found}

    return router
