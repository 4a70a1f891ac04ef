"""The planner's commands. Reading plans needs none: the gateway does that itself."""

from typing import Any, NotRequired

from typing_extensions import TypedDict

from downrange import plan_messages as m
from downrange_runtime.commands import Command

SIMULATION_TIMEOUT_S = 1200.0


class UploadedPart(TypedDict):
    id: str
    index: int


class PlanSummary(TypedDict):
    """One revision of a plan. `plan` and `total` are as in its report."""

    vehicle: int
    name: str
    revision: int
    submitted: int
    options: dict[str, Any]
    plan: dict[str, Any]
    total: dict[str, Any]
    passes: int
    warnings: NotRequired[list[str]]


class DeletedPlan(TypedDict):
    vehicle: int
    name: str
    revisions: int


class PlayStatus(TypedDict):
    """`started` is wall time and `start` plan time. `t` and `duration` are seconds of the plan."""

    id: str
    vehicle: int
    name: str
    revision: int
    state: str
    speed: float
    started: int
    start: int
    duration: float
    t: float
    live: NotRequired[bool]
    """A live play is `waiting` until its plan starts, and `replanned` once another took over."""
    warnings: NotRequired[list[str]]


UPLOAD = Command(
    "planner.upload",
    m.UploadPart,
    UploadedPart,
    "operate",
    "Send a part of a plan file that is too large for one message.",
    needs_room=True,
)
SUBMIT = Command(
    "planner.submit",
    m.SubmitPlan,
    PlanSummary,
    "operate",
    "Simulate a plan file, and store it as the plan's next revision.",
    timeout_s=SIMULATION_TIMEOUT_S,
    checks_health=True,
    needs_room=True,
)
DELETE = Command(
    "planner.delete",
    m.DeletePlan,
    DeletedPlan,
    "operate",
    "Delete a plan and all its revisions.",
    route="DELETE /vehicles/{vehicle}/plans/{name}",
    ignores_unknown_query=True,
)
PLAY = Command(
    "planner.play",
    m.PlayPlan,
    PlayStatus,
    "operate",
    "Start a plan's clock.",
    route="POST /vehicles/{vehicle}/plans/{name}/play",
    timeout_s=SIMULATION_TIMEOUT_S,
    checks_health=True,
)
REPLAN = Command(
    "planner.replan",
    m.Replan,
    PlayStatus,
    "operate",
    "Have a revision take over the live play, from now and from what is really pending.",
    route="POST /vehicles/{vehicle}/play/replan",
    timeout_s=SIMULATION_TIMEOUT_S,
    checks_health=True,
)
STOP = Command(
    "planner.stop",
    m.StopPlay,
    PlayStatus,
    "operate",
    "Stop the vehicle's play, and answer once its open pass is closed.",
    route="POST /vehicles/{vehicle}/play/stop",
)
