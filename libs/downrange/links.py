"""`client.links` and `client.commands`: the connections to vehicles, and commanding them."""

import getpass
from contextlib import suppress
from typing import Any

from downrange.commands import ingest
from downrange.polling import wait_until
from downrange.transport import Transport
from downrange.uplink_messages import OPEN
from downrange_formats.times import AnyDuration, AnyTime
from downrange_runtime.errors import RefusedError

Entries = list[dict[str, Any]]
_PAGE = 2_000


class Links:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    async def list(self, vehicle: int | None = None) -> Entries:
        """Each with `name`, `vehicle`, `connected`, its rates and its counts."""
        found = await self._transport.gateway.json("/link-status", {"vehicle": vehicle})
        return [*found["links"]]

    async def forget(self, vehicle: int, name: str) -> None:
        """Take a link that no longer runs off the list."""
        await self._transport.ask(ingest.FORGET_LINK, vehicle=vehicle, name=name)


class Commands:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    async def send(
        self,
        vehicle: int,
        name: str,
        *arguments: Any,
        wait: bool = False,
        timeout: AnyDuration | None = None,
        link: str | None = None,
    ) -> dict[str, Any]:
        """Send it at most once, and give its `id` and `state`. With `wait`, the final state."""
        fields: dict[str, Any] = {"arguments": arguments, "timeout": timeout, "link": link}
        with suppress(OSError, KeyError):
            fields["user"] = getpass.getuser()
        sent = await self._transport.ask(ingest.SEND_COMMAND, vehicle=vehicle, name=name, **fields)
        return await self.wait(vehicle, sent.id) if wait else sent.model_dump()

    async def wait(self, vehicle: int, id: str) -> dict[str, Any]:
        """Until its `state` is `completed`, `failed`, `no_answer` or `refused`."""

        async def look() -> dict[str, Any]:
            found = await self._transport.ask(ingest.COMMAND_HISTORY, vehicle=vehicle, id=id)
            if not found.commands:
                raise RefusedError(f"Vehicle {vehicle} has no command {id}.", code="not_found")
            return found.commands[0].model_dump()

        return await wait_until(lambda e: e["state"] not in OPEN, await look(), look, outage_s=60)

    async def history(
        self,
        vehicle: int,
        *,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
        limit: int | None = None,
    ) -> Entries:
        """In the order sent. With a `limit`, the latest so many."""
        found: Entries = []
        while (wanted := min(_PAGE, (limit or 2**63) - len(found))) > 0:
            page = await self._transport.ask(
                ingest.COMMAND_HISTORY, vehicle=vehicle, begin=begin, end=end, run=run, limit=wanted
            )
            found[:0] = [each.model_dump() for each in page.commands]
            if len(page.commands) < wanted:
                break
            end = page.commands[0].sent
        return found

    async def list(self, vehicle: int) -> Entries:
        """Those of the vehicle's dictionary, each with its `name` and `parameters`."""
        found = await self._transport.ask(ingest.LIST_COMMANDS, vehicle=vehicle)
        return [each.model_dump() for each in found.commands]
