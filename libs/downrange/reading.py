"""The client's calls that read stored telemetry from the gateway."""

from typing import TYPE_CHECKING, Any

import pyarrow as pa

from downrange import wire
from downrange.messages import Sample
from downrange.names import Names, listed
from downrange.transport import Transport
from downrange_formats.times import AnyDuration, AnyTime
from downrange_runtime.validation import validate

if TYPE_CHECKING:
    import pandas as pd

    from downrange.alarm_messages import Current


class Reading(Transport):
    async def vehicles(self) -> list[dict[str, Any]]:
        return list((await self.gateway.json("/vehicles"))["vehicles"])

    async def channels(self, vehicle: int) -> list[dict[str, Any]]:
        return list((await self.gateway.json(f"/vehicles/{vehicle:d}/channels"))["channels"])

    async def latest(self, vehicle: int, *channels: Names) -> list["Current"]:
        """The current value of these channels, or of all, with its level and its staleness."""
        query = {"channel": listed(*channels)}
        found = await self.gateway.json(f"/vehicles/{vehicle:d}/latest", query)
        for each in found["channels"]:
            if "type" in each:
                each["val"] = wire.value_from_json(each)
        return list(found["channels"])

    async def fetch(
        self,
        vehicle: int,
        channel: str,
        *,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
        min_duration: AnyDuration = 0,
        min_max: bool = False,
    ) -> pa.Table:
        """The samples that overlap a range, as columns `beg`, `end`, `val` and `min`, `max`."""
        query = sample_query(channel, begin, end, min_duration, min_max, run) | {"format": "arrow"}
        body = await self.gateway.read(f"/vehicles/{vehicle:d}/samples", query)
        return pa.ipc.open_stream(body).read_all()

    async def fetch_samples(
        self,
        vehicle: int,
        channel: str,
        *,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
        min_duration: AnyDuration = 0,
    ) -> list[Sample]:
        """As `fetch`, with Python values: for objects, and for channels of mixed types."""
        query = sample_query(channel, begin, end, min_duration, False, run)
        answer = await self.gateway.json(f"/vehicles/{vehicle:d}/samples", query)
        return [wire.sample_from_json(each) for each in answer["samples"]]

    async def frame(
        self,
        vehicle: int,
        channels: Names = (),
        *,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
        resolution: AnyDuration | None = None,
        min_max: bool = False,
        hold: bool = False,
    ) -> "pd.DataFrame":
        """These channels, or all, as a pandas frame with a UTC index and `attrs["units"]`.

        It has a row for each time at which a sample begins, and the other channels are missing
        there. With `hold`, they have the value that lasts at that time. With a `resolution` such
        as `"10s"`, the rows are even, and have time-weighted means or else the latest state.
        `min_max` adds the columns `NAME.min` and `NAME.max`. See `docs/notebooks.md`.
        """
        from downrange.fetching_frames import FrameQuery, fetch_frame

        names = listed(channels)
        fields = {"vehicle": vehicle, "channels": names, "begin": begin, "end": end, "run": run}
        fields |= {"resolution": resolution, "min_max": min_max, "hold": hold}
        return await fetch_frame(self.gateway, validate(FrameQuery, fields, "frame"))

    async def log(
        self,
        vehicle: int,
        *,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
        severity: Names = (),
        contains: str | None = None,
        limit: int | None = None,
    ) -> list[dict[str, Any]]:
        """Events and notifications, with `beg`, `severity`, `source` and `text`, in time order."""
        severities = listed(severity)
        query = {"begin": begin, "end": end, "run": run, "contains": contains, "limit": limit}
        path = f"/vehicles/{vehicle:d}/log"
        return list((await self.gateway.json(path, query | {"severity": severities}))["entries"])


def sample_query(
    channel: str,
    begin: AnyTime | None,
    end: AnyTime | None,
    min_duration: AnyDuration,
    min_max: bool,
    run: str | None = None,
) -> dict[str, Any]:
    resolution = {"min_duration": min_duration, "min_max": min_max}
    return {"channel": channel, "begin": begin, "end": end, "run": run} | resolution
