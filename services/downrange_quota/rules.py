"""The decisions, as functions of values.

Every transaction keeps `nbytes + delta == sum(child.nbytes)` on every container. So a difference
that the container's own delta explains is under way, and any other is damage.
"""

from dataclasses import dataclass
from enum import StrEnum

from downrange.store_messages import QuotaState
from downrange_runtime.errors import RefusedError


class Finding(StrEnum):
    ARTIFACT_OF_DELETED_NODE = "artifact_of_deleted_node"
    ARTIFACT_WITHOUT_NODE = "artifact_without_node"
    NEVER_WRITTEN = "never_written"
    ARTIFACT_DELETED = "artifact_deleted"
    ARTIFACT_LOST = "artifact_lost"
    WRONG_SIZE = "wrong_size"
    UNHARVESTED = "unharvested"
    UNPROPAGATED_DELETE = "unpropagated_delete"
    UNPROPAGATED_GROWTH = "unpropagated_growth"
    CONTAINER_TOO_LARGE = "container_too_large"
    CONTAINER_TOO_SMALL = "container_too_small"
    WRONG_USAGE = "wrong_usage"


HARMLESS = {
    Finding.NEVER_WRITTEN,
    Finding.UNHARVESTED,
    Finding.UNPROPAGATED_DELETE,
    Finding.UNPROPAGATED_GROWTH,
}


def compare_file(
    nbytes: int | None, length: int | None, *, harvested: bool, was_deleted: bool = False
) -> Finding | None:
    """A data node's size against its artifact's length, either of which may be missing.

    `was_deleted` is whether there is a deletion event for the missing one.
    """
    if nbytes is None:
        if length is None:
            return None
        return Finding.ARTIFACT_OF_DELETED_NODE if was_deleted else Finding.ARTIFACT_WITHOUT_NODE
    if length is None:
        if not nbytes:
            return Finding.NEVER_WRITTEN
        return Finding.ARTIFACT_DELETED if was_deleted else Finding.ARTIFACT_LOST
    if nbytes == length:
        return None
    return Finding.WRONG_SIZE if harvested else Finding.UNHARVESTED


def compare_container(nbytes: int, delta: int, children: int) -> Finding | None:
    if nbytes + delta > children:
        return Finding.CONTAINER_TOO_LARGE
    if nbytes + delta < children:
        return Finding.CONTAINER_TOO_SMALL
    if delta:
        return Finding.UNPROPAGATED_GROWTH if delta > 0 else Finding.UNPROPAGATED_DELETE
    return None


def step_up(nbytes: int, delta: int) -> int:
    """How much of a delta moves up: all of it, unless damage would make the size negative."""
    return max(delta, -nbytes)


def room_in(state: QuotaState) -> int:
    return (state.quota or 0) - state.used - state.reserved


def shortfall(state: QuotaState, growth: int, *, is_new: bool) -> int:
    """The bytes that a write lacks. One that takes no more space is always let in."""
    if growth > 0:
        return max(0, growth - room_in(state))
    # A quota of 0 closes a container to empty files too.
    return int(is_new and state.quota == 0)


def refusal(state: QuotaState, path: str, growth: int) -> RefusedError:
    if not growth:
        return RefusedError(
            f"{state.path} has a quota of 0 bytes, so nothing may enter. Raise its quota.",
            code="quota_exceeded",
        )
    reserved = f" and {state.reserved:,} are reserved by uploads" if state.reserved else ""
    return RefusedError(
        f"{state.path} has a quota of {state.quota:,} bytes, of which {state.used:,} are used"
        f"{reserved}. {path} needs {growth:,} more, so {state.missing:,} are missing. "
        "Delete files or raise the quota.",
        code="quota_exceeded",
    )


@dataclass(frozen=True, slots=True)
class Alarm:
    warned: bool = False
    room: int | None = None
    """Set while the quota is exceeded: it is cleared once there is more room than this."""


def review(alarm: Alarm, state: QuotaState, *, refused: bool) -> tuple[Alarm, list[str]]:
    """A quota's alarm after a change or a refusal, and the events that tell of it."""
    quota, events = state.quota or 0, []
    warned = state.used > 0 and 100 * state.used >= quota * (state.warn_percent or 100)
    if warned and not alarm.warned:
        events.append("quota.warning")
    room = alarm.room
    if refused or state.used > quota:
        now = max(room_in(state), -1)
        events += ["quota.exceeded"] if room is None else []
        room = now if room is None else min(room, now)
    elif room is not None and room_in(state) > room:
        events.append("quota.cleared")
        room = None
    return Alarm(warned, room), events
