"""The declaration of a command, and what is needed to call one.

A declaration drives the handler's registration (`Service.handle`), the call over the bus or over
HTTP (`Caller`), the gateway's route and both API documents. They are in `downrange.commands`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from types import ModuleType
from typing import Any, Generic, Literal, Self, TypeVar, cast

from pydantic import BaseModel
from typing_extensions import TypedDict

from downrange_runtime.validation import Strict, validate

R = TypeVar("R", bound=BaseModel)
A = TypeVar("A")

Role = Literal["read", "publish", "operate", "admin"]
"""Each includes those before it. `read` looks, `publish` adds data but replaces none, `operate`
also replaces data and runs plans and passes, and `admin` also deletes telemetry."""

COMMAND_TIMEOUT_S = 30.0


@dataclass(frozen=True)
class Command(Generic[R, A]):
    name: str
    """`SERVICE.COMMAND`, which is also its routing key."""
    request: type[R]
    answer: type[A]
    """A model or a `TypedDict`. Callers get an instance of it."""
    role: Role | None
    """The least role that may call it. None is for services only, and has no HTTP route."""
    summary: str
    _: KW_ONLY
    route: str = ""
    """As `POST /vehicles/{vehicle}/settle`, and by default `POST /commands/NAME`. The fields that
    are not in the path go in the query of a GET or a DELETE, and otherwise in a JSON body."""
    status: int | Callable[[Mapping[str, Any]], int] = 200
    """The HTTP status of a success, or a function that tells it from the answer."""
    ignores_unknown_query: bool = False
    """For released routes that did. All others refuse a parameter that they do not know."""
    timeout_s: float = COMMAND_TIMEOUT_S
    checks_health: bool = False
    """Ask for `health` first, so that an absent service is noticed before a long timeout."""
    needs_room: bool = False
    """It grows the database by much, and is refused while the disk is full."""

    @property
    def service(self) -> str:
        return self.name.partition(".")[0]

    @property
    def http(self) -> tuple[str, str]:
        """The method, and the path below `/api/v1`."""
        method, path = (self.route or f"POST /commands/{self.name}").split()
        return method, path

    @property
    def uses_query(self) -> bool:
        return self.http[0] in ("GET", "DELETE")


def commands_in(module: ModuleType) -> tuple[Command[Any, Any], ...]:
    return tuple(each for each in vars(module).values() if isinstance(each, Command))


class Caller(ABC):
    """A way to the services: the bus, or the gateway."""

    @abstractmethod
    async def send(self, command: Command[R, Any], request: R) -> dict[str, Any]:
        """The answer as plain JSON values."""

    async def call(self, command: Command[R, A], request: R) -> A:
        answer, kind = await self.send(command, request), command.answer
        is_model = isinstance(kind, type) and issubclass(kind, BaseModel)
        return kind(**answer) if is_model else cast(A, answer)

    async def ask(self, command: Command[Any, A], /, **fields: Any) -> A:
        """As `call`, from the request's fields. A wrong one raises `RefusedError`."""
        return await self.call(command, validate(command.request, fields, command.name))


class Referring(Strict):
    """A request that may name something which another command looks up."""

    async def resolved(self, caller: Caller) -> Self:
        """The request as its handler gets it."""
        return self


class Done(TypedDict):
    """The answer of a command that has nothing to report."""


class Health(TypedDict):
    name: str
    ok: bool
    pid: int
    problems: list[str]
    codes: list[str]
    queues: list[str]
    monitor: str | None


def health_of(service: str, timeout_s: float = COMMAND_TIMEOUT_S) -> Command[Strict, Health]:
    """The runtime answers it for every service. Over HTTP, `GET /status` asks them all."""
    summary = "Whether the service is ready, and if not, why."
    return Command(f"{service}.health", Strict, Health, "read", summary, timeout_s=timeout_s)
