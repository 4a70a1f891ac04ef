"""Sending a command to a vehicle: at most once, and never late.

A command is written to the history as sent before it is handed to one link. Whatever fails after
that, and however often the request comes again, it is not handed over a second time.
"""

import asyncio
import json
import time

from downrange.link_messages import LinkStatus, Uplink, Uplinked
from downrange.uplink_messages import (
    CommandParameter,
    KnownCommand,
    KnownCommands,
    ListCommands,
    SendCommand,
    SentCommand,
)
from downrange_formats.errors import FormatError
from downrange_formats.fprime.commands import Parameter
from downrange_formats.fprime.decoder import FprimeDecoder
from downrange_formats.fprime.types import Bool, Enum
from downrange_formats.times import now_us
from downrange_ingest.links.history import CommandHistory, Emit, entry_of
from downrange_ingest.storage.definitions import Definitions
from downrange_runtime import tracing
from downrange_runtime.bus import Bus
from downrange_runtime.database import Database, Document
from downrange_runtime.errors import RefusedError, UnavailableError
from downrange_runtime.topology import UPLINK, Message
from downrange_telemetry.links import status_of

FRESH_US = 5 * 10**6
"""A request has so long to reach ingest, and the command as long again to reach its link."""


class Commander:
    def __init__(
        self,
        database: Database,
        bus: Bus,
        definitions: Definitions,
        history: CommandHistory,
        emit: Emit,
    ) -> None:
        self._links, self._bus, self._definitions = database["links"], bus, definitions
        self._history, self._emit = history, emit

    async def list(self, request: ListCommands) -> KnownCommands:
        known = (await self._decoder(request.vehicle)).commands.by_name
        return KnownCommands(
            commands=[
                KnownCommand(
                    name=name,
                    opcode=each.opcode,
                    description=each.description,
                    parameters=[*map(_described, each.parameters)],
                )
                for name, each in sorted(known.items())
            ]
        )

    async def send(self, request: SendCommand) -> SentCommand:
        decoder = await self._decoder(request.vehicle)
        try:
            command = decoder.commands.find(request.name)
            packet = decoder.commands.encode(command, request.arguments).hex()
        except FormatError as error:
            raise RefusedError(f"Not sent: {error}.", code="invalid") from None
        if not await self._history.find(request.vehicle, request.id):
            link, heard = await self._link_for(request)
            _check_age(request, now := now_us())
            entry = SentCommand(
                id=request.id,
                vehicle=request.vehicle,
                name=command.name,
                arguments=[_as_text(each) for each in request.arguments],
                opcode=command.opcode,
                packet=packet,
                by=tracing.caller() or request.user,
                link=link.name,
                sent=now,
                state="sent",
            )
            # The status took a while to come, so the link's clock is at least this far.
            link_time = link.time + now - heard
            if await self._history.add(entry, request.timeout, link.stream, link_time):
                await self._hand_over(entry, link, decoder, link_time + FRESH_US)
        found = entry_of(await self._until_uplinked(request))
        if found.packet != packet:
            raise RefusedError(f"Not sent: {found.name} had that id already.", code="conflict")
        if found.state == "refused":
            raise RefusedError(f"Not sent: {found.detail}", code="not_connected")
        return found

    async def _hand_over(
        self, entry: SentCommand, link: LinkStatus, decoder: FprimeDecoder, deadline: int
    ) -> None:
        wire = decoder.wire
        uplink = Uplink(
            id=entry.id,
            packet=entry.packet,
            apid=wire.command_apid,
            spacecraft=wire.spacecraft,
            deadline=deadline,
        )
        key, body = f"{entry.vehicle}.{link.instance}", uplink.model_dump_json().encode()
        try:
            await self._bus.publish(UPLINK, Message(key, body, expires_s=FRESH_US / 1e6))
        except UnavailableError as error:
            # After any other failure the link may have it all the same.
            if error.code != "unroutable":
                raise
            refusal = Uplinked(id=entry.id, refusal=f"the link {link.name} is gone.")
            await self._history.note_uplinked(entry.vehicle, refusal)
        else:
            await self._emit("command.sent", entry, f"{entry.vehicle}/{entry.id}/sent")

    async def _until_uplinked(self, request: SendCommand) -> Document:
        """The link says whether it went out, and any replica may hear that."""
        pause_s, until = 0.005, time.monotonic() + FRESH_US / 1e6
        while True:
            found = await self._history.find(request.vehicle, request.id)
            assert found
            if found.get("uplinked") or found["state"] != "sent" or time.monotonic() > until:
                return found
            await asyncio.sleep(pause_s := min(2 * pause_s, 0.2))

    async def _link_for(self, request: SendCommand) -> tuple[LinkStatus, int]:
        """With the time at which it was last heard from."""
        query = {"veh": request.vehicle} | ({"name": request.link} if request.link else {})
        now, found = now_us(), await self._links.find(query).to_list(None)
        running = [(link, e["heard"]) for e in found if (link := status_of(e, now)).running]
        uplinks = [each for each in running if each[0].uplink]
        if connected := [each for each in uplinks if each[0].connected]:
            return max(connected, key=lambda each: each[0].last_data or 0)
        names = ", ".join(link.name for link, _ in uplinks or running)
        if uplinks:
            cause, code = f"no vehicle is connected to {names}", "not_connected"
        elif running:
            cause, code = f"uplink is off on {names}, which takes --uplink", "no_uplink"
        else:
            named = f" {request.link}" if request.link else ""
            cause, code = f"no link{named} of vehicle {request.vehicle} is running", "not_connected"
        raise RefusedError(f"Not sent: {cause}. See `downrange link list`.", code=code)

    async def _decoder(self, vehicle: int) -> FprimeDecoder:
        if isinstance(decoder := await self._definitions.decoder(vehicle), FprimeDecoder):
            return decoder
        raise RefusedError(
            f"Vehicle {vehicle} has no F Prime dictionary, and only those define commands. "
            f"Register one with `downrange telemetry register FILE --vehicle {vehicle}`.",
            code="no_dictionary",
        )


def _check_age(request: SendCommand, now: int) -> None:
    if abs(age := now - request.issued) > FRESH_US:
        when = f"{abs(age) / 1e6:,.0f} s {'ago' if age > 0 else 'in the future'}"
        raise RefusedError(
            f"Not sent: it was issued {when}, and a command never goes out late. "
            "If it was not held up on its way, check the sender's clock.",
            code="expired",
        )


def _as_text(argument: object) -> str:
    return argument if isinstance(argument, str) else json.dumps(argument, ensure_ascii=False)


def _described(parameter: Parameter) -> CommandParameter:
    name, type_, description = parameter
    choices = [*type_.labels.values()] if isinstance(type_, Enum) else []
    choices = ["true", "false"] if isinstance(type_, Bool) else choices
    return CommandParameter(name=name, type=type_.name, choices=choices, description=description)
