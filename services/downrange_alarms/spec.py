"""What the rest of Downrange needs to know about the alarms service."""

from downrange.alarm_messages import AlarmEvent
from downrange.commands import alarms as commands
from downrange.commands.mending import commands_of
from downrange_alarms.settings import AlarmSettings
from downrange_runtime.commands import commands_in
from downrange_runtime.specs import EventType, ServiceSpec

SPEC = ServiceSpec(
    commands=(*commands_in(commands), *commands_of("alarms")),
    databases={"alarms": "downrange_telemetry.alarms.layout"},
    settings={"alarms": AlarmSettings},
    events={
        "alarm.raised": EventType(AlarmEvent, "An alarm opened."),
        "alarm.changed": EventType(AlarmEvent, "An alarm changed; `change` says how."),
        "alarm.closed": EventType(AlarmEvent, "An alarm has both recovered and been acknowledged."),
    },
)
