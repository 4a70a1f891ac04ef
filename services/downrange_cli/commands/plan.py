"""`plan simulate` and `size`, which need no stack, and the commands of the planner service."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from downrange_cli.options import Json, Plot, Vehicle, new_app, usage, with_client
from downrange_cli.output import print_json, say
from downrange_formats.limits import MAX_VEHICLE
from downrange_formats.times import format_time
from downrange_runtime.errors import DownrangeError

if TYPE_CHECKING:
    from downrange import Client

app = new_app("Simulate, size, store and play data plans.")


def _amount(parser: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        from downrange_buckets.checks import amount_faults
        from downrange_formats.plans import units

        amount = getattr(units, parser)(text)
        if faults := amount_faults("it", amount):
            raise typer.BadParameter(faults[0])
        return float(amount)

    return usage(parse)


def _seconds(text: str) -> float:
    from downrange_formats.plans.units import parse_seconds

    return float(parse_seconds(text if text[-1:].isalpha() or ":" in text else f"{text}s"))


File = Annotated[
    Path, typer.Argument(metavar="PLAN", help="An Aerie export or a YAML plan; - for stdin.")
]
Name = Annotated[str, typer.Argument(metavar="NAME", help="The stored plan's name.")]
Revision = Annotated[int | None, typer.Option(min=1, metavar="N", help="Default: the newest.")]
Bins = Annotated[int | None, typer.Option(min=1, metavar="N", help="How many bins there are.")]
MaxVolume = Annotated[
    float | None,
    typer.Option(
        parser=_amount("parse_volume"), metavar="BITS", help="The initial capacity, as 1e10 or 6Gb."
    ),
]
DataRate = Annotated[
    float | None,
    typer.Option(
        parser=_amount("parse_rate"), metavar="BPS", help="The initial link rate, as 1e4 or 2Mbps."
    ),
]
Off = Annotated[
    list[str] | None,
    typer.Option(metavar="ID|NAME", help="Switch off the activities of this id, name or station."),
]
Contacts = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Add passes from a CSV of start, end, station and rate."),
]
FreeSent = Annotated[
    bool | None,
    typer.Option("--free-sent/--keep-sent", help="Whether sending data frees its room."),
]
SkipUnknown = Annotated[
    bool,
    typer.Option("--skip-unknown", help="Aerie: list other subsystems' activities as not run."),
]
At = Annotated[
    list[float] | None,
    typer.Option(parser=usage(_seconds), metavar="SECONDS", help="Give the volumes at this time."),
]
Profiles = Annotated[
    list[str] | None,
    typer.Option("--profile", metavar="NAME", help="Give a resource, as scBin0.volume, or all."),
]
Results = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write Aerie's simulation-results export.")
]


def _options(*values: Any) -> dict[str, Any]:
    names = "bins", "max_volume", "data_rate", "off", "free_sent", "skip_unknown"
    return {name: value for name, value in zip(names, values, strict=True) if value is not None}


def _print(document: Any, as_json: bool, view: str) -> None:
    from downrange_cli.plans import play_views, views

    if as_json:
        print_json(document)
    else:
        getattr(play_views if hasattr(play_views, view) else views, view)(document)


@app.command()
def simulate(
    plan: File,
    bins: Bins = None,
    max_volume: MaxVolume = None,
    data_rate: DataRate = None,
    off: Off = None,
    contacts: Contacts = None,
    free_sent: FreeSent = None,
    skip_unknown: SkipUnknown = False,
    at: At = None,
    profiles: Profiles = None,
    plot: Plot = None,
    results: Results = None,
    as_json: Json = False,
) -> None:
    """Run a plan file: what is lost, and what each pass brings down. Needs no stack."""
    from downrange_cli.plans import local

    options = _options(bins, max_volume, data_rate, off, free_sent, skip_unknown)
    with local.listing_errors(as_json):
        found = local.run(
            local.read(plan, contacts), options, at or [], profiles or [], plot, results
        )
    _print(found, as_json, "report")


@app.command()
def size(
    plan: File,
    what: Annotated[
        Literal["recorder", "link"], typer.Option(help="Size the capacity or the link's rate.")
    ] = "recorder",
    chosen: Annotated[
        list[str] | None,
        typer.Option("--bin", metavar="BIN", help="A bin or group to keep whole. Default: all."),
    ] = None,
    constant: Annotated[
        bool, typer.Option("--constant", help="Hold the value against the plan's own changes.")
    ] = False,
    miss: Annotated[
        int, typer.Option(min=0, metavar="N", help="Survive any so many passes missed in a row.")
    ] = 0,
    bins: Bins = None,
    max_volume: MaxVolume = None,
    data_rate: DataRate = None,
    off: Off = None,
    contacts: Contacts = None,
    free_sent: FreeSent = None,
    skip_unknown: SkipUnknown = False,
    as_json: Json = False,
) -> None:
    """Find the smallest recorder or the lowest link rate that loses nothing. Needs no stack."""
    from downrange_cli.plans import local
    from downrange_formats.plans import answers

    source = answers.Source(
        local.read(plan, contacts),
        _options(bins, max_volume, data_rate, off, free_sent, skip_unknown),
    )
    with local.listing_errors(as_json):
        found = answers.size(source, what, chosen or [], constant, miss)
    _print(found, as_json, "size")
    if found["value"] is None:
        raise typer.Exit(1)


@app.command()
def submit(
    plan: File,
    vehicle: Vehicle,
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="The name to keep it under.")],
    bins: Bins = None,
    max_volume: MaxVolume = None,
    data_rate: DataRate = None,
    off: Off = None,
    contacts: Contacts = None,
    free_sent: FreeSent = None,
    skip_unknown: SkipUnknown = False,
    as_json: Json = False,
) -> None:
    """Store a plan file as the next revision of a vehicle's plan."""
    from downrange_cli.plans import local

    data, options = (
        local.read(plan, contacts),
        _options(bins, max_volume, data_rate, off, free_sent, skip_unknown),
    )
    found = with_client(lambda client: client.plans.submit(vehicle, name, data, **options))
    _print(found, as_json, "submitted")


@app.command("list")
def list_plans(
    vehicle: Annotated[
        int | None, typer.Option(min=0, max=MAX_VEHICLE, metavar="N", help="Default: all.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the stored plans."""
    _print({"plans": with_client(lambda client: client.plans.list(vehicle))}, as_json, "plans")


@app.command()
def show(
    name: Name,
    vehicle: Vehicle,
    revision: Revision = None,
    at: At = None,
    profiles: Profiles = None,
    plot: Plot = None,
    results: Results = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the file that was submitted.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Show a stored plan's revisions and its report."""

    async def work(client: "Client") -> dict[str, Any]:
        shown = await client.plans.show(vehicle, name, revision)
        which = vehicle, name, shown["revision"]
        if save:
            save.write_bytes(await client.plans.file(*which))
            say(f"Wrote {save}.")
        if not plot and not results:
            return shown | await client.plans.report(*which, at=at or [], profiles=profiles or [])
        from downrange_cli.plans import local

        data = await client.plans.file(*which)
        return shown | local.run(data, shown["options"], at or [], profiles or [], plot, results)

    _print(with_client(work), as_json, "shown")


@app.command()
def compare(
    name: Name,
    vehicle: Vehicle,
    old: Annotated[
        int | None, typer.Argument(min=1, help="A revision. Default: the one before NEW.")
    ] = None,
    new: Annotated[
        int | None, typer.Argument(min=1, help="A revision. Default: the newest.")
    ] = None,
    other: Annotated[
        str | None, typer.Option(metavar="NAME", help="Take NEW from this other plan.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Compare two revisions, or two plans: what changed, and what came of it."""
    found = with_client(lambda client: client.plans.compare(vehicle, name, old, new, other=other))
    _print(found, as_json, "comparison")


@app.command()
def delete(name: Name, vehicle: Vehicle, as_json: Json = False) -> None:
    """Delete a plan with all its revisions."""
    _print(with_client(lambda client: client.plans.delete(vehicle, name)), as_json, "deleted")


@app.command()
def play(
    name: Name,
    vehicle: Vehicle,
    speed: Annotated[
        float, typer.Option(min=1e-6, max=1e12, metavar="X", help="Times faster than the clock.")
    ] = 1,
    revision: Revision = None,
    live: Annotated[
        bool, typer.Option("--live", help="Follow the calendar, and send the passes' commands.")
    ] = False,
    wait: Annotated[
        bool, typer.Option("--wait", help="Return when the plan and its downlink have ended.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Rehearse a plan from its start, or play it live. Its passes open the vehicle's downlink."""
    if live and speed != 1:
        raise typer.BadParameter("--live follows the calendar, and takes no --speed")

    async def work(client: "Client") -> Mapping[str, Any]:
        started = await client.plans.play(vehicle, name, revision, speed=speed, live=live)
        if not wait:
            return started
        for warning in started.get("warnings", ()):
            say(warning)
        end = format_time(started["start"] + round(started["duration"] * 1e6))
        how_long = f"until {end}" if live else f"for {started['duration'] / speed:,.1f} s"
        say(
            f"Playing {how_long}. "
            f"`downrange plan stop --vehicle {vehicle}` stops it; Ctrl-C does not."
        )
        ended = await client.plans.wait(vehicle, started["id"])
        try:
            return {**ended, **await client.catalog.wait_for_passes(vehicle, ended["id"])}
        except DownrangeError as error:
            say(f"The downlink cannot be followed: {error}")
            return ended

    found = with_client(work)
    _print(found, as_json, "play")
    if found["state"] == "failed":
        raise typer.Exit(1)


@app.command()
def replan(
    vehicle: Vehicle,
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Default: the plan that is playing.")
    ] = None,
    revision: Revision = None,
    as_json: Json = False,
) -> None:
    """Have a revision take over the live play, from now and from what is really pending."""
    _print(
        with_client(lambda client: client.plans.replan(vehicle, name, revision)), as_json, "play"
    )


@app.command()
def forecast(
    name: Name, vehicle: Vehicle, revision: Revision = None, as_json: Json = False
) -> None:
    """Say in which pass, and when, each pending product will be on the ground."""
    found = with_client(lambda client: client.plans.forecast(vehicle, name, revision))
    _print(found, as_json, "forecast")


@app.command()
def passes(
    vehicle: Vehicle,
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Only this plan's.")] = None,
    limit: Annotated[int, typer.Option(min=1, metavar="N", help="The newest so many.")] = 20,
    skip: Annotated[int, typer.Option(min=0, metavar="N", help="Leave out the newest N.")] = 0,
    as_json: Json = False,
) -> None:
    """Report on the passes that were played: predicted and actual volumes, side by side."""
    query = {"plan": name, "limit": limit, "skip": skip, "unplanned": not skip}
    found = with_client(lambda client: client.catalog.passes(vehicle, **query))
    _print(found, as_json, "passes")


@app.command()
def stop(
    vehicle: Vehicle,
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Only if it is this plan.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Stop the vehicle's play. An open pass gets its `playback.finished`."""
    _print(with_client(lambda client: client.plans.stop(vehicle, name)), as_json, "play")


@app.command()
def status(vehicle: Vehicle, as_json: Json = False) -> None:
    """Tell where the vehicle's latest play stands."""
    _print(with_client(lambda client: client.plans.status(vehicle)), as_json, "play")
