"""The commands that a live play sends as a pass opens and closes.

Each waits for the one before to complete. Ingest sends a command at most once for its id, so a step
may be repeated at any point.
"""

from typing import Any, Literal

from downrange.commands import ingest
from downrange.pass_messages import CommandOutcome
from downrange.uplink_messages import OPEN, SentCommand
from downrange_catalog.config import Config
from downrange_catalog.passes.storage import Pass, parse_pass
from downrange_formats.times import now_us
from downrange_runtime import metrics
from downrange_runtime.commands import Caller
from downrange_runtime.database import Database, Document
from downrange_runtime.errors import DownrangeError
from downrange_runtime.logs import get_logger

Moment = Literal["open", "close"]

_AGAIN_US = 250_000
# For so long, a silent ingest may yet say that a command did go out.
_GIVE_UP_US = 60 * 10**6
_TOO_LATE = "Its moment had passed."
_NOT_SENT = metrics.counter("pass_commands_not_sent", "Commands of passes that did not go out.")

log = get_logger(__name__)


class Commander:
    def __init__(self, database: Database, config: Config, caller: Caller) -> None:
        self._passes, self._config, self._caller = database["passes"], config, caller

    async def __call__(self, document: Document) -> int | None:
        of = parse_pass(document)
        # If another play goes on with the pass, that one closes it.
        is_closed = of.last.reason and not of.last.continued
        moments: list[Moment] = ["open", "close"] if is_closed else ["open"]
        is_done = True
        for moment in moments:
            before = [each for each in of.commands if each.moment == moment]
            if before and all(each.state not in (*OPEN, "waiting") for each in before):
                continue
            outcomes = await self._advance(of, moment, before)
            if outcomes != before:
                change = {f"commands.{moment}": [each.model_dump() for each in outcomes]}
                await self._passes.update_one({"_id": document["_id"]}, {"$set": change})
            is_done &= all(each.state not in (*OPEN, "waiting") for each in outcomes)
        return None if is_done else now_us() + _AGAIN_US

    async def _advance(
        self, of: Pass, moment: Moment, before: list[CommandOutcome]
    ) -> list[CommandOutcome]:
        settings = self._config.last_good(of.first.vehicle)
        commands = settings.on_pass_open if moment == "open" else settings.on_pass_close
        due, outcomes = of.window[0] if moment == "open" else of.window[1], []
        blocked: tuple[str, str | None] | None = None
        if moment == "open" and of.first.joined is not None:
            blocked = "not_sent", "The play began in the middle of the pass."
        for index, (name, *arguments) in enumerate(commands):
            state, detail = blocked or ("waiting", None)
            if not blocked:
                deadline = due + settings.command_window
                if moment == "open":
                    deadline = min(deadline, of.closes_at)
                # Not the play's id: around a replan, two plays may tell of one moment.
                told = of.first if moment == "open" else of.last
                identity = f"pass.{told.plan_time}.{moment}.{index}"
                found = await self._send(of, identity, name, arguments, deadline)
                if isinstance(found, SentCommand):
                    state, detail, due = found.state, found.detail, found.finished or due
                elif found and found.code != "invalid":
                    detail = str(found)
                else:
                    refusal = before[index].detail if index < len(before) else None
                    state, detail = "not_sent", str(found or f"{_TOO_LATE} {refusal or ''}").strip()
                    _NOT_SENT.inc()
                    log.warning("pass_command_not_sent", vehicle=of.first.vehicle, cause=detail)
                if state in (*OPEN, "waiting"):
                    blocked = "waiting", None
                elif state != "completed":
                    blocked = "not_sent", f"{name} did not complete."
            outcomes.append(CommandOutcome(moment=moment, name=name, state=state, detail=detail))
        return outcomes

    async def _send(
        self, of: Pass, identity: str, name: str, arguments: list[Any], deadline: int
    ) -> SentCommand | DownrangeError | None:
        """The command, or why it cannot go out yet. None if it is too late for that."""
        named = {"vehicle": of.first.vehicle, "id": identity}
        try:
            if sent := (await self._caller.ask(ingest.COMMAND_HISTORY, **named)).commands:
                return sent[0]
            if now_us() > deadline:
                return None
            user = f"plan {of.first.plan}"[:200]
            return await self._caller.ask(
                ingest.SEND_COMMAND, **named, name=name, arguments=arguments, user=user
            )
        except DownrangeError as error:
            return None if now_us() > deadline + _GIVE_UP_US else error
