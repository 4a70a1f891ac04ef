"""The client's connections, and the choice between them for a request."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from downrange.whereabouts import names_only_gateway
from downrange_runtime.bus import Bus
from downrange_runtime.commands import Caller, Command, R
from downrange_runtime.environment import Environment
from downrange_runtime.requests import Requester

# Loaded on first use: those who only publish need not wait for it.
if TYPE_CHECKING:
    from downrange.http import Gateway


class Transport(Caller):
    """Each connection is opened on first use."""

    def __init__(self, environment: Environment) -> None:
        self._environment = environment

    @cached_property
    def bus(self) -> Bus:
        return Bus(self._environment.require("amqp_url"))

    @cached_property
    def requester(self) -> Requester:
        """Sends any command over the bus."""
        return Requester(self.bus)

    @cached_property
    def gateway(self) -> "Gateway":
        """Calls any route of the HTTP API."""
        from downrange.http import Gateway

        found = self._environment
        return Gateway(found.require("http_url"), found.require("token"), found.ca_file)

    async def send(self, command: Command[R, Any], request: R) -> dict[str, Any]:
        if not names_only_gateway(self._environment):
            return await self.requester.send(command, request)
        gateway = self.gateway
        return await gateway.insist(lambda: gateway.send(command, request), command.timeout_s)

    async def close(self) -> None:
        for name in "requester", "bus", "gateway":
            if opened := self.__dict__.pop(name, None):
                await opened.close()
