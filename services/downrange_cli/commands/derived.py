"""`derived set`, `list` and `delete`."""

from typing import Annotated

import typer

from downrange_cli.options import Json, Vehicle, new_app, with_client
from downrange_cli.output import print_json, print_table, say
from downrange_formats.errors import quote

app = new_app("Define channels by formulas over other channels.")


# A formula may start with a minus sign.
@app.command("set", context_settings={"ignore_unknown_options": True})
def set_(
    name: str,
    expression: Annotated[str, typer.Argument(help='A formula, as "bus_V * bus_A".')],
    vehicle: Vehicle,
    units: Annotated[str | None, typer.Option(help="Default: from the end of the name.")] = None,
    description: Annotated[str | None, typer.Option(help="What it means.")] = None,
    as_json: Json = False,
) -> None:
    """Define or change a derived channel. It holds at once, for past and live data."""
    made = with_client(
        lambda client: client.derived.set(
            vehicle, name, expression, units=units, description=description
        )
    )
    if as_json:
        print_json(made.model_dump())
    else:
        print(f"{quote(name, 300)} is now derived from {', '.join(map(quote, made.sources))}.")
    for warning in made.warnings:
        say(f"Warning: {warning}")


@app.command("list")
def list_(vehicle: Vehicle, as_json: Json = False) -> None:
    """List a vehicle's derived channels, with their formulas."""
    found = with_client(lambda client: client.derived.list(vehicle))
    if as_json:
        print_json({"derived": [each.model_dump() for each in found]})
        return
    rows = ([e.name, e.units, e.expression, e.set_by or "(settings)"] for e in found)
    print_table(("channel", "units", "formula", "set by"), rows)
    for each in found:
        for warning in each.warnings:
            say(f"Warning: {quote(each.name)}: {warning}")
    if not found:
        say(f"Vehicle {vehicle} has no derived channels. `downrange derived set` defines one.")


@app.command()
def delete(name: str, vehicle: Vehicle, as_json: Json = False) -> None:
    """Delete a derived channel. Its sources stay."""
    gone = with_client(lambda client: client.derived.delete(vehicle, name))
    if as_json:
        print_json(gone.model_dump())
    else:
        print(f"Deleted {quote(name, 300)}, which was {quote(gone.expression, 5_000)}.")
