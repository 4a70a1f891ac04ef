"""`client.derived`: channels that a formula works out from others."""

from downrange.commands import derived
from downrange.commands.derived import DerivedChannel, DerivedDeleted
from downrange.transport import Transport
from downrange.whereabouts import local_user


class Derived:
    def __init__(self, transport: Transport) -> None:
        self._ask = transport.ask

    async def set(
        self,
        vehicle: int,
        name: str,
        expression: str,
        *,
        units: str | None = None,
        description: str | None = None,
    ) -> DerivedChannel:
        """As `set(1, "power_W", "bus_V * bus_A")`. It holds at once, for past and live data."""
        said = {"expression": expression, "units": units, "description": description}
        return await self._ask(derived.SET, vehicle=vehicle, name=name, **said, by=local_user())

    async def delete(self, vehicle: int, name: str) -> DerivedDeleted:
        return await self._ask(derived.DELETE, vehicle=vehicle, name=name)

    async def list(self, vehicle: int) -> list[DerivedChannel]:
        """Also those of the settings."""
        return (await self._ask(derived.LIST, vehicle=vehicle)).derived
