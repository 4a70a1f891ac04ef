"""The commands of the alarms service. Reading needs none: the gateway does that itself."""

from typing_extensions import TypedDict

from downrange import alarm_messages as m
from downrange_runtime.commands import Command


class CaughtUp(TypedDict):
    checked: bool


# A change of limits first waits until the old ones have been applied to all that is stored.
_AFTER_BACKLOG_S = 120

SET_LIMITS = Command(
    "alarms.set_limits",
    m.SetLimits,
    m.LimitsChanged,
    "operate",
    "Give channels limits that outrank the definition's.",
    route="PUT /vehicles/{vehicle}/limits",
    timeout_s=_AFTER_BACKLOG_S,
    checks_health=True,
)
CLEAR_LIMITS = Command(
    "alarms.clear_limits",
    m.ClearLimits,
    m.LimitsChanged,
    "operate",
    "Remove the limits that were set on a channel, so that the definition's hold again.",
    route="DELETE /vehicles/{vehicle}/limits",
    timeout_s=_AFTER_BACKLOG_S,
    checks_health=True,
)
SET_LINK_LIMIT = Command(
    "alarms.set_link_limit",
    m.SetLinkLimit,
    m.LimitsChanged,
    "operate",
    "Raise an alarm while a link is down.",
    route="PUT /vehicles/{vehicle}/limits/links",
)
CLEAR_LINK_LIMIT = Command(
    "alarms.clear_link_limit",
    m.ClearLinkLimit,
    m.LimitsChanged,
    "operate",
    "Raise no more alarms for a link.",
    route="DELETE /vehicles/{vehicle}/limits/links",
)
ACKNOWLEDGE = Command(
    "alarms.ack",
    m.Acknowledge,
    m.Alarm,
    "operate",
    "Acknowledge an alarm. It closes once it has also recovered.",
    route="POST /vehicles/{vehicle}/alarms/{id}/ack",
)
SHELVE = Command(
    "alarms.shelve",
    m.Shelve,
    m.Alarm,
    "operate",
    "Silence an alarm for a time, or until it becomes worse.",
    route="POST /vehicles/{vehicle}/alarms/{id}/shelve",
)
UNSHELVE = Command(
    "alarms.unshelve",
    m.OnAlarm,
    m.Alarm,
    "operate",
    "End an alarm's shelving now.",
    route="POST /vehicles/{vehicle}/alarms/{id}/unshelve",
)
CATCH_UP = Command(
    "alarms.catch_up",
    m.CatchUp,
    CaughtUp,
    None,
    "Check what these vehicles have stored, and say within a few seconds whether that is done.",
    timeout_s=4,
)
