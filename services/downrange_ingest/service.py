"""The ingest service, put together."""

from functools import partial

from downrange.commands import derived
from downrange.commands import ingest as commands
from downrange.link_metrics import link_measures
from downrange.messages import NameVehicle, Settle
from downrange_formats.times import now_us
from downrange_ingest.announce import Announcer
from downrange_ingest.derived.keeping import Keeper
from downrange_ingest.derived.live import LiveDeriver
from downrange_ingest.handler import TelemetryHandler
from downrange_ingest.links.commanding import Commander
from downrange_ingest.links.history import CommandHistory
from downrange_ingest.links.statuses import REPORTS, LinkStatuses
from downrange_ingest.mending.sparing import spared
from downrange_ingest.mending.wiring import open_jobs
from downrange_ingest.runs import handle_runs
from downrange_ingest.settings import IngestSettings
from downrange_ingest.sharing.lanes import QUEUES, Lane
from downrange_ingest.sharing.moving import route_of
from downrange_ingest.sharing.replica import Replica
from downrange_ingest.storage.journal import Trimmer
from downrange_ingest.storage.writer import SampleWriter
from downrange_runtime.consumer import Consumer
from downrange_runtime.service import Service
from downrange_runtime.side_by_side import Key
from downrange_runtime.tasks import repeat, run_together
from downrange_runtime.topology import Queue
from downrange_telemetry import layout
from downrange_telemetry.archive.settings import ArchiveSettings
from downrange_telemetry.derived.formulary import Formulary
from downrange_telemetry.links import read_links

BATCH_MESSAGES = 2_000
# The more live messages share a commit, the sooner a backlog is gone.
LIVE_BATCH_BYTES, DUMP_BATCH_BYTES = 16 * 2**20, 2**20
SETTLE_EVERY_S, MERGE_EVERY_S, JOIN_EVERY_S, RETIRE_EVERY_S = 5, 5, 30, 3_600
LINKS_EVERY_S = 5


async def serve(service: Service) -> None:
    settings = service.settings.section(IngestSettings)
    database = service.database(layout.DATABASE)
    # The queues come first: they keep telemetry safe while the database is away.
    await service.wait_for(lambda: service.bus.declare(QUEUES, REPORTS))
    await service.wait_for(
        lambda: database.prepare(layout.FORMAT_VERSION, layout.COLLECTIONS, layout.OPTIONS)
    )

    announcer = Announcer(service)
    writer = SampleWriter(database, announcer.stored, now_us, head_us=settings.head)
    definitions, tell = writer.definitions, partial(service.emit, is_news=True)
    history = CommandHistory(database, tell)
    links = LinkStatuses(database, definitions, history, tell)
    commander = Commander(database, service.bus, definitions, history, tell)
    trimmer = Trimmer(database, now_us)
    formulary = Formulary(database, service.settings.section(ArchiveSettings))
    keeper = Keeper(formulary, writer.workshop.transactions, now_us)
    deriver = LiveDeriver(formulary, announcer.derived)
    announcer.on_live = lambda vehicle, live: deriver.hear(vehicle, writer.known(vehicle), live)

    async def name_vehicle(request: NameVehicle) -> commands.NamedVehicle:
        await writer.name(request.vehicle, request.name)
        return {"id": request.vehicle, "name": request.name}

    async def settle(request: Settle) -> commands.SettledSamples:
        return {"settled": await writer.settler.settle(request.vehicle)}

    async def settle_due() -> bool:
        await service.disk.require_room()
        return await writer.settler.step()

    async def head_age() -> float:
        now = now_us()
        return (now - min((await writer.settler.oldest()).values(), default=now)) / 1e6

    def consumer(queue: Queue, batch_bytes: int, key: Key | None = None) -> Consumer:
        handler = TelemetryHandler(writer, definitions, announcer, settings.streams, history.follow)
        return Consumer(
            service.bus,
            queue,
            handler,
            BATCH_MESSAGES,
            batch_bytes,
            on_refusal=handler.on_refusal,
            look_ahead=handler.look_ahead if queue is QUEUES.rest else None,
            disk=service.disk,
            key=key,
        )

    def consumers(lane: Lane) -> tuple[Consumer, Consumer]:
        return consumer(lane.live, LIVE_BATCH_BYTES, route_of), consumer(
            lane.dump, DUMP_BATCH_BYTES
        )

    service.handle(commands.REGISTER_XTCE, definitions.register)
    service.handle(commands.KEEP_XTCE, definitions.keep)
    service.handle(commands.NAME_VEHICLE, name_vehicle)
    service.handle(commands.SETTLE, settle)
    service.handle(commands.SPARED_SAMPLES, partial(spared, database))
    service.handle(commands.SEND_COMMAND, commander.send)
    service.handle(commands.COMMAND_HISTORY, history.list)
    service.handle(commands.LIST_COMMANDS, commander.list)
    service.handle(commands.FORGET_LINK, links.forget)
    service.handle(derived.SET, keeper.set)
    service.handle(derived.LIST, keeper.list)
    service.handle(derived.DELETE, keeper.delete)
    service.measures += link_measures(lambda: read_links(database, now_us()))
    service.handle(commands.TRIM_JOURNAL, lambda request: trimmer.trim(request.positions))
    service.measure("head_age_seconds", "The age of the oldest sample not in rows.", head_age)
    handle_runs(service, database)
    jobs = open_jobs(service, writer)
    replica = Replica(service.bus, settings.streams, consumers)
    await run_together(
        replica.run(),
        jobs.run(),
        deriver.run(),
        repeat(settle_due, SETTLE_EVERY_S, writer.settler.wake),
        repeat(writer.merger.step, MERGE_EVERY_S),
        repeat(writer.packets.step, JOIN_EVERY_S),
        repeat(writer.retirer.run, RETIRE_EVERY_S),
        repeat(trimmer.expire, RETIRE_EVERY_S),
        Consumer(service.bus, REPORTS, links, prefetch=16, keep_answered_refusals=False).run(),
        repeat(links.sweep, LINKS_EVERY_S),
        repeat(history.step, LINKS_EVERY_S, history.wake),
        service.answer_commands(),
    )
