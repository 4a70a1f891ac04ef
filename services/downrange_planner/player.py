"""Plays plans on the wall clock.

A play's whole state is in its document, so any replica can carry it on. The one that holds the
lease first notes which cues it is about to send (`claimed`), sends them, and notes that too
(`sent`). After a crash those in between go out again, under the same ids.
"""

import asyncio
import gzip
from collections.abc import Awaitable, Callable

from pydantic import BaseModel

from downrange_planner.script import Script, playback
from downrange_plans.plan_store import PlanReader, plan_seconds
from downrange_runtime.database import Database, Document, Session, is_outage
from downrange_runtime.leases import Leases
from downrange_runtime.logs import get_logger
from downrange_runtime.outages import patiently
from downrange_runtime.tasks import pause

LEASE_S = 4.0
RENEW_S = 1.0
LOOK_S = 2.0
CUES_AT_ONCE = 32

log = get_logger(__name__)


class Player:
    def __init__(
        self,
        database: Database,
        emit: Callable[[str, BaseModel, str], Awaitable[None]],
        now_us: Callable[[], int],
        on_live_pass: Callable[[Document], None] = lambda _: None,
    ) -> None:
        self._database, self._on_live_pass = database, on_live_pass
        self._leases, self._reader = Leases(database["plays"], LEASE_S), PlanReader(database)
        self._emit, self._now_us = emit, now_us
        self._look = asyncio.Event()
        self._playing: dict[str, asyncio.Event] = {}

    def wake(self) -> None:
        """Look at the database now. What another replica changed is seen a moment later."""
        for each in self._look, *self._playing.values():
            each.set()

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                while True:
                    while play := await patiently(self._adopt, is_outage):
                        self._playing[play["_id"]] = asyncio.Event()
                        group.create_task(self._see_through(play["_id"]))
                    await _pause(self._look, LOOK_S)
        finally:
            await self._leases.let_go()

    async def _adopt(self) -> Document | None:
        waiting = {"active": True, "_id": {"$nin": list(self._playing)}}
        # This order uses the index of active plays.
        return await self._leases.claim(waiting, "vehicle")

    async def _save(self, identity: str, changes: Document, **only_if: None) -> Document | None:
        """The play after the changes, or None if it is no longer ours. It renews the lease."""
        return await self._leases.renew(identity, changes, {"active": True, **only_if})

    async def _see_through(self, identity: str) -> None:
        try:
            await patiently(lambda: self._play(identity), is_outage)
        except Exception:
            log.exception("play_failed", play=identity)
            await patiently(lambda: self._end(identity, "failed", 0), is_outage)
        finally:
            del self._playing[identity]

    async def _play(self, identity: str) -> None:
        if not (play := await self._save(identity, {})):
            return
        revision = await self._reader.revision(play["vehicle"], play["name"], play["revision"])
        cues = await self._reader.part(play.get("cues", revision), "cues")
        script = await asyncio.to_thread(lambda: Script(gzip.decompress(cues)))
        while play:
            sent, t = play["sent"], plan_seconds(play, play["stop"] or self._now_us())
            if sent < play["claimed"]:
                for index in range(sent, play["claimed"]):
                    if script[index]["kind"] != "shared":
                        await self._say(play, script.told(index), index)
                    if script[index]["kind"] == "started" and play.get("live"):
                        self._on_live_pass(play)
                play = await self._save(identity, {"sent": play["claimed"]})
            elif play["stop"]:
                t, closing = script.stopped(sent, t)
                if closing:
                    await self._say(play, closing, "stop")
                if "successor" in play:
                    await self._hand_over(play, t)
                    return
                play = await self._end(identity, "stopped", t)
            elif (due := script.due(sent, t, CUES_AT_ONCE)) > sent:
                # Claim nothing after a stop, so that the play stops at the same cue after a crash.
                claimed = await self._save(identity, {"claimed": due}, stop=None)
                play = claimed or await self._save(identity, {})
            elif t >= play["duration"]:
                play = await self._end(identity, "finished", t)
            else:
                next_t = script[sent]["t"] if sent < len(script) else play["duration"]
                wait_s = (next_t - t) / play["speed"]
                woken = await _pause(self._playing[identity], min(wait_s, RENEW_S))
                if woken or wait_s > RENEW_S:
                    play = await self._save(identity, {})

    async def _say(self, play: Document, cue: Document, mark: int | str) -> None:
        await self._emit(f"playback.{cue['kind']}", playback(play, cue), f"{play['_id']}:{mark}")

    async def _hand_over(self, play: Document, t: float) -> None:
        """In one transaction, so that no crash leaves the vehicle without a live play."""
        plays = self._database["plays"]

        async def swap(session: Session) -> None:
            active = {"_id": play["_id"], "active": True}
            change = {"$set": {"active": False, "state": "stopped", "t": t}}
            ended = await plays.find_one_and_update(active, change, session=session)
            # A stop in the meantime has taken the successor away.
            if ended and "successor" in ended:
                change = {"$set": {"state": "replanned"}, "$unset": {"successor": 1}}
                await plays.update_one({"_id": play["_id"]}, change, session=session)
                await plays.insert_one(ended["successor"], session=session)

        await self._database.transaction(swap)
        log.info("play_replanned", play=play["_id"])
        self.wake()

    async def _end(self, identity: str, state: str, t: float) -> Document | None:
        await self._save(identity, {"active": False, "state": state, "t": t})
        log.info("play_ended", play=identity, state=state)
        return None


async def _pause(wake: asyncio.Event, seconds: float) -> bool:
    await pause(seconds, wake)
    woken = wake.is_set()
    wake.clear()
    return woken
