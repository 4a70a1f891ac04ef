"""`telemetry log`."""

from typing import Annotated

import typer

from downrange_cli.options import Begin, End, Json, Vehicle, new_app, with_client
from downrange_cli.output import print_json, print_table, say
from downrange_formats.times import format_time

app = new_app()


@app.command()
def log(
    vehicle: Vehicle,
    begin: Begin = None,
    end: End = None,
    severity: Annotated[
        list[str] | None,
        typer.Option(metavar="S", help="Only this one, as WARNING_HI or error. Repeatable."),
    ] = None,
    contains: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Only with this in its text or source.")
    ] = None,
    limit: Annotated[
        int | None, typer.Option(min=1, max=10_000, metavar="N", help="Only the latest.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List and search a vehicle's events and notifications."""
    found = with_client(
        lambda client: client.log(
            vehicle, begin=begin, end=end, severity=severity or (), contains=contains, limit=limit
        )
    )
    if as_json:
        print_json({"entries": found})
        return
    columns = "severity", "source", "text"
    rows = ([format_time(each["beg"]), *(each[name] for name in columns)] for each in found)
    print_table(("time", *columns), rows)
    if not found:
        say(f"Nothing in the log of vehicle {vehicle} matches.")
