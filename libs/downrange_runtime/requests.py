"""Request and reply over the bus, from the side that asks."""

import asyncio
import uuid
from dataclasses import replace
from typing import Any

import orjson
from pydantic import BaseModel

from downrange_runtime import tracing
from downrange_runtime.answers import TOO_LARGE, Joiner
from downrange_runtime.bus import Bus
from downrange_runtime.commands import COMMAND_TIMEOUT_S, Caller, Command, R, health_of
from downrange_runtime.errors import DownrangeError, RefusedError, UnavailableError
from downrange_runtime.topology import COMMANDS, JOINS_PARTS, Message, Queue

AFTER_NACK_S = 5
_OUR_FAULTS = "handler_failed", "crashed", TOO_LARGE


class Requester(Caller):
    """Sends a request again if the connection breaks, so every request must be safe to repeat."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._pending: dict[str, Joiner] = {}
        self._listener: asyncio.Task[None] | None = None
        self._reply_to: asyncio.Future[str] | None = None
        self._reached = False

    async def close(self) -> None:
        if self._listener:
            self._listener.cancel()
            await asyncio.wait([self._listener])

    async def send(self, command: Command[R, Any], request: R) -> dict[str, Any]:
        if command.checks_health:
            await self.ask(health_of(command.service))
        return await self.command(command.name, request, timeout_s=command.timeout_s)

    async def command(
        self, name: str, request: BaseModel | None = None, *, timeout_s: float = COMMAND_TIMEOUT_S
    ) -> dict[str, Any]:
        """By name, as `SERVICE.COMMAND`. A command that is not taken up in time is dropped."""
        try:
            body = request.model_dump_json().encode() if request else b"{}"
        except ValueError:
            # A text without a pattern or a length passes validation with half a surrogate pair.
            raise RefusedError(f"{name}: a text is not valid Unicode", code="invalid") from None
        message = Message(name, body, expires_s=timeout_s)
        return await self.request(COMMANDS, message, name.partition(".")[0], timeout_s=timeout_s)

    async def request(
        self, exchange: str, message: Message, service: str, *, timeout_s: float | None
    ) -> dict[str, Any]:
        trace = message.trace or tracing.current() or tracing.new_id()
        headers = {**message.headers, **tracing.caller_field(), JOINS_PARTS: True}
        message = replace(message, trace=trace, headers=headers)
        cause = f"The {service} service did not answer"
        try:
            async with asyncio.timeout(timeout_s):
                while True:
                    try:
                        answer: dict[str, Any] = orjson.loads(await self._ask(exchange, message))
                        break
                    except UnavailableError as error:
                        if error.code == "forbidden":
                            raise RefusedError(str(error), code=error.code) from None
                        # A broker that was never reached means a wrong address, not an outage.
                        if not self._reached or error.code == "unroutable":
                            raise
                        cause = f"{error} No answer came"
                        await asyncio.sleep(0.25)
        except TimeoutError:
            if block := await self._bus.block():
                cause = f"{block} No answer came"
            raise UnavailableError(
                f"{cause} within {timeout_s:g} s. See `downrange status`.", code="timeout"
            ) from None
        if answer.get("error") and "code" in answer:
            kind = DownrangeError if answer["code"] in _OUR_FAULTS else RefusedError
            raise kind(answer["error"], code=answer.get("code"))
        return answer

    async def _ask(self, exchange: str, message: Message) -> bytes:
        if self._reply_to is None or self._listener is None or self._listener.done():
            self._reply_to = asyncio.get_running_loop().create_future()
            self._listener = asyncio.create_task(self._listen(self._reply_to))
        listener = self._listener
        reply_to = await asyncio.shield(self._reply_to)
        key = uuid.uuid4().hex
        self._pending[key] = Joiner()
        answer = self._pending[key].whole
        either: list[asyncio.Future[Any]] = [answer, listener]
        try:
            await self._bus.publish(
                exchange, replace(message, reply_to=reply_to, correlation_id=key)
            )
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        except UnavailableError as error:
            if error.code != "nacked":
                raise
            # The nack may come from a subscriber's queue, while the service's took the message.
            await asyncio.wait(either, timeout=AFTER_NACK_S, return_when=asyncio.FIRST_COMPLETED)
            if not answer.done():
                raise
        finally:
            del self._pending[key]
        if not answer.done():
            raise UnavailableError("The connection to RabbitMQ broke.")
        return answer.result()

    async def _listen(self, reply_to: asyncio.Future[str]) -> None:
        try:
            # A node that is cut off from its cluster answers a ping, but cannot declare a queue.
            await self._bus.ping()
            self._reached = True
            async with self._bus.subscribe(Queue(), prefetch=256) as inbox:
                reply_to.set_result(inbox.name)
                while True:
                    [delivery] = await inbox.take()
                    if joiner := self._pending.get(delivery.message.correlation_id or ""):
                        joiner.add(delivery.message)
                    await delivery.ack()
        except DownrangeError as error:
            if not reply_to.done():
                reply_to.set_exception(error)
                reply_to.exception()  # Whoever asked may have timed out.
