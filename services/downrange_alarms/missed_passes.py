"""The alarm for a pass in which nothing was received."""

from downrange.pass_messages import PassReport
from downrange_alarms.fleet import Fleet
from downrange_alarms.rules.alarm import Worst
from downrange_formats.monitoring import LEVELS
from downrange_runtime.consumer import Outcome
from downrange_runtime.events import Event
from downrange_runtime.topology import EVENTS, Message, Queue
from downrange_runtime.validation import validate

MISSED = Queue("downrange.alarms.passes", EVENTS, ("catalog.pass_missed",))


async def on_missed(fleet: Fleet, messages: list[Message]) -> list[Outcome]:
    for message in messages:
        event = validate(Event, message.body, "event")
        await _raise(fleet, validate(PassReport, event.data, event.type))
    return [{} for _ in messages]


async def _raise(fleet: Fleet, missed: PassReport) -> None:
    """Each pass has an alarm of its own, so that acknowledging one hides no other."""
    watch, name = fleet.watch(missed.vehicle), f"{missed.plan}, pass {missed.activity}"
    end, where = missed.end or missed.beg, missed.station or missed.name
    worst = Worst(LEVELS.index("warning"), 0, end, f"missed: {where}" if where else "missed")

    async def work() -> None:
        # The event may be delivered twice.
        told = {"kind": "pass", "channel": name, "beg": {"$lte": missed.beg}, "last": {"$gte": end}}
        if not await watch.storage.find(watch.board, told):
            watch.board.happen("pass", name, worst, missed.beg)

    await watch.change(work)
