"""Retrying dead letters, and seeing whether they fail again."""

import asyncio
import time
from collections import defaultdict
from typing import Protocol

from downrange_runtime.dead_letters import ALL, Choice, Done, Letter, Listing
from downrange_runtime.errors import RefusedError

WATCH_S = 2
_ALL = 2**31


class Letters(Protocol):
    async def count(self) -> int: ...
    async def list(self, limit: int, choice: Choice) -> Listing: ...
    async def show(self, identity: str) -> Letter: ...
    async def retry(self, choice: Choice) -> Done: ...


class Retried(Done):
    failed_again: dict[str, Letter] = {}  # noqa: RUF012
    """By its old id, the new dead letter that each has become."""


async def retry_and_watch(letters: Letters, choice: Choice) -> Retried:
    """A consumer says nothing of a success, so a letter that is not back soon counts as handled."""
    count, chosen = await letters.count(), await _chosen(letters, choice)
    result = Retried(**dict(await letters.retry(choice)))
    away: dict[object, list[str]] = defaultdict(list)
    for identity in filter(chosen.__contains__, result.done):
        away[_likeness(chosen[identity])].append(identity)
    deadline, count = time.monotonic() + WATCH_S, count - len(result.done)
    while any(away.values()) and time.monotonic() < deadline:
        await asyncio.sleep(0.05)
        if await letters.count() > count:
            listing = await letters.list(_ALL, ALL)
            # They are in order of time, so those that have come since are the last.
            new, count = listing.dead_letters[count:], max(listing.count, len(listing.dead_letters))
            for each in new:
                if own := away[_likeness(each)]:
                    result.failed_again[own.pop()] = each
    return result


async def _chosen(letters: Letters, choice: Choice) -> dict[str, Letter]:
    if len(choice.ids) != 1:
        return {each.id: each for each in (await letters.list(_ALL, choice)).dead_letters}
    try:
        return {each: await letters.show(each) for each in choice.ids}
    except RefusedError as error:
        if error.code != "not_found":
            raise
        return {}


def _likeness(letter: Letter) -> object:
    """A letter gets a new id each time that it fails."""
    return letter.queue, letter.routing_key, letter.bytes, letter.trace
