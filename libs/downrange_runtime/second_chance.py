"""Retrying dead letters, and seeing whether they fail again."""

import asyncio
import time
from collections import defaultdict
from typing import Protocol

from downrange_runtime.dead_letters import ALL, Choice, Done, Letter, Listing

WATCH_S = 2
_ALL = 2**31


class Letters(Protocol):
    async def count(self) -> int: ...
    async def list(self, limit: int, choice: Choice) -> Listing: ...
    async def retry(self, choice: Choice) -> Done: ...


class Retried(Done):
    failed_again: dict[str, Letter] = {}  # noqa: RUF012
    """By its old id, the new dead letter that each has become."""


async def retry_and_watch(letters: Letters, choice: Choice) -> Retried:
    """A consumer says nothing of a success, so a letter that is not back soon counts as handled."""
    listing = await letters.list(_ALL, ALL)
    before = {each.id: each for each in listing.dead_letters}
    result = Retried(**dict(await letters.retry(choice)))
    away: dict[object, list[str]] = defaultdict(list)
    for identity in filter(before.__contains__, result.done):
        away[_likeness(before[identity])].append(identity)
    deadline, count = time.monotonic() + WATCH_S, listing.count - len(result.done)
    while any(away.values()) and time.monotonic() < deadline:
        await asyncio.sleep(0.05)
        if await letters.count() != count:
            listing = await letters.list(_ALL, ALL)
            count = listing.count
            for each in listing.dead_letters:
                if each.id not in before and (own := away[_likeness(each)]):
                    result.failed_again[own.pop()] = before[each.id] = each
    return result


def _likeness(letter: Letter) -> object:
    """A letter gets a new id each time that it fails."""
    return letter.queue, letter.routing_key, letter.bytes, letter.trace
