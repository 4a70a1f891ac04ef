"""`alarms list`, `ack`, `shelve` and `unshelve`."""

from typing import TYPE_CHECKING, Annotated

import typer

from downrange_cli.options import (
    AnyVehicle,
    Begin,
    End,
    Json,
    Vehicle,
    duration_option,
    new_app,
    with_client,
)
from downrange_cli.output import print_json, print_table, say
from downrange_formats.times import format_time

if TYPE_CHECKING:
    from downrange import Client
    from downrange.alarm_messages import Alarm

app = new_app("List, acknowledge and shelve alarms.")

Id = Annotated[int, typer.Argument(min=1, help="The alarm's id, from `alarms list`.")]
Comment = Annotated[str | None, typer.Option(metavar="TEXT", help="Kept with your name.")]


def _state(alarm: "Alarm") -> str:
    is_over = not alarm.active and alarm.kind not in ("event", "unchecked", "pass")
    said = ["active"] * alarm.active + ["recorded" if alarm.recorded else "recovered"] * (
        is_over or alarm.recorded
    )
    said = said if alarm.open else ["closed"] + ["recorded"] * alarm.recorded
    if alarm.acknowledged:
        comment = f": {alarm.comment}" if alarm.comment else ""
        said.append(f"acknowledged by {alarm.acknowledged_by}{comment}")
    if alarm.shelved_until:
        said.append(f"shelved until {format_time(alarm.shelved_until // 10**6 * 10**6)}")
    return ", ".join(said) or "open"


def print_alarms(alarms: list["Alarm"], with_vehicle: bool = False) -> None:
    header = "id", "channel", "level", "worst", "from", "to", "times", "state"
    rows = (
        [each.vehicle] * with_vehicle
        + [each.id, each.channel, each.level, each.worst, format_time(each.beg)]
        + [
            None if each.end is None else format_time(each.end),
            f"{each.excursions:,}",
            _state(each),
        ]
        for each in alarms
    )
    print_table(("vehicle",) * with_vehicle + header, rows)


@app.command("list")
def list_alarms(
    vehicle: AnyVehicle = None,
    every: Annotated[bool, typer.Option("--all", help="The closed ones too.")] = False,
    channel: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only this channel's.")
    ] = None,
    begin: Begin = None,
    end: End = None,
    limit: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Only the latest N.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the open alarms, the latest first."""
    found = with_client(
        lambda client: client.alarms.list(
            vehicle, all=every, channel=channel, begin=begin, end=end, limit=limit
        )
    )
    if as_json:
        print_json(found.model_dump())
    elif found.alarms:
        print_alarms(found.alarms, vehicle is None)
    else:
        print("No alarms." if every else "No open alarms.")
    if found.more:
        say("There are more. Raise --limit to see them.")
    if not found.checked:
        say(
            "Warning: some stored data has not been checked yet, so alarms may be missing. "
            "The alarms service is busy or away; see `downrange status`."
        )


def _print_result(alarms: list["Alarm"], as_json: bool) -> None:
    if as_json:
        print_json({"alarms": [each.model_dump() for each in alarms]})
    else:
        print_alarms(alarms)


@app.command()
def ack(
    vehicle: Vehicle,
    ids: Annotated[list[int], typer.Argument(min=1, metavar="ID...", help="From `alarms list`.")],
    comment: Comment = None,
    as_json: Json = False,
) -> None:
    """Acknowledge alarms. Each closes once it has also recovered."""

    async def work(client: "Client") -> list["Alarm"]:
        return [await client.alarms.ack(vehicle, each, comment) for each in ids]

    _print_result(with_client(work), as_json)


@app.command()
def shelve(
    id: Id,
    vehicle: Vehicle,
    duration: Annotated[int, duration_option("For so long, as 30m or 2h.", "--for")],
    comment: Comment = None,
    as_json: Json = False,
) -> None:
    """Silence an alarm for a time, or until it becomes worse."""
    alarm = with_client(lambda client: client.alarms.shelve(vehicle, id, duration, comment))
    _print_result([alarm], as_json)


@app.command()
def unshelve(id: Id, vehicle: Vehicle, as_json: Json = False) -> None:
    """End an alarm's shelving now."""
    _print_result([with_client(lambda client: client.alarms.unshelve(vehicle, id))], as_json)
