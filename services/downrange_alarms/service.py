"""The alarms service, put together."""

import asyncio
from functools import partial

from downrange.commands import alarms as commands
from downrange.commands import mending
from downrange_alarms.amending import Amender
from downrange_alarms.fleet import Fleet
from downrange_alarms.handlers import Handlers
from downrange_alarms.missed_passes import MISSED, on_missed
from downrange_alarms.outbox import BUS, Outbox, Send, to_bus
from downrange_alarms.settings import AlarmSettings
from downrange_alarms.watch import Shared
from downrange_formats.monitoring import LEVELS
from downrange_formats.times import now_us
from downrange_runtime.consumer import Consumer
from downrange_runtime.database import Document
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.tasks import repeat, run_together
from downrange_telemetry import layout as samples_layout
from downrange_telemetry.alarms import layout
from downrange_telemetry.alarms.book import Definitions
from downrange_telemetry.archive.settings import ArchiveSettings
from downrange_telemetry.derived.formulary import Formulary

DUMPS_AT_ONCE = 2
_DAY_S = 86_400


async def serve(service: Service) -> None:
    settings = service.settings.section(AlarmSettings)
    database = service.database(layout.DATABASE)
    await service.wait_for(lambda: database.prepare(layout.FORMAT_VERSION, layout.COLLECTIONS))
    # On the same connections, so that one snapshot spans both.
    samples = database.sibling(service.settings.database_prefix + samples_layout.DATABASE)
    await service.wait_for(lambda: samples.check_format(samples_layout.FORMAT_VERSION))
    await service.wait_for(lambda: service.bus.declare(MISSED))
    requester = Requester(service.bus)
    service.closing.push_async_callback(requester.close)
    outbox = Outbox(database, settings.webhooks)
    formulary = Formulary(samples, service.settings.section(ArchiveSettings))
    dumps = asyncio.Semaphore(DUMPS_AT_ONCE)
    shared = Shared(samples, Definitions(samples), formulary, now_us, dumps)
    fleet = Fleet(shared, database, outbox)
    handlers = Handlers(fleet, samples, formulary, now_us)

    senders: dict[str, Send] = {BUS: partial(to_bus, service.bus)}
    for name, hook in settings.webhooks.items():
        from downrange_alarms.webhooks import Poster

        senders[name] = (await service.closing.enter_async_context(Poster(name, hook))).send

    async def count_open() -> dict[str, float]:
        pipeline: list[Document] = [{"$match": {"open": True}}, {"$sortByCount": "$level"}]
        found = await database["alarms"].aggregate(pipeline).to_list(None)
        return dict.fromkeys(LEVELS[1:], 0.0) | {LEVELS[e["_id"]]: e["count"] for e in found}

    service.measure("alarms_open", "Open alarms, by their level.", count_open, "level")
    service.measure("alarms_lag_seconds", "How long data has waited for its check.", fleet.lag_s)
    service.measure("webhook_waiting", "Events yet to be posted.", outbox.waiting, "webhook")
    service.handle(commands.SET_LIMITS, handlers.set_limits)
    service.handle(commands.CLEAR_LIMITS, handlers.clear_limits)
    service.handle(commands.SET_LINK_LIMIT, handlers.set_link_limit)
    service.handle(commands.CLEAR_LINK_LIMIT, handlers.clear_link_limit)
    service.handle(commands.ACKNOWLEDGE, handlers.acknowledge)
    service.handle(commands.SHELVE, handlers.shelve)
    service.handle(commands.UNSHELVE, handlers.unshelve)
    service.handle(commands.CATCH_UP, handlers.catch_up)
    amender = Amender(fleet, database, samples, formulary)
    service.handle(mending.AMEND_ALARMS, amender.amend)
    service.handle(mending.ALARMS_FORGET, amender.forget)
    await run_together(
        fleet.run(service.bus, requester, partial(outbox.deliver, senders)),
        repeat(lambda: outbox.sweep(now_us() - _DAY_S * 10**6), _DAY_S, name="sweep"),
        Consumer(service.bus, MISSED, partial(on_missed, fleet)).run(),
        service.answer_commands(),
    )
