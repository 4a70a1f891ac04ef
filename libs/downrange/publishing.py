"""Publishing telemetry through the gateway, with the promises that the bus keeps."""

import asyncio
from collections import defaultdict
from contextlib import AsyncExitStack
from typing import Any

import orjson

from downrange.http import limits
from downrange.messages import Replace
from downrange.transport import Transport

_LONGEST_S = 3_600


class HttpPublisher:
    """Messages of one vehicle and stream reach ingest in the order in which they were given.

    The packet log and the inferred ends depend on that. So each message waits until the broker has
    the one before, which the gateway tells by its status, ahead of the receipt.
    """

    def __init__(self, transport: Transport, timeout_s: float | None) -> None:
        self._transport, self._timeout_s = transport, timeout_s
        self._turns = defaultdict[tuple[int, str], asyncio.Lock](asyncio.Lock)

    async def send(
        self, vehicle: int, stream: str, body: bytes, content_type: str, replace: Replace | None
    ) -> dict[str, Any]:
        gateway, has_had_turn = self._transport.gateway, False
        wait_s = _LONGEST_S if self._timeout_s is None else min(self._timeout_s, _LONGEST_S)
        query = {"stream": stream, "timeout": max(1, round(wait_s * 1e6)), "pipelined": True}
        if replace:
            query |= {f"replace_{name}": value for name, value in replace}

        async def attempt() -> dict[str, Any]:
            nonlocal has_had_turn
            if not has_had_turn:
                await turn.enter_async_context(self._turns[vehicle, stream])
                has_had_turn = True
            await gateway.reach()
            async with gateway.stream(
                "POST",
                f"/vehicles/{vehicle:d}/samples",
                query,
                content=body,
                headers={"Content-Type": content_type},
                timeout=limits(wait_s),
            ) as response:
                await turn.aclose()
                answer = dict(orjson.loads(whole := await response.aread()))
            if "detail" in answer:
                raise gateway.failure(answer["status"], whole)
            return answer

        async with AsyncExitStack() as turn:
            return await gateway.insist(attempt, self._timeout_s)
