"""Messages that were in a crash take turns, so that only the one that causes it is blamed."""

import asyncio

import pytest

from downrange_runtime.crashes import CrashNotes, _key
from downrange_runtime.database import Database
from downrange_runtime.topology import Message


@pytest.mark.slow
async def test_a_suspect_waits_for_one_that_is_held_up(stack, vehicle):
    slow, other = (Message(f"realtime.{vehicle}", body) for body in (b"slow", b"other"))
    async with Database(stack.connection("MONGO_URL"), "test-suspects") as database:
        attempts = database["attempts"]
        await attempts.insert_many([{"_id": _key("lane", e), "begun": 1} for e in (slow, other)])
        notes, handled = CrashNotes(attempts), []

        async def handle_other():
            async with notes.watching("lane", [other]):
                handled.append(other)

        async with notes.watching("lane", [slow]):
            waiting = asyncio.create_task(handle_other())
            # As long as a dead process's transaction commonly stands in the way.
            await asyncio.sleep(8)
            handled.append(slow)
        await waiting
        assert handled == [slow, other]
