"""What the rest of Downrange needs to know about the planner service."""

from downrange import plan_messages as plans
from downrange.commands import planner as commands
from downrange.commands.mending import commands_of
from downrange_planner.settings import PlannerSettings
from downrange_runtime.commands import commands_in
from downrange_runtime.specs import EventType, ServiceSpec

SPEC = ServiceSpec(
    commands=(*commands_in(commands), *commands_of("planner")),
    databases={"planner": "downrange_plans.plan_store"},
    settings={"planner": PlannerSettings},
    events={
        "playback.started": EventType(plans.Playback, "A pass of the playing plan opened."),
        "playback.bin_changed": EventType(
            plans.Playback, "The link turned to another bin, or to none."
        ),
        "playback.rate_changed": EventType(plans.Playback, "The link's rate changed."),
        "playback.finished": EventType(plans.Playback, "The pass closed."),
    },
)
