"""The history of commands, and following each from the dispatcher's events to its outcome.

Those events name only the opcode. So each goes to the oldest command of that opcode that awaits
one, which keeps the event's time. That is how an event that comes twice counts once.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

from pydantic import BaseModel
from pymongo import errors

from downrange.link_messages import Uplinked
from downrange.messages import REALTIME
from downrange.uplink_messages import MAX_TIMEOUT_US, OPEN, History, ListHistory, SentCommand
from downrange_formats.fprime.commands import Answer
from downrange_formats.times import now_us
from downrange_runtime import metrics
from downrange_runtime.database import Database, Document
from downrange_telemetry.layout import whole_range

FIRST_ANSWER_US, LAST_ANSWER_US = 10 * 10**6, 30 * 10**6
# For so long, a late answer still corrects the state `no_answer`.
LATE_ANSWER_US = 3_600 * 10**6
# A link stamps a batch with the time of its first packet, and two links' clocks may differ.
_SLACK_US = 10**6
_WATCH_S = 0.25

FINISHED = metrics.counter("vehicle_commands", "Commands to vehicles, by their outcome.", "state")

Emit = Callable[[str, BaseModel, str], Awaitable[None]]


def entry_of(document: Document) -> SentCommand:
    return SentCommand.model_validate(document | {"vehicle": document["veh"]})


class CommandHistory:
    """Beside an entry's fields, a document has those that following it needs.

    `due` is there while it awaits an answer, or its outcome has yet to be announced.
    """

    def __init__(self, database: Database, emit: Emit) -> None:
        self._commands, self._emit = database["commands"], emit
        self.wake = asyncio.Event()
        """Set when `step` has something new to look at."""

    async def find(self, vehicle: int, id: str) -> Document | None:
        found: Document | None = await self._commands.find_one({"veh": vehicle, "id": id})
        return found

    async def add(
        self, entry: SentCommand, timeout: int | None, stream: str, link_time: int
    ) -> bool:
        """False if it is there already. `link_time` is the present on the link's clock."""
        document = entry.model_dump(exclude={"vehicle"}) | {"veh": entry.vehicle}
        due = entry.sent + (timeout or FIRST_ANSWER_US)
        following = {"timeout": timeout, "due": due, "stream": stream, "link_time": link_time}
        try:
            await self._commands.insert_one(document | following | {"answers": []})
        except errors.DuplicateKeyError:
            return False
        self.wake.set()
        return True

    async def list(self, request: ListHistory) -> History:
        begin, end = whole_range(request.begin, request.end)
        query = {"veh": request.vehicle, "sent": {"$gte": begin, "$lt": end}}
        query |= {"id": request.id} if request.id else {}
        found = await self._commands.find(query, limit=request.limit).sort("sent", -1).to_list(None)
        return History(commands=[entry_of(each) for each in reversed(found)])

    async def note_uplinked(self, vehicle: int, report: Uplinked) -> None:
        key = {"veh": vehicle, "id": report.id}
        if report.refusal:
            unanswered = {"state": {"$in": ["sent", "no_answer"]}, "uplinked": None}
            await self._finish(key | unanswered, "refused", report.refusal)
        else:
            await self._commands.update_one(key, {"$set": {"uplinked": now_us()}})

    async def follow(self, vehicle: int, stream: str, answers: Sequence[Answer]) -> None:
        for answer in answers:
            lately = {"$gte": now_us() - MAX_TIMEOUT_US - LATE_ANSWER_US}
            own = {"veh": vehicle, "opcode": min(answer.opcode, 2**63 - 1), "sent": lately}
            mark = f"{answer.outcome}/{answer.time}"
            if await self._commands.find_one(own | {"answers": mark}, {"_id": 1}):
                continue
            # A recording's events are old, whenever they come.
            in_time: Document = {"link_time": {"$lte": answer.received + _SLACK_US}}
            in_time |= {} if stream == REALTIME else {"stream": stream}
            late = {"state": "no_answer", "finished": {"$gte": now_us() - LATE_ANSWER_US}}
            choices: list[Document] = [{"state": "dispatched"}, {"state": "sent"}, late]
            if answer.outcome == "dispatched":
                choices = [{"state": "sent"}, late | {"answers": []}]
            for choice in choices:
                if found := await self._commands.find_one(
                    own | in_time | choice, sort=[("sent", 1)]
                ):
                    await self._answer(found, answer, mark)
                    break

    async def step(self) -> bool:
        """Give up on the commands that are due, and announce outcomes. True while any is open."""
        waiting = await self._commands.find({"due": {"$gte": 0}}).to_list(None)
        for each in waiting:
            if each["state"] not in OPEN:
                await self._announce(each)
            elif each["due"] <= now_us():
                unchanged = {key: each[key] for key in ("veh", "id", "state", "due")}
                await self._finish(unchanged, "no_answer", each["detail"])
        if waiting:
            await asyncio.sleep(_WATCH_S)
        return bool(waiting)

    async def _answer(self, command: Document, answer: Answer, mark: str) -> None:
        key = {"veh": command["veh"], "id": command["id"]}
        if answer.outcome != "dispatched":
            await self._finish(key, answer.outcome, answer.text, mark)
            return
        due = max(command.get("due", 0), now_us() + (0 if command["timeout"] else LAST_ANSWER_US))
        state = {"state": "dispatched", "detail": answer.text, "due": due, "finished": None}
        await self._commands.update_one(key, {"$set": state, "$push": {"answers": mark}})
        self.wake.set()

    async def _finish(
        self, query: Document, state: str, detail: str | None, mark: str = ""
    ) -> None:
        now = now_us()
        change: Document = {"$set": {"state": state, "detail": detail, "finished": now, "due": now}}
        change |= {"$push": {"answers": mark}} if mark else {}
        if (await self._commands.update_one(query, change)).matched_count:
            FINISHED.labels(state).inc()
            self.wake.set()

    async def _announce(self, command: Document) -> None:
        entry = entry_of(command)
        await self._emit("command.finished", entry, f"{entry.vehicle}/{entry.id}/{entry.state}")
        unchanged = {key: command[key] for key in ("veh", "id", "state")}
        await self._commands.update_one(unchanged, {"$unset": {"due": ""}})
