"""Posting events to one webhook, in order, until it has taken each or the event is a day old."""

import asyncio
import time
from datetime import UTC, datetime, timedelta
from typing import Self

import httpx
import orjson

from downrange_alarms.settings import Webhook
from downrange_formats.times import format_time
from downrange_runtime import metrics
from downrange_runtime.events import Event
from downrange_runtime.logs import get_logger, keep_out_of_logs

GIVE_UP = timedelta(days=1)
FIRST_PAUSE_S, LONGEST_PAUSE_S, ANSWER_S = 0.5, 60, 10
# A receiver that refuses one event for what it holds must still get the next.
_ABOUT_THE_EVENT, _REFUSALS = (400, 413, 422), 3
_SAVE_EVERY_S = 1

POSTS = metrics.counter("webhook_posts", "Posts to webhooks, by result.", "webhook", "outcome")
log = get_logger(__name__)


class Poster:
    def __init__(self, name: str, hook: Webhook) -> None:
        self._name, self._hook, self._failures = name, hook, 0
        # A chat service's URL is its password.
        keep_out_of_logs([str(hook.url), *hook.headers.values()])
        is_local = hook.url.host in ("127.0.0.1", "localhost", "[::1]")
        self._http = httpx.AsyncClient(headers=hook.headers, timeout=None, trust_env=not is_local)
        for outcome in "delivered", "failed", "dropped":
            POSTS.labels(name, outcome)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._http.aclose()

    async def send(self, events: list[Event]) -> int:
        began = time.monotonic()
        for count, event in enumerate(events):
            if count and time.monotonic() - began > _SAVE_EVERY_S:
                return count
            if not await self._deal_with(event):
                await asyncio.sleep(
                    min(FIRST_PAUSE_S * 2 ** min(self._failures - 1, 20), LONGEST_PAUSE_S)
                )
                return count
        return len(events)

    async def _deal_with(self, event: Event) -> bool:
        if datetime.now(UTC) - event.time > GIVE_UP:
            return self._drop(event, "it is a day old")
        status, cause = await self._post(event)
        if 200 <= status < 300:
            POSTS.labels(self._name, "delivered").inc()
            self._failures = 0
            return True
        self._failures += 1
        POSTS.labels(self._name, "failed").inc()
        log.warning("webhook_failed", webhook=self._name, cause=cause, attempt=self._failures)
        return (
            status in _ABOUT_THE_EVENT and self._failures >= _REFUSALS and self._drop(event, cause)
        )

    def _drop(self, event: Event, cause: str) -> bool:
        POSTS.labels(self._name, "dropped").inc()
        log.error("webhook_event_dropped", webhook=self._name, id=event.id, cause=cause)
        self._failures = 0
        return True

    async def _post(self, event: Event) -> tuple[int, str]:
        """The answer's body is not read, however large or slow it is."""
        body, kind = event.model_dump_json(exclude={"abridged"}).encode(), "cloudevents+json"
        if self._hook.format == "text":
            body, kind = orjson.dumps({"text": in_words(event)}), "json"
        headers = (
            {} if "content-type" in self._http.headers else {"Content-Type": f"application/{kind}"}
        )
        request = self._http.stream("POST", str(self._hook.url), content=body, headers=headers)
        try:
            async with asyncio.timeout(ANSWER_S), request as response:
                return response.status_code, f"HTTP status {response.status_code}"
        except (httpx.HTTPError, TimeoutError) as error:
            return 0, str(error) or type(error).__name__


def in_words(event: Event) -> str:
    alarm = event.data
    what = "closed" if event.type == "alarm.closed" else alarm["change"]
    kind = "recorded alarm" if alarm["recorded"] else "alarm"
    text = (
        f"Vehicle {alarm['vehicle']}, {kind} {alarm['id']} ({what}): "
        f"{alarm['channel']} {alarm['level']}, {alarm['worst']} at {format_time(alarm['worst_at'])}"
    )
    # Chat services would take these in a vehicle's text for links and mentions.
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
