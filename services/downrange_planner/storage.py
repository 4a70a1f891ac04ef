"""Every change that a command makes to the planner's database."""

import uuid
from collections.abc import Awaitable, Callable, Mapping, Sequence
from datetime import UTC, datetime, timedelta

from downrange.plan_messages import PART_BYTES, DeletePlan, PlayPlan, StopPlay, SubmitPlan
from downrange_formats.errors import quote
from downrange_plans.plan_store import PlanReader, play_status, summary
from downrange_runtime.database import Database, Document, Session
from downrange_runtime.errors import RefusedError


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
            if await self._database["plays"].find_one(key | {"active": True}, session=session):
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
        self, request: PlayPlan, pending: Sequence[float] = (), cues: bytes | None = None
    ) -> Document:
        """`cues` replace the revision's, if `pending` differs from what it was simulated with."""
        plays, key = self._database["plays"], {"vehicle": request.vehicle, "name": request.name}
        own: Document = {"pending": list(pending)}
        if cues is not None:
            own["cues"] = await self._write_parts({"cues": cues}) | {"name": request.name}

        async def start(session: Session) -> Document:
            revision = await self._reader.revision(
                request.vehicle, request.name, request.revision, session
            )
            active = {"vehicle": request.vehicle, "active": True}
            if other := await plays.find_one(active, session=session):
                raise RefusedError(
                    f"Vehicle {request.vehicle} is playing {quote(other['name'])}: wait, or run "
                    f"`downrange plan stop --vehicle {request.vehicle}`.",
                    code="conflict",
                )
            # A real change, so that a delete at the same moment conflicts with it.
            await self._database["plans"].update_one(key, {"$inc": {"plays": 1}}, session=session)
            play: Document = key | {
                "_id": uuid.uuid4().hex,
                "revision": revision["revision"],
                "speed": request.speed,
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
                "lease": 0,
            }
            await plays.insert_one(play | own, session=session)
            return play_status(play, play["started"])

        return await self._once("play", request.id, start)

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
            change = {"$set": {"stop": self._now_us(), "state": "stopping"}}
            await plays.update_one({"_id": play["_id"], "stop": None}, change, session=session)
            return {"id": play["_id"]}

        identity: str | None = (await self._once("stop", request.id, ask))["id"]
        return identity
