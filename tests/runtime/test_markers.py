"""A marker through a queue."""

import asyncio

import pytest

from downrange_runtime.consumer import Consumer
from downrange_runtime.markers import answering_markers, catch_up, is_marker
from downrange_runtime.requests import Requester
from downrange_runtime.topology import COMMANDS, Message
from tests.runtime.conftest import consuming


async def test_catching_up_waits_for_all_earlier_messages(bus, queue):
    handled = []

    async def slowly(messages):
        await asyncio.sleep(0.05)
        handled.extend(each.body for each in messages)
        return [{}] * len(messages)

    for body in b"1", b"", b"3":
        await bus.publish(COMMANDS, Message(queue.name, body))
    requester = Requester(bus)
    async with consuming(Consumer(bus, queue, answering_markers(slowly), batch=2)):
        await catch_up(requester, queue, "test", 60)
        assert handled == [b"1", b"", b"3"]
    await requester.close()


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        pytest.param(Message("q", b""), True, id="the-catalog's-of-0.2.0"),
        pytest.param(Message("q", b"{}"), True, id="the-quota's-of-0.2.0"),
        pytest.param(Message("q", b"{}", exchange=COMMANDS), False, id="through-an-exchange"),
        pytest.param(Message("q", b"[1]"), False, id="with-content"),
    ],
)
def test_what_counts_as_a_marker(message, expected):
    assert is_marker(message) is expected
