"""Replays: a range of the sample store, published again in time order, on a clock."""

import asyncio
import time
from datetime import UTC, datetime

import numpy as np

from downrange.archive_messages import REPLAY, Replay, StartReplay, SteerReplay
from downrange_backfiller.jobs import POLL_S, Emit
from downrange_formats.errors import quote
from downrange_formats.limits import INTERNAL
from downrange_formats.times import now_us
from downrange_runtime.bus import Bus
from downrange_runtime.database import Document, is_outage
from downrange_runtime.errors import RefusedError
from downrange_runtime.leases import LEASE_S, Leases
from downrange_runtime.logs import get_logger
from downrange_runtime.tasks import repeat
from downrange_runtime.topology import SAMPLES, Message
from downrange_runtime.validation import suggest
from downrange_telemetry.archive.intervals import Archive
from downrange_telemetry.channels import Directory, bounds
from downrange_telemetry.derived.formulas import stored_for
from downrange_telemetry.derived.reading import read
from downrange_telemetry.export import sample_messages
from downrange_telemetry.windows import Windows

MAX_PLAYING = 32
_WEIGHT_AT_ONCE = 50_000
_SAMPLES_IN_A_MESSAGE = 10_000
# Samples that fall due this close together share a message.
_TICK_S = 0.02
_CHECK_S = 0.2
_STEERING = {"pause": ("playing", "paused"), "resume": ("paused", "playing")}

log = get_logger(__name__)


class Replays:
    def __init__(self, archive: Archive, bus: Bus, emit: Emit, lease_s: float = LEASE_S) -> None:
        self._store, self._replays = archive.store, archive.database["replays"]
        self._bus, self._emit, self._formulary = bus, emit, archive.formulary
        self._leases, self._wake = Leases(self._replays, lease_s), asyncio.Event()
        self._playing: set[str] = set()

    async def start(self, request: StartReplay) -> Replay:
        directory = Directory(self._store, request.vehicle)
        await directory.load()
        formulas = await self._formulary.of(request.vehicle)
        for name in request.channels:
            if name not in directory.entries and name not in formulas:
                known = suggest(name, [*directory.entries, *formulas])
                raise RefusedError(
                    f"Vehicle {request.vehicle} has no channel {quote(name)}{known}."
                )
        names = stored_for(formulas, request.channels) or directory.entries.keys() - INTERNAL
        chosen = [directory[name] for name in names]
        begin, end = bounds(chosen, request.begin, request.end)
        if begin >= end:
            raise RefusedError(f"Vehicle {request.vehicle} has no samples in that range.")
        span = {"begin": begin, "end": end, "position": begin, "created": now_us()}
        replay = Replay(**request.model_dump() | span)
        await self._replays.update_one(
            {"_id": replay.replay}, {"$setOnInsert": replay.model_dump()}, upsert=True
        )
        self._wake.set()
        return await self._find(replay.replay)

    async def steer(self, request: SteerReplay) -> Replay:
        """After a pause or a stop has returned, the replay publishes no more."""
        key: Document = {"_id": request.replay}
        if request.action == "stop":
            await self._end(key | {"state": {"$in": ["playing", "paused"]}}, "stopped")
        else:
            before, after = _STEERING[request.action]
            await self._replays.update_one(key | {"state": before}, {"$set": {"state": after}})
            self._wake.set()
        while await self._leases.any_held(key | {"state": {"$in": ["paused", "stopped"]}}):
            await asyncio.sleep(_TICK_S)
        replay = await self._find(request.replay)
        if request.action != "stop" and not replay.is_active:
            raise RefusedError(f"Replay {replay.replay} has {replay.state}.")
        if replay.state == "stopped":
            await self._announce("finished", replay)
        return replay

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as players:
                await repeat(lambda: self._take_up(players), POLL_S, self._wake, name="replays")
        finally:
            await self._leases.let_go()

    async def _take_up(self, players: asyncio.TaskGroup) -> bool:
        waiting = {"state": "playing", "_id": {"$nin": list(self._playing)}}
        found = len(self._playing) < MAX_PLAYING and await self._leases.claim(waiting)
        if found:
            self._playing.add(found["_id"])
            players.create_task(self._play_guarded(Replay(**found)))
        return bool(found)

    async def _play_guarded(self, replay: Replay) -> None:
        try:
            try:
                state = "finished" if await self._play(replay) else None
            except Exception as error:
                if is_outage(error):
                    raise
                log.exception("replay_failed", replay=replay.replay)
                state = "failed"
            if state:
                await self._announce("finished", replay.model_copy(update={"state": state}))
                await self._end({"_id": replay.replay, "state": {"$ne": "stopped"}}, state)
            await self._leases.release(replay.replay)
            self._wake.set()
        except Exception as error:
            # This replica or another resumes it from its saved position.
            log.warning("replay_interrupted", replay=replay.replay, cause=str(error))
        finally:
            self._playing.discard(replay.replay)

    async def _play(self, replay: Replay) -> bool:
        """Whether it reached its end."""
        if not replay.samples:
            await self._announce("started", replay)
        windows = Windows(self._store, replay.vehicle, replay.channels or None, _WEIGHT_AT_ONCE)
        pace: _Pace | None = None
        formulas = await self._formulary.of(replay.vehicle)
        if not replay.channels:
            # Programs count on such a replay to be without these.
            formulas = {name: each for name, each in formulas.items() if not each.is_from_settings}
        async for samples in read(windows, formulas, replay.position, replay.end):
            order = np.argsort(samples.beg, kind="stable")
            beg, start = samples.beg[order], 0
            pace = pace or _Pace(replay.position if replay.samples else int(beg[0]), replay.speed)
            while start < len(beg):
                reached = min(pace.time(), int(beg[start:][:_SAMPLES_IN_A_MESSAGE][-1]))
                stop = max(start, int(np.searchsorted(beg, reached, side="right")))
                for body in sample_messages(samples[np.sort(order[start:stop])]):
                    key, headers = f"{REPLAY}.{replay.vehicle}", {"replay": replay.replay}
                    await self._bus.publish(
                        SAMPLES, Message(key, body, headers=headers), mandatory=False
                    )
                replay.position = max(replay.position, reached + 1)
                replay.samples, start = replay.samples + stop - start, stop
                if start < len(beg) and (wait_s := pace.wait_s(int(beg[start]))) > 0:
                    await asyncio.sleep(min(max(wait_s, _TICK_S), _CHECK_S))
                if not await self._goes_on(replay):
                    return False
        replay.position = replay.end
        return await self._goes_on(replay)

    async def _goes_on(self, replay: Replay) -> bool:
        progress = replay.model_dump(include={"position", "samples"})
        held = await self._leases.renew(replay.replay, progress)
        return held is not None and held["state"] == "playing"

    async def _end(self, query: Document, state: str) -> None:
        await self._replays.update_one(
            query, {"$set": {"state": state, "ended": datetime.now(UTC)}}
        )

    async def _announce(self, what: str, replay: Replay) -> None:
        await self._emit(f"replay.{what}", replay, f"{replay.replay}.{what}")

    async def _find(self, key: str) -> Replay:
        if found := await self._replays.find_one({"_id": key}):
            return Replay(**found)
        raise RefusedError(f"There is no replay {key}.", code="not_found")


class _Pace:
    """The data's time as the clock runs. At speed 0 all of it is due at once."""

    def __init__(self, start: int, speed: float) -> None:
        self._start, self._rate, self._started = start, speed * 1e6, time.monotonic()

    def time(self) -> int:
        elapsed = time.monotonic() - self._started
        return self._start + int(elapsed * self._rate) if self._rate else 2**62

    def wait_s(self, until: int) -> float:
        return (until - self.time()) / self._rate if self._rate else 0
