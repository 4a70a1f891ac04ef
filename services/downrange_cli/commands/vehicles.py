"""`vehicles list`, `name` and `delete`."""

from typing import Annotated

import typer

from downrange_cli.jobs import DryRun, Yes, confirmed
from downrange_cli.options import Json, Vehicle, new_app, with_client
from downrange_cli.output import cell, print_json, print_table
from downrange_formats.limits import MAX_VEHICLE

app = new_app("List, name and delete vehicles.")


@app.command("list")
def list_vehicles(as_json: Json = False) -> None:
    """List the vehicles that have data or a name."""
    vehicles = with_client(lambda client: client.vehicles())
    if as_json:
        print_json({"vehicles": vehicles})
    else:
        header = "id", "name", "channels"
        print_table(header, ([each[key] for key in header] for each in vehicles))


@app.command("name")
def name_vehicle(name: str, vehicle: Vehicle, as_json: Json = False) -> None:
    """Give a vehicle a name."""
    answer = with_client(lambda client: client.name_vehicle(vehicle, name))
    if as_json:
        print_json(answer)
    else:
        print(f"Vehicle {vehicle} is now named {cell(name)}.")


@app.command("delete")
def delete_vehicle(
    vehicle: Annotated[int, typer.Argument(metavar="N", min=0, max=MAX_VEHICLE, help="Its id.")],
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Delete a vehicle from every service, with its telemetry, plans, alarms and files."""
    confirmed(
        lambda client, dry: client.mending.delete_vehicle(vehicle, dry_run=dry),
        yes,
        dry_run,
        as_json,
    )
