"""The catalog service, put together."""

from contextlib import suppress
from functools import partial
from typing import Any

from downrange import catalog_messages as messages
from downrange.catalog_answers import Pong
from downrange.commands import catalog as commands
from downrange.commands.mending import CATALOG_FORGET
from downrange.pass_messages import Advance, ListPasses, PassReport
from downrange_catalog import layout, sweeping
from downrange_catalog.config import Config
from downrange_catalog.dictionaries import Registrations
from downrange_catalog.distant.answering import OnBoard
from downrange_catalog.distant.lists import Lists
from downrange_catalog.forgetting import forget_vehicle
from downrange_catalog.passes.agenda import Agenda
from downrange_catalog.passes.commanding import Commander
from downrange_catalog.passes.hearing import Hearing
from downrange_catalog.passes.keeper import Keeper
from downrange_catalog.passes.listener import NEWS, Listener, catch_up, wake
from downrange_catalog.passes.storage import Pass
from downrange_catalog.receiver.handler import Receiver
from downrange_catalog.receiver.storage import Transfers
from downrange_catalog.receiver.storing import Storer
from downrange_catalog.records.arrivals import Arrivals
from downrange_catalog.records.extractor import RECEIVED, Extractor
from downrange_catalog.records.locator import Locator
from downrange_catalog.records.publisher import REPORTS, Publisher
from downrange_catalog.sender.fleet import Fleet
from downrange_catalog.sender.vehicle import Vehicle
from downrange_catalog.settings import CatalogSettings
from downrange_files import Files
from downrange_files.layout import TREE_DATABASE
from downrange_files.tree import Tree
from downrange_runtime import markers
from downrange_runtime.commands import Command, health_of
from downrange_runtime.consumer import Consumer, Handler
from downrange_runtime.disk import Disk
from downrange_runtime.errors import RefusedError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.tasks import repeat, run_together
from downrange_runtime.topology import COMMANDS, DOWNLINK, EVENTS, Message, Queue
from downrange_runtime.validation import Strict
from downrange_runtime.watch import depths

PACKETS = Queue("downrange.catalog.downlink", DOWNLINK, ("#",), single_active=True)
ROOM = Queue("downrange.catalog.room", EVENTS, ("quota.cleared",), single_active=True)
BATCH_PACKETS = 256
BATCH_BYTES = 8 * 2**20
BATCH_EVENTS = 64
ADOPT_EVERY_S = 5
RETRY_HELD_EVERY_S = 300
SWEEP_EVERY_S = 3_600
LOOK_EVERY_S, COMMAND_EVERY_S, CATCH_UP_S = 0.5, 0.25, 5

# The command, its method, and whether it holds the vehicle's lock.
_COMMANDS: tuple[tuple[Command[Any, Any], Any, bool], ...] = (
    (commands.BUILD, Vehicle.build, True),
    (commands.START, Vehicle.start, True),
    (commands.ADD, Vehicle.add, True),
    (commands.DELETE, Vehicle.delete, True),
    (commands.SET_PRIORITY, Vehicle.set_priority, True),
    (commands.WRITE_LISTING, Vehicle.write_listing, True),
    (commands.STOP, Vehicle.stop, False),
    (commands.FOLLOW, Vehicle.follow, False),
    (commands.REJECTED, Vehicle.list_rejected, False),
    (commands.HOLD, Vehicle.hold, False),
)


async def serve(service: Service) -> None:
    settings = service.settings.section(CatalogSettings)
    database = service.database(layout.DATABASE)
    requester = Requester(service.bus)
    service.closing.push_async_callback(requester.close)
    # The queues come first: they keep packets safe while the database is away.
    await service.wait_for(lambda: service.bus.declare(PACKETS, ROOM, NEWS, RECEIVED, REPORTS))
    await service.wait_for(lambda: database.prepare(layout.FORMAT_VERSION, layout.COLLECTIONS))
    await service.wait_for(lambda: sweeping.migrate(database))

    samples = service.database("samples")
    config = Config(settings, service.environment.home, Registrations(samples))
    files = await Files.open(service, requester)
    storer = Storer(files, Tree(service.database(TREE_DATABASE)), requester)
    receiver = Receiver(Transfers(database), storer, config, service.emit)
    fleet = Fleet(settings, config, database, service.bus, service.emit, files.check_room)
    service.closing.push_async_callback(fleet.close)
    arrivals, publisher = Arrivals(database), Publisher(service)
    extractor = Extractor(arrivals, files, config, publisher, service.emit, requester)
    aboard = OnBoard(fleet, Lists(database, settings, config, service.emit), service.emit)
    locator = Locator(aboard, arrivals, files, extractor)

    async def is_caught_up() -> bool:
        """Whether the receiver and ingest have dealt with what the broker has for them."""
        await markers.catch_up(requester, PACKETS, "catalog", CATCH_UP_S)
        ingest = await requester.ask(health_of("ingest", CATCH_UP_S))
        queues = await depths(service.bus, ingest.get("queues", []))
        return not any(each.messages for each in queues.values())

    keeper = Keeper(database, Hearing(samples), service.emit, is_caught_up, settings.pass_grace)
    looks, orders = Agenda(database, "look_at", 20), Agenda(database, "command_at", 4)

    async def advance(request: Advance) -> dict[str, Any]:
        if request.vehicle is None:
            fleet.look_for_room()
            return {}
        woken = messages.ForVehicle(vehicle=request.vehicle)
        # The next user's command gets the same refusal. Here it would only make a dead letter.
        with suppress(RefusedError):
            await fleet.command(Vehicle.advance, changes=False)(woken)
        return {}

    async def own_report(of: Pass) -> PassReport:
        return await (await fleet.vehicle(of.first.vehicle)).own_report(of)

    async def passes(request: ListPasses) -> dict[str, Any]:
        await catch_up(requester)
        return await keeper.reports(request, own_report)

    async def ping(request: messages.Ping) -> Pong:
        return {"key": request.key}

    async def adopt(_: Strict) -> dict[str, Any]:
        await fleet.adopt()
        return {}

    async def call_for_adoption() -> None:
        # Only the broker knows which replica is the active one, so the call goes through it.
        await fleet.release_lost()
        if await fleet.strays():
            call = Message(commands.ADOPT.name, b"{}", expires_s=ADOPT_EVERY_S)
            await service.bus.publish(COMMANDS, call)

    async def on_room(events: list[Message]) -> list[dict[str, Any]]:
        await receiver.retry_held()
        await wake(service.bus)
        return [{} for _ in events]

    service.handle(commands.PARTIAL, receiver.partial)
    service.handle(commands.PING, ping)
    service.handle(CATALOG_FORGET, partial(forget_vehicle, database, fleet))
    service.handle(commands.ADOPT, adopt)
    service.handle(commands.VEHICLES, aboard.vehicles)
    service.handle(commands.STATUS, aboard.status)
    service.handle(commands.LIST, aboard.list_products)
    service.handle(commands.BACKLOG, aboard.backlog)
    service.handle(commands.LOAD, aboard.load)
    service.handle(commands.CLEAR, aboard.clear)
    service.handle(commands.CREDIT, keeper.credit)
    service.handle(commands.ADVANCE, advance)
    service.handle(commands.PASSES, passes)
    service.handle(commands.LOCATE, locator.locate)
    service.handle(commands.INGEST, locator.ingest)
    for command, method, changes in _COMMANDS:
        service.handle(command, fleet.command(method, changes=changes))
    packets = Consumer(
        service.bus,
        PACKETS,
        markers.answering_markers(receiver),
        BATCH_PACKETS,
        BATCH_BYTES,
        prefetch=2 * BATCH_PACKETS,
        disk=service.disk,
    )

    def events(queue: Queue, handler: Handler, disk: Disk | None = None) -> Consumer:
        return Consumer(
            service.bus, queue, handler, BATCH_EVENTS, 2**20, prefetch=2 * BATCH_EVENTS, disk=disk
        )

    await run_together(
        packets.run(),
        events(NEWS, Listener(database, config, service.bus, (looks.wake, orders.wake))).run(),
        looks.run(keeper.look, LOOK_EVERY_S),
        orders.run(Commander(database, config, requester), COMMAND_EVERY_S),
        events(RECEIVED, extractor, service.disk).run(),
        Consumer(service.bus, REPORTS, publisher.on_reports, disk=service.disk).run(),
        Consumer(service.bus, ROOM, on_room).run(),
        fleet.watch(),
        repeat(call_for_adoption, ADOPT_EVERY_S),
        repeat(receiver.retry_held, RETRY_HELD_EVERY_S),
        repeat(lambda: sweeping.sweep(database), SWEEP_EVERY_S, name="sweep"),
        service.answer_commands(single_active=True),
    )
