"""The planner service, put together."""

from functools import partial

from downrange.catalog import CatalogCommands
from downrange.commands import planner as commands
from downrange.commands.mending import PLANNER_FORGET
from downrange_formats.times import now_us
from downrange_planner.downlink import Downlink
from downrange_planner.forgetting import forget_vehicle
from downrange_planner.handlers import Handlers
from downrange_planner.player import Player
from downrange_planner.promises import Promises
from downrange_planner.settings import PlannerSettings
from downrange_planner.storage import PlanWriter
from downrange_plans import plan_store
from downrange_plans.forecasting import Forecaster
from downrange_plans.workers import PlanWorkers
from downrange_runtime.requests import Requester
from downrange_runtime.service import Service
from downrange_runtime.tasks import repeat, run_together


async def serve(service: Service) -> None:
    settings = service.settings.section(PlannerSettings)
    database = service.database(plan_store.DATABASE)
    await service.wait_for(
        lambda: database.prepare(plan_store.FORMAT_VERSION, plan_store.COLLECTIONS)
    )
    await service.wait_for(service.bus.declare)
    writer = PlanWriter(database, now_us)
    workers = PlanWorkers(settings.workers, settings.timeout / 1e6)
    requester = Requester(service.bus)
    service.closing.push_async_callback(requester.close)
    reader = plan_store.PlanReader(database)
    promises = Promises(database, Forecaster(reader, CatalogCommands(requester), workers, now_us))
    player = Player(database, service.emit, now_us, promises.add_soon)
    handlers = Handlers(reader, writer, workers, player, Downlink(requester), now_us, promises)

    service.handle(commands.UPLOAD, handlers.upload)
    service.handle(commands.SUBMIT, handlers.submit)
    service.handle(commands.DELETE, writer.delete)
    service.handle(commands.PLAY, handlers.play)
    service.handle(commands.REPLAN, handlers.replan)
    service.handle(commands.STOP, handlers.stop)
    service.handle(PLANNER_FORGET, partial(forget_vehicle, database, handlers))
    await run_together(
        player.run(),
        promises.run(),
        repeat(writer.sweep, plan_store.DAY_S),
        service.answer_commands(),
    )
