"""Commands to a vehicle: sending one, and what became of it."""

import uuid
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field

from downrange.link_messages import LinkName
from downrange.messages import Duration, Span, Time, Vehicle
from downrange_formats.times import now_us
from downrange_runtime.validation import Strict

MAX_TIMEOUT_US = 86_400 * 10**6

CommandId = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.:-]{1,200}$")]
CommandState = Literal["sent", "dispatched", "completed", "failed", "no_answer", "refused"]
OPEN: tuple[CommandState, ...] = "sent", "dispatched"


class SendCommand(Strict):
    vehicle: Vehicle
    name: Annotated[str, Field(min_length=1, max_length=1_000)]
    """As in the dictionary, or as much of its end as only one command has."""
    arguments: Annotated[list[Any], Field(max_length=1_000)] = Field(default_factory=list)
    """Values, or their texts."""
    link: LinkName | None = None
    """By default, the one that has had data last."""
    timeout: Annotated[Duration, Field(gt=0, le=MAX_TIMEOUT_US)] | None = None
    """How long an answer may take. By default 10 s, and 30 s more once it is dispatched."""
    id: CommandId = Field(default_factory=lambda: uuid.uuid4().hex)
    """A request that repeats it sends nothing, and gets what became of the first."""
    issued: Time = Field(default_factory=now_us)
    """A request that reaches ingest over 5 s after this is refused."""
    user: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """Who sends it, for a request on the bus. The name of a token takes its place."""


class SentCommand(BaseModel):
    """An entry of the history, and the data of the events `command.*`."""

    id: str
    vehicle: int
    name: str
    arguments: list[str]
    opcode: int
    packet: str
    """The F Prime packet, in hex."""
    by: str | None
    link: str
    sent: int
    state: CommandState
    detail: str | None = None
    """The vehicle's last answer, or why the link refused it."""
    finished: int | None = None


class ListHistory(Span):
    vehicle: Vehicle
    id: CommandId | None = None
    limit: Annotated[int, Field(ge=1, le=10_000)] = 10_000
    """The latest so many. Ask again with `end` for those before."""


class History(BaseModel):
    commands: list[SentCommand]


class ListCommands(Strict):
    vehicle: Vehicle


class CommandParameter(BaseModel):
    name: str
    type: str
    choices: list[str]
    description: str


class KnownCommand(BaseModel):
    name: str
    opcode: int
    description: str
    parameters: list[CommandParameter]


class KnownCommands(BaseModel):
    commands: list[KnownCommand]
