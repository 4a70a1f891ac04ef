"""`client.limits` and `client.alarms`."""

from collections.abc import Iterable, Mapping
from typing import Any, cast

from downrange import alarm_messages as m
from downrange.commands import alarms as commands
from downrange.names import Names, listed
from downrange.transport import Transport
from downrange.whereabouts import local_user
from downrange_formats.times import AnyDuration, AnyTime


class Limits:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    async def set(
        self,
        vehicle: int,
        channel: str,
        *,
        states: Mapping[str, str] | None = None,
        persistence: int | None = None,
        recovery: int | None = None,
        stale: str | None = None,
        stale_after: AnyDuration | None = None,
        **ranges: tuple[float | None, float | None],
    ) -> m.LimitsChanged:
        """As `set(1, "temp", warning=(20, 30), critical=(None, 35))`."""
        limits = {
            "channel": channel,
            "ranges": {level: {"low": low, "high": high} for level, (low, high) in ranges.items()},
            "states": states or {},
            "persistence": persistence,
            "recovery": recovery,
            "stale": stale,
            "stale_after": stale_after,
        }
        return await self.set_many(vehicle, [limits])

    async def set_many(self, vehicle: int, limits: Iterable[Mapping[str, Any]]) -> m.LimitsChanged:
        """Up to 10,000 channels in one step, each with the fields of `ChannelLimits`."""
        fields = {"vehicle": vehicle, "limits": [*limits], "by": local_user()}
        return await self._transport.ask(commands.SET_LIMITS, **fields)

    async def clear(self, vehicle: int, channel: str) -> m.LimitsChanged:
        return await self._transport.ask(commands.CLEAR_LIMITS, vehicle=vehicle, channel=channel)

    async def set_link(
        self, vehicle: int, link: str, *, level: str = "warning", after: AnyDuration = 0
    ) -> m.LimitsChanged:
        """Raise an alarm once the link has been down for so long."""
        fields = {
            "vehicle": vehicle,
            "link": link,
            "level": level,
            "after": after,
            "by": local_user(),
        }
        return await self._transport.ask(commands.SET_LINK_LIMIT, **fields)

    async def clear_link(self, vehicle: int, link: str) -> m.LimitsChanged:
        return await self._transport.ask(commands.CLEAR_LINK_LIMIT, vehicle=vehicle, link=link)

    async def list(self, vehicle: int, *channels: Names) -> m.AllLimits:
        """The limits that hold for these channels, or for all."""
        query = {"channel": listed(*channels)}
        found = await self._transport.gateway.json(f"/vehicles/{vehicle:d}/limits", query)
        return cast(m.AllLimits, found)


class Alarms:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    async def list(
        self,
        vehicle: int | None = None,
        *,
        all: bool = False,
        channel: str | None = None,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
        limit: int | None = None,
    ) -> m.Alarms:
        """The open alarms, or `all`, that overlap a range. The latest comes first."""
        path = "/alarms" if vehicle is None else f"/vehicles/{vehicle:d}/alarms"
        query = {
            "all": all,
            "channel": channel,
            "begin": begin,
            "end": end,
            "run": run,
            "limit": limit,
        }
        return m.Alarms(**await self._transport.gateway.json(path, query))

    async def ack(
        self, vehicle: int, id: int, comment: str | None = None, *, level: str | None = None
    ) -> m.Alarm:
        """With `level`, it is refused if the alarm has become worse than that."""
        fields = {"vehicle": vehicle, "id": id, "comment": comment, "level": level}
        return await self._transport.ask(commands.ACKNOWLEDGE, **fields, by=local_user())

    async def shelve(
        self, vehicle: int, id: int, duration: AnyDuration, comment: str | None = None
    ) -> m.Alarm:
        fields = {"vehicle": vehicle, "id": id, "comment": comment, "duration": duration}
        return await self._transport.ask(commands.SHELVE, **fields, by=local_user())

    async def unshelve(self, vehicle: int, id: int) -> m.Alarm:
        return await self._transport.ask(commands.UNSHELVE, vehicle=vehicle, id=id, by=local_user())
