"""The catalog service, put together."""

from contextlib import suppress
from typing import Any

from downrange import catalog_messages as messages
from downrange.catalog_answers import BuiltVehicles, Pong
from downrange.commands import catalog as commands
from downrange.pass_messages import Advance, ListPasses
from downrange_catalog import layout, sweeping
from downrange_catalog.config import Config
from downrange_catalog.dictionaries import Registrations
from downrange_catalog.passes.listener import NEWS, Listener, catch_up, wake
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
from downrange_runtime.commands import Command
from downrange_runtime.consumer import Consumer, Handler
from downrange_runtime.disk import Disk
from downrange_runtime.errors import RefusedError
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.tasks import repeat, run_together
from downrange_runtime.topology import COMMANDS, DOWNLINK, EVENTS, Message, Queue
from downrange_runtime.validation import Strict

PACKETS = Queue("downrange.catalog.downlink", DOWNLINK, ("#",), single_active=True)
ROOM = Queue("downrange.catalog.room", EVENTS, ("quota.cleared",), single_active=True)
BATCH_PACKETS = 256
BATCH_BYTES = 8 * 2**20
BATCH_EVENTS = 64
ADOPT_EVERY_S = 5
RETRY_HELD_EVERY_S = 300
SWEEP_EVERY_S = 3_600

# The command, its method, and whether it holds the vehicle's lock.
_COMMANDS: tuple[tuple[Command[Any, Any], Any, bool], ...] = (
    (commands.BUILD, Vehicle.build, True),
    (commands.CLEAR, Vehicle.clear, True),
    (commands.START, Vehicle.start, True),
    (commands.ADD, Vehicle.add, True),
    (commands.DELETE, Vehicle.delete, True),
    (commands.SET_PRIORITY, Vehicle.set_priority, True),
    (commands.WRITE_LISTING, Vehicle.write_listing, True),
    (commands.STOP, Vehicle.stop, False),
    (commands.FOLLOW, Vehicle.follow, False),
    (commands.STATUS, Vehicle.status, False),
    (commands.LIST, Vehicle.list_products, False),
    (commands.REJECTED, Vehicle.list_rejected, False),
    (commands.BACKLOG, Vehicle.backlog, False),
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

    config = Config(settings, service.environment.home, Registrations(service.database("samples")))
    files = await Files.open(service, requester)
    storer = Storer(files, Tree(service.database(TREE_DATABASE)), requester)
    receiver = Receiver(Transfers(database), storer, config, service.emit)
    fleet = Fleet(settings, config, database, service.bus, service.emit, files.check_room)
    service.closing.push_async_callback(fleet.close)
    arrivals, publisher = Arrivals(database), Publisher(service)
    extractor = Extractor(arrivals, files, config, publisher, service.emit)
    locator = Locator(fleet, arrivals, files, extractor)

    async def vehicles(_: Strict) -> BuiltVehicles:
        return {"vehicles": await fleet.built()}

    async def advance(request: Advance) -> dict[str, Any]:
        if request.vehicle is None:
            fleet.look_for_room()
            return {}
        woken = messages.ForVehicle(vehicle=request.vehicle)
        # The next user's command gets the same refusal. Here it would only make a dead letter.
        with suppress(RefusedError):
            await fleet.command(Vehicle.advance, changes=False)(woken)
        return {}

    async def passes(request: ListPasses) -> dict[str, Any]:
        await catch_up(requester)
        return await fleet.command(Vehicle.passes, changes=False)(request)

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
    service.handle(commands.ADOPT, adopt)
    service.handle(commands.VEHICLES, vehicles)
    service.handle(commands.ADVANCE, advance)
    service.handle(commands.PASSES, passes)
    service.handle(commands.LOCATE, locator.locate)
    service.handle(commands.INGEST, locator.ingest)
    for command, method, changes in _COMMANDS:
        service.handle(command, fleet.command(method, changes=changes))
    packets = Consumer(
        service.bus,
        PACKETS,
        receiver,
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
        events(NEWS, Listener(database, config, service.bus)).run(),
        events(RECEIVED, extractor, service.disk).run(),
        Consumer(service.bus, REPORTS, publisher.on_reports, disk=service.disk).run(),
        Consumer(service.bus, ROOM, on_room).run(),
        fleet.watch(),
        repeat(call_for_adoption, ADOPT_EVERY_S),
        repeat(receiver.retry_held, RETRY_HELD_EVERY_S),
        repeat(lambda: sweeping.sweep(database), SWEEP_EVERY_S, name="sweep"),
        service.answer_commands(single_active=True),
    )
