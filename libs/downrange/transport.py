"""The client's connections, and the choice between them for a command."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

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
        # Whoever names only a gateway means that deployment, and not the local stack's broker.
        only_http = self._environment.http_url and not self._environment.amqp_url
        caller = self.gateway if only_http else self.requester
        return await caller.send(command, request)

    async def close(self) -> None:
        for name in "requester", "bus", "gateway":
            if opened := self.__dict__.pop(name, None):
                await opened.close()
