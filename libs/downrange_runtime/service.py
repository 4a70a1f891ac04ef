"""What a service is given, how it answers commands, and how it is run."""

import asyncio
import os
import re
import signal
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Mapping
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any, Literal, TypeVar

import structlog
from pydantic import BaseModel

from downrange_formats.errors import quote
from downrange_runtime import crashes, tracing
from downrange_runtime.bus import Bus
from downrange_runtime.commands import A, Caller, Command, Health, R, Referring, health_of
from downrange_runtime.consumer import Consumer, Outcome
from downrange_runtime.crashes import CrashNotes
from downrange_runtime.database import Database, finish_queries, is_outage
from downrange_runtime.disk import Disk, shortage_at
from downrange_runtime.environment import CONNECTIONS, Environment
from downrange_runtime.errors import DiskFullError, DownrangeError, RefusedError, UnavailableError
from downrange_runtime.events import Event, publish_event
from downrange_runtime.logs import configure_logs, get_logger, keep_out_of_logs
from downrange_runtime.memory import tune_memory
from downrange_runtime.metrics import Measure, Reading
from downrange_runtime.monitor import open_monitor
from downrange_runtime.outages import patiently
from downrange_runtime.requests import Requester
from downrange_runtime.settings import Settings
from downrange_runtime.specs import ServiceSpec, installed_services, service_specs
from downrange_runtime.tasks import repeat
from downrange_runtime.topology import Message, command_queue
from downrange_runtime.validation import suggest, validate
from downrange_runtime.watch import Watch, find_problems, queues_read

T = TypeVar("T")
_Handler = Callable[[bytes], Awaitable[Any]]
log = get_logger(__name__)

COMMAND_WORKERS = 16
# A broker ends a connection after two missed heartbeats, so never block the event loop for 20 s.
HEARTBEAT_S = 10
ORPHANS_EVERY_S = 10
QUERIES_END_S = 2
_DISK_FIGURES = {
    "free": "The free space on MongoDB's disk, or on that of its fullest shard.",
    "reserve": "The free space below which writing stops.",
}


class _Neighbours(Caller):
    """A service answers its own commands directly, or all its workers could wait for each other."""

    def __init__(self, handlers: Mapping[str, _Handler], requester: Requester) -> None:
        self._handlers, self._requester = handlers, requester

    async def send(self, command: Command[R, Any], request: R) -> dict[str, Any]:
        if handler := self._handlers.get(command.name):
            return dict(await handler(request.model_dump_json().encode()))
        return await self._requester.send(command, request)


class Service:
    """Builds a service's connections from its settings, and closes them."""

    def __init__(self, name: str, environment: Environment, settings: Settings) -> None:
        self.name, self.environment, self.settings = name, environment, settings
        self.spec = service_specs().get(name, ServiceSpec())
        self.bus = Bus(environment.require("amqp_url"), heartbeat_s=HEARTBEAT_S)
        self.phase: Literal["starting", "running", "draining"] = "starting"
        self.monitor: str | None = None
        self.is_guest = False
        """Whether it may have only a station's account, which cannot probe the broker's queues."""
        self._crash_notes: CrashNotes | None = None
        self.closing = AsyncExitStack()
        self.closing.push_async_exit(self.bus)
        self._databases: dict[str, Database] = {}
        self._handlers: dict[str, _Handler] = {}
        requester = Requester(self.bus)
        self.closing.push_async_callback(requester.close)
        self._neighbours = _Neighbours(self._handlers, requester)
        self.measures: list[Measure] = []
        self.disk = Disk(self._first_database, settings.disk.reserve)
        self.handle(health_of(name), lambda _: self.health())
        for figure, meaning in _DISK_FIGURES.items():
            self.measure(f"disk_{figure}_bytes", meaning, partial(self._disk_figure, figure))

    def database(self, name: str) -> Database:
        if name not in self._databases:
            url = self.environment.require("mongo_url")
            self._databases[name] = Database(url, self.settings.database_prefix + name)
            self.closing.push_async_exit(self._databases[name])
        return self._databases[name]

    async def readable(self, name: str, version: int) -> Database:
        """Another service's database, once it is known to have a format that we can read."""
        database = self.database(name)
        await self.wait_for(lambda: database.check_format(version))
        return database

    async def wait_for(self, step: Callable[[], Awaitable[T]]) -> T:
        """A step of start-up, tried until its server is there."""
        return await patiently(step, is_outage)

    async def emit(
        self, kind: str, data: BaseModel, event_id: str | None = None, *, is_news: bool = False
    ) -> None:
        """Give an event that may be repeated an id, so that subscribers can tell."""
        event = Event(source=f"/downrange/{self.name}", type=kind, data=data.model_dump())
        event.id = event_id or event.id
        await publish_event(self.bus, event, is_news=is_news)

    def measure(
        self, name: str, meaning: str, read: Callable[[], Awaitable[Reading]], label: str = ""
    ) -> None:
        """Add the gauge `downrange_NAME`, which is read whenever the metrics are asked for."""
        self.measures.append(Measure(name, meaning, read, label))

    def handle(
        self,
        command: Command[R, A],
        handler: Callable[[R], Awaitable[A | BaseModel | dict[str, Any] | None]],
    ) -> None:
        """The handler gives the declared answer, or a model or a document with the same fields."""

        async def answer(body: bytes) -> Any:
            request = validate(command.request, body or b"{}", command.name)
            if command.needs_room:
                try:
                    await self.disk.require_room()
                except DiskFullError as error:
                    # Waiting for room would tie up the workers that `health` and deletes need.
                    raise RefusedError(str(error), code=error.code) from None
            if isinstance(request, Referring):
                request = await request.resolved(self._neighbours)
            found = await handler(request)
            # Programs poll the reading commands every second.
            if command.role != "read":
                log.info("command_handled", command=command.name, **tracing.caller_field())
            return found

        self._handlers[command.name] = answer

    def on_command(self, name: str, model: type[R], handler: Callable[[R], Awaitable[Any]]) -> None:
        """As `handle`, for a command without a declaration. It works only over the bus."""
        self.handle(Command(f"{self.name}.{name}", model, dict, None, ""), handler)

    async def answer_commands(self, *, single_active: bool = False) -> None:
        """Start this last: a service that answers `health` is taken to be ready."""
        if missing := [each.name for each in self.spec.commands if each.name not in self._handlers]:
            raise RuntimeError(f"declared, but without a handler: {', '.join(missing)}")
        queue = command_queue(self.name, single_active=single_active)
        # The first release's queue made a dead letter of every command that expired.
        await self.wait_for(lambda: self.bus.retire(f"downrange.{self.name}.commands", queue))
        if self.phase == "starting":
            self.phase = "running"
        log.info("service_ready")
        await Consumer(
            self.bus, queue, self._dispatch, workers=COMMAND_WORKERS, keep_answered_refusals=False
        ).run()

    async def health(self) -> Health:
        errors = [] if self.phase == "running" else [DownrangeError(f"it is {self.phase}")]
        disk = None if self.spec.is_ready_without_room else self.disk
        errors += await find_problems(self.bus, self._first_database(), disk, self.is_guest)
        # The servers may be away because a disk that they share with us is full.
        if any(each.code == UnavailableError.code for each in errors):
            errors += filter(None, [self.shortage_at_home()])
        return {
            "name": self.name,
            "ok": not errors,
            "pid": os.getpid(),
            "problems": [*map(str, errors)],
            "codes": [each.code for each in errors],
            "queues": queues_read(),
            "monitor": self.monitor,
        }

    def shortage_at_home(self) -> DiskFullError | None:
        return shortage_at(self.environment.home, self.settings.disk.reserve)

    async def _disk_figure(self, name: str) -> float:
        return float(getattr(await self.disk.space(), name))

    def crash_notes(self) -> CrashNotes | None:
        if database := self._first_database():
            notes = database.sibling(self.settings.database_prefix + crashes.DATABASE)
            self._crash_notes = self._crash_notes or CrashNotes(notes[crashes.COLLECTION])
        return self._crash_notes

    async def end_orphans(self) -> None:
        """End the transactions of killed processes, whose locks hold up every write."""
        if database := self._first_database():
            await database.end_orphans()

    def _first_database(self) -> Database | None:
        """They are all on one server."""
        return next(iter(self._databases.values()), None)

    async def _dispatch(self, messages: list[Message]) -> list[Outcome]:
        [message] = messages
        key = message.routing_key
        tracing.name_caller(message.headers.get(tracing.CALLER))
        if key not in self._handlers:
            raise RefusedError(
                f"unknown command {quote(key)}{suggest(key, self._handlers)}", code="invalid"
            )
        answer = await self._handlers[key](message.body)
        return [answer.model_dump(mode="json") if isinstance(answer, BaseModel) else answer or {}]


async def run_service(name: str, environment: Environment, settings: Settings) -> None:
    await run(installed_services()[name].load(), name, environment, settings)


async def run(
    serve: Callable[[Service], Coroutine[Any, Any, None]],
    name: str,
    environment: Environment,
    settings: Settings,
) -> None:
    """Run until SIGTERM or SIGINT, then finish the messages in hand."""
    configure_logs(settings.log.level, settings.log.format)
    keep_out_of_logs(_secrets(environment))
    structlog.contextvars.bind_contextvars(service=name)
    service = Service(name, environment, settings)
    crashes.NOTES.set(service.crash_notes)
    watch = Watch(service.bus, service.health, service.measures)
    async with open_monitor(watch.pages) as service.monitor, service.closing:
        tune_memory()
        serving = asyncio.create_task(serve(service))
        # It starts once `serve` has opened its database.
        sweeping = asyncio.create_task(repeat(service.end_orphans, ORPHANS_EVERY_S))

        def drain() -> None:
            service.phase = "draining"
            log.info("service_draining")
            serving.cancel()

        for number in signal.SIGTERM, signal.SIGINT:
            asyncio.get_running_loop().add_signal_handler(number, drain)
        try:
            await serving
        except asyncio.CancelledError:
            pass
        except DownrangeError as error:
            log.error("service_failed", cause=str(error))
            raise
        except Exception:
            log.exception("service_failed")
            raise
        finally:
            sweeping.cancel()
            await finish_queries(QUERIES_END_S)
    log.info("service_stopped")


def _secrets(environment: Environment) -> Iterator[str]:
    for connection in CONNECTIONS:
        with suppress(DownrangeError):
            yield environment.require(connection)
    for name, value in os.environ.items():
        if re.fullmatch(r"DOWNRANGE_\w*(TOKENS?|PASSWORD)", name):
            yield from value.replace(",", " ").split()
