"""Every change that a command makes to the planner's database."""

import uuid
from collections.abc import Awaitable, Callable, Mapping
from datetime import UTC, datetime, timedelta

from downrange.plan_messages import PART_BYTES, DeletePlan, PlayPlan, Replan, StopPlay, SubmitPlan
from downrange_formats.errors import quote
from downrange_plans.plan_store import PlanReader, play_status, summary
from downrange_runtime.database import Database, Document, Session
from downrange_runtime.errors import RefusedError


def not_live(vehicle: int) -> RefusedError:
    return RefusedError(
        f"Vehicle {vehicle} has no live play to take over. Use `downrange plan play --live`.",
        code="conflict",
    )


class PlanWriter:
    def __init__(self, database: Database, now_us: Callable[[], int]) -> None:
        self._database, self._reader, self._now_us = database, PlanReader(database), now_us

    async def answer(self, command: str, identity: str) -> Document | None:
        found = await self._database["answers"].find_one({"_id": f"{command}:{identity}"})
        return found["answer"] if found else None

    async def _once(
        self, command: str, identity: str, work: Callable[[Session], Awaitable[Document]]
    ) -> Document:
        """The answer is committed with the change, so a repeated command only gets it again."""
        answers, key = self._database["answers"], {"_id": f"{command}:{identity}"}

        async def remembered(session: Session) -> Document:
            if found := await answers.find_one(key, session=session):
                return dict(found["answer"])
            answer = await work(session)
            await answers.insert_one(
                key | {"answer": answer, "written": datetime.now(UTC)}, session=session
            )
            return answer

        return await self._database.transaction(remembered)

    async def write_chunk(self, owner: str, part: str, index: int, data: bytes) -> None:
        key = {"owner": owner, "part": part, "index": index}
        chunk = key | {"data": data, "written": datetime.now(UTC)}
        await self._database["chunks"].replace_one(key, chunk, upsert=True)

    async def drop_upload(self, identity: str) -> None:
        await self._database["chunks"].delete_many({"owner": identity, "part": "upload"})

    async def _write_parts(self, parts: Mapping[str, bytes]) -> Document:
        """Parts can be too large for a transaction, so they are written first, unreferenced."""
        owner = uuid.uuid4().hex
        for part, data in parts.items():
            for index, start in enumerate(range(0, len(data), PART_BYTES)):
                await self.write_chunk(owner, part, index, data[start : start + PART_BYTES])
        return {"_id": owner, "parts": {part: len(data) for part, data in parts.items()}}

    async def add_revision(
        self, request: SubmitPlan, found: Document, parts: Mapping[str, bytes]
    ) -> Document:
        written = await self._write_parts(parts)
        owner = written["_id"]
        key = {"vehicle": request.vehicle, "name": request.name}

        async def add(session: Session) -> Document:
            facts = found | {"submitted": self._now_us(), "options": request.options.stored()}
            plan = await self._database["plans"].find_one_and_update(
                key,
                {"$inc": {"revision": 1}, "$set": facts},
                upsert=True,
                return_document=True,
                session=session,
            )
            await self._database["revisions"].insert_one(summary(plan) | written, session=session)
            return summary(plan)

        answer = await self._once("submit", request.id, add)
        if not await self._database["revisions"].find_one({"_id": owner}):
            # Another delivery of the same command was first.
            await self._database["chunks"].delete_many({"owner": owner})
        return answer

    async def delete(self, request: DeletePlan) -> Document:
        key = {"vehicle": request.vehicle, "name": request.name}

        async def remove(session: Session) -> Document:
            await self._reader.revision(request.vehicle, request.name, None, session)
            named = [{"name": request.name}, {"successor.name": request.name}]
            playing = {"vehicle": request.vehicle, "active": True, "$or": named}
            if await self._database["plays"].find_one(playing, session=session):
                raise RefusedError(
                    f"The plan {quote(request.name)} is playing: stop it first.", code="conflict"
                )
            owners = await self._database["revisions"].distinct("_id", key, session=session)
            await self._database["revisions"].delete_many(key, session=session)
            await self._database["plans"].delete_one(key, session=session)
            return key | {"owners": owners}

        owners = (await self._once("delete", request.id, remove))["owners"]
        await self._database["chunks"].delete_many({"owner": {"$in": owners}})
        return key | {"revisions": len(owners)}

    async def sweep(self) -> None:
        """Drop the chunks that a crash, an upload or a play left behind over a day ago."""
        chunks, old = self._database["chunks"], {"$lt": datetime.now(UTC) - timedelta(days=1)}
        owners = await chunks.distinct("owner", {"written": old})
        kept = await self._database["revisions"].distinct("_id", {"_id": {"$in": owners}})
        kept += await self._database["plays"].distinct("cues._id", {"active": True})
        await chunks.delete_many({"owner": {"$in": list(set(owners) - set(kept))}, "written": old})

    async def start_play(
        self, request: PlayPlan, own: Document | None = None, cues: bytes | None = None
    ) -> Document:
        """`own` is what the play starts from. `cues` replace the revision's, if that differs."""
        plays, fields = self._database["plays"], await self._with_cues(request.name, own, cues)

        async def start(session: Session) -> Document:
            play = await self._new_play(request, session) | fields
            active = {"vehicle": request.vehicle, "active": True}
            if other := await plays.find_one(active, session=session):
                remedy = "use `downrange plan replan`" if other.get("live") else "wait"
                raise RefusedError(
                    f"Vehicle {request.vehicle} is playing {quote(other['name'])}: {remedy}, or "
                    f"run `downrange plan stop --vehicle {request.vehicle}`.",
                    code="conflict",
                )
            await plays.insert_one(play, session=session)
            if request.live:
                promised = {"vehicle": request.vehicle}
                await self._database["promises"].delete_many(promised, session=session)
            return play_status(play, play["started"])

        return await self._once("play", request.id, start)

    async def ask_to_replan(
        self, request: Replan, revision: Document, own: Document, cues: bytes | None
    ) -> Document:
        """Stops the `old` play, and leaves it the one that its player is to start in its place."""
        fields = await self._with_cues(revision["name"], own, cues)
        wanted = PlayPlan(**{k: revision[k] for k in ("vehicle", "name", "revision")}, live=True)

        async def ask(session: Session) -> Document:
            new = await self._new_play(wanted, session) | fields
            live = {"vehicle": request.vehicle, "active": True, "live": True, "stop": None}
            change = {"$set": {"stop": new["started"], "state": "stopping", "successor": new}}
            old = await self._database["plays"].find_one_and_update(live, change, session=session)
            if not old:
                raise not_live(request.vehicle)
            return {"old": old["_id"]}

        return await self._once("replan", request.id, ask)

    async def _with_cues(self, name: str, own: Document | None, cues: bytes | None) -> Document:
        if cues is None:
            return own or {}
        return (own or {}) | {"cues": await self._write_parts({"cues": cues}) | {"name": name}}

    async def _new_play(self, request: PlayPlan, session: Session) -> Document:
        key = {"vehicle": request.vehicle, "name": request.name}
        revision = await self._reader.revision(
            request.vehicle, request.name, request.revision, session
        )
        # A real change, so that a delete at the same moment conflicts with it.
        await self._database["plans"].update_one(key, {"$inc": {"plays": 1}}, session=session)
        return key | {
            "_id": uuid.uuid4().hex,
            "revision": revision["revision"],
            "speed": request.speed,
            "live": request.live,
            "start": revision["plan"]["start"],
            "duration": revision["plan"]["duration"],
            "bins": revision["plan"]["bins"],
            "started": self._now_us(),
            "state": "playing",
            "active": True,
            "stop": None,
            "claimed": 0,
            "sent": 0,
            # Release 0.2.0 adopts only plays that have this, should one go back to it.
            # It would take a live play for a rehearsal, so that has none.
            **({} if request.live else {"lease": 0}),
        }

    async def ask_to_stop(self, request: StopPlay) -> str | None:
        """The id of the play that is to stop, if one runs."""
        plays = self._database["plays"]

        async def ask(session: Session) -> Document:
            active = {"vehicle": request.vehicle, "active": True}
            if not (play := await plays.find_one(active, session=session)):
                return {"id": None}
            if request.name not in (None, play["name"]):
                raise RefusedError(
                    f"Vehicle {request.vehicle} is playing {quote(play['name'])}, "
                    f"not {quote(request.name)}.",
                    code="conflict",
                )
            stop = {"stop": play["stop"] or self._now_us(), "state": "stopping"}
            change = {"$set": stop, "$unset": {"successor": 1}}
            await plays.update_one({"_id": play["_id"]}, change, session=session)
            return {"id": play["_id"]}

        identity: str | None = (await self._once("stop", request.id, ask))["id"]
        return identity
