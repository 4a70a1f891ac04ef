"""`vehicles list` and `vehicles name`."""

from downrange_cli.options import Json, Vehicle, new_app, with_client
from downrange_cli.output import cell, print_json, print_table

app = new_app("List and name vehicles.")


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
