"""`client.archive`: reading the parameter archive, rebuilding it, and replays."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import pyarrow as pa
from pydantic import BaseModel

from downrange import archive_messages as messages
from downrange import wire
from downrange.archive_messages import Job, Replay
from downrange.messages import Sample
from downrange_formats.times import AnyDuration, AnyTime
from downrange_runtime.errors import UnavailableError
from downrange_runtime.validation import validate

if TYPE_CHECKING:
    from downrange.client import Client

T = TypeVar("T", Job, Replay)
Channels = str | Sequence[str]


class Archive:
    """A range holds the samples that begin in it. No channels means all."""

    def __init__(self, client: "Client") -> None:
        self._client = client

    async def info(self, vehicle: int) -> dict[str, Any]:
        return dict(await self._get(vehicle, "info"))

    async def values(
        self,
        vehicle: int,
        channels: Channels = (),
        *,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        descending: bool = False,
    ) -> pa.Table:
        """Columns `beg` and `end`, and one for each channel."""
        query = values_query(channels, begin, end, descending) | {"format": "arrow"}
        body = await self._client.gateway.read(f"/vehicles/{vehicle:d}/archive/values", query)
        return pa.ipc.open_stream(body).read_all()

    async def pages(
        self,
        vehicle: int,
        channels: Channels = (),
        *,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        descending: bool = False,
        limit: int = 10_000,
    ) -> AsyncIterator[dict[str, list[Sample]]]:
        """The samples as Python values, `limit` at a time."""
        query = values_query(channels, begin, end, descending) | {"limit": limit}
        while True:
            page = await self._get(vehicle, "values", **query)
            yield {k: list(map(wire.sample_from_json, v)) for k, v in page["channels"].items()}
            if page["next"] is None:
                return
            query["next"] = page["next"]

    def export(
        self,
        vehicle: int,
        channels: Channels = (),
        *,
        format: Literal["csv", "arrow", "parquet", "json"],
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        descending: bool = False,
    ) -> AsyncIterator[bytes]:
        """A file's bytes, as they come."""
        query = values_query(channels, begin, end, descending) | {"format": format}
        return self._client.gateway.chunks(f"/vehicles/{vehicle:d}/archive/values", query)

    async def downsample(
        self,
        vehicle: int,
        channel: str,
        *,
        count: int = 1_000,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
    ) -> list[dict[str, Any]]:
        query = {"channel": channel, "count": count, "begin": begin, "end": end}
        return list((await self._get(vehicle, "downsample", **query))["samples"])

    async def ranges(
        self,
        vehicle: int,
        channel: str,
        *,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        max_gap: AnyDuration = 0,
    ) -> list[dict[str, Any]]:
        query = {"channel": channel, "max_gap": max_gap, "begin": begin, "end": end}
        return list((await self._get(vehicle, "ranges", **query))["ranges"])

    async def rebuild(
        self, vehicle: int, *, begin: AnyTime | None = None, end: AnyTime | None = None
    ) -> Job:
        """Start a job. `wait` follows it."""
        answer = await self._ask("rebuild", messages.Rebuild, vehicle=vehicle, begin=begin, end=end)
        return Job(**answer)

    async def job(self, job: str) -> Job:
        checked = validate(messages.CancelJob, {"job": job}, "job")
        return Job(**await self._client.gateway.json(f"/archive/jobs/{checked.job}"))

    async def jobs(self, vehicle: int | None = None) -> list[Job]:
        answer = await self._client.gateway.json("/archive/jobs", {"vehicle": vehicle})
        return [Job(**each) for each in answer["jobs"]]

    async def wait(self, job: Job, progress: Callable[[Job], None] = lambda _: None) -> Job:
        """The job once it is done, has failed or was cancelled."""
        return await _follow(job, lambda: self.job(job.job), progress)

    async def cancel(self, job: str) -> Job:
        return Job(**await self._ask("cancel_job", messages.CancelJob, job=job))

    async def purge(self, vehicle: int) -> dict[str, Any]:
        return await self._ask("purge", messages.Purge, vehicle=vehicle)

    async def set_automatic(self, enabled: bool | None) -> bool:
        """Switch automatic backfilling, for all vehicles. None leaves it to the settings."""
        answer = await self._ask("set_automatic", messages.SetAutomatic, enabled=enabled)
        return bool(answer["automatic"])

    async def replay(
        self,
        vehicle: int,
        channels: Channels = (),
        *,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        speed: float = 1,
    ) -> Replay:
        """Start a replay. `client.subscribe(vehicle, stream="replay")` receives it."""
        request = {"vehicle": vehicle, "channels": _names(channels), "begin": begin, "end": end}
        return Replay(
            **await self._ask("start_replay", messages.StartReplay, **request, speed=speed)
        )

    async def steer_replay(self, replay: str, action: Literal["pause", "resume", "stop"]) -> Replay:
        answer = await self._ask("steer_replay", messages.SteerReplay, replay=replay, action=action)
        return Replay(**answer)

    async def replays(self, vehicle: int | None = None) -> list[Replay]:
        answer = await self._client.gateway.json("/replays", {"vehicle": vehicle})
        return [Replay(**each) for each in answer["replays"]]

    async def wait_for_replay(
        self, replay: Replay, progress: Callable[[Replay], None] = lambda _: None
    ) -> Replay:
        async def look() -> Replay:
            return Replay(**await self._client.gateway.json(f"/replays/{replay.replay}"))

        return await _follow(replay, look, progress)

    async def _get(self, vehicle: int, what: str, **query: Any) -> Any:
        return await self._client.gateway.json(f"/vehicles/{vehicle:d}/archive/{what}", query)

    async def _ask(self, command: str, model: type[BaseModel], **fields: Any) -> dict[str, Any]:
        request = validate(model, fields, command)
        return await self._client.requester.command(f"backfiller.{command}", request)


def values_query(
    channels: Channels, begin: AnyTime | None, end: AnyTime | None, descending: bool
) -> dict[str, Any]:
    order = "desc" if descending else "asc"
    return {"channel": _names(channels), "begin": begin, "end": end, "order": order}


def _names(channels: Channels) -> list[str]:
    return [channels] if isinstance(channels, str) else list(channels)


async def _follow(work: T, look: Callable[[], Awaitable[T]], progress: Callable[[T], None]) -> T:
    failures = 0
    while work.is_active:
        await asyncio.sleep(0.5 if failures else 0.1)
        try:
            work, failures = await look(), 0
        except UnavailableError:
            # The work goes on through a restart, and so does the wait, for a minute.
            if (failures := failures + 1) > 120:
                raise
        progress(work)
    return work
