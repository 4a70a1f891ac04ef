"""`client.archive`: reading the parameter archive, rebuilding it, and replays."""

from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, Literal, TypeVar

import pyarrow as pa

from downrange import archive_messages as messages
from downrange import wire
from downrange.archive_messages import Job, Replay
from downrange.commands import backfiller
from downrange.messages import Sample
from downrange.names import Names, listed
from downrange.polling import pages, wait_until
from downrange.transport import Transport
from downrange_formats.times import AnyDuration, AnyTime
from downrange_runtime.validation import validate

T = TypeVar("T", Job, Replay)
_OUTAGE_S = 60


class Archive:
    """A range holds the samples that begin in it. No channels means all."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    async def info(self, vehicle: int) -> dict[str, Any]:
        return dict(await self._get(vehicle, "info"))

    async def values(
        self,
        vehicle: int,
        channels: Names = (),
        *,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
        descending: bool = False,
    ) -> pa.Table:
        """Columns `beg` and `end`, and one for each channel."""
        query = values_query(channels, begin, end, descending, run) | {"format": "arrow"}
        body = await self._transport.gateway.read(f"/vehicles/{vehicle:d}/archive/values", query)
        return pa.ipc.open_stream(body).read_all()

    async def pages(
        self,
        vehicle: int,
        channels: Names = (),
        *,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
        descending: bool = False,
        limit: int = 10_000,
    ) -> AsyncIterator[dict[str, list[Sample]]]:
        """The samples as Python values, `limit` at a time."""
        query = values_query(channels, begin, end, descending, run) | {"limit": limit}
        found = pages(
            lambda cursor: self._get(vehicle, "values", **query, next=cursor),
            lambda page: page["next"],
        )
        async for page in found:
            yield {k: list(map(wire.sample_from_json, v)) for k, v in page["channels"].items()}

    def export(
        self,
        vehicle: int,
        channels: Names = (),
        *,
        format: Literal["csv", "arrow", "parquet", "json"],
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
        descending: bool = False,
        times: Literal["us", "utc", "elapsed"] = "us",
    ) -> AsyncIterator[bytes]:
        """A file's bytes, as they come. `utc` gives dates, and `elapsed` a run's own times."""
        query = values_query(channels, begin, end, descending, run) | {"format": format}
        query |= {"times": times} if times != "us" else {}
        return self._transport.gateway.chunks(f"/vehicles/{vehicle:d}/archive/values", query)

    async def downsample(
        self,
        vehicle: int,
        channel: str,
        *,
        count: int = 1_000,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
    ) -> list[dict[str, Any]]:
        query = {"channel": channel, "count": count, "begin": begin, "end": end, "run": run}
        return list((await self._get(vehicle, "downsample", **query))["samples"])

    async def ranges(
        self,
        vehicle: int,
        channel: str,
        *,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
        max_gap: AnyDuration = 0,
    ) -> list[dict[str, Any]]:
        query = {"channel": channel, "max_gap": max_gap, "begin": begin, "end": end, "run": run}
        return list((await self._get(vehicle, "ranges", **query))["ranges"])

    async def rebuild(
        self,
        vehicle: int,
        *,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
    ) -> Job:
        """Start a job. `wait` follows it."""
        return await self._transport.ask(
            backfiller.REBUILD, vehicle=vehicle, begin=begin, end=end, run=run
        )

    async def job(self, job: str) -> Job:
        checked = validate(messages.CancelJob, {"job": job}, "job")
        return Job(**await self._transport.gateway.json(f"/archive/jobs/{checked.job}"))

    async def jobs(self, vehicle: int | None = None) -> list[Job]:
        answer = await self._transport.gateway.json("/archive/jobs", {"vehicle": vehicle})
        return [Job(**each) for each in answer["jobs"]]

    async def wait(self, job: Job, progress: Callable[[Job], None] = lambda _: None) -> Job:
        """The job once it is done, has failed or was cancelled."""
        return await _follow(job, lambda: self.job(job.job), progress)

    async def cancel(self, job: str) -> Job:
        return await self._transport.ask(backfiller.CANCEL_JOB, job=job)

    async def purge(self, vehicle: int) -> backfiller.Purged:
        return await self._transport.ask(backfiller.PURGE, vehicle=vehicle)

    async def set_automatic(self, enabled: bool | None) -> bool:
        """Switch automatic backfilling, for all vehicles. None leaves it to the settings."""
        return (await self._transport.ask(backfiller.SET_AUTOMATIC, enabled=enabled))["automatic"]

    async def replay(
        self,
        vehicle: int,
        channels: Names = (),
        *,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
        speed: float = 1,
    ) -> Replay:
        """Start a replay. `client.subscribe(vehicle, stream="replay")` receives it."""
        request = {
            "vehicle": vehicle,
            "channels": listed(channels),
            "begin": begin,
            "end": end,
            "run": run,
        }
        return await self._transport.ask(backfiller.START_REPLAY, **request, speed=speed)

    async def steer_replay(self, replay: str, action: Literal["pause", "resume", "stop"]) -> Replay:
        return await self._transport.ask(backfiller.STEER_REPLAY, replay=replay, action=action)

    async def replays(self, vehicle: int | None = None) -> list[Replay]:
        answer = await self._transport.gateway.json("/replays", {"vehicle": vehicle})
        return [Replay(**each) for each in answer["replays"]]

    async def wait_for_replay(
        self, replay: Replay, progress: Callable[[Replay], None] = lambda _: None
    ) -> Replay:
        async def look() -> Replay:
            return Replay(**await self._transport.gateway.json(f"/replays/{replay.replay}"))

        return await _follow(replay, look, progress)

    async def _get(self, vehicle: int, what: str, **query: Any) -> Any:
        return await self._transport.gateway.json(f"/vehicles/{vehicle:d}/archive/{what}", query)


def values_query(
    channels: Names,
    begin: AnyTime | None,
    end: AnyTime | None,
    descending: bool,
    run: str | None = None,
) -> dict[str, Any]:
    order = "desc" if descending else "asc"
    return {"channel": listed(channels), "begin": begin, "end": end, "run": run, "order": order}


async def _follow(work: T, look: Callable[[], Awaitable[T]], progress: Callable[[T], None]) -> T:
    return await wait_until(
        lambda found: not found.is_active, work, look, outage_s=_OUTAGE_S, on_progress=progress
    )
