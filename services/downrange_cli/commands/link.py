"""`link run`, `list` and `forget`."""

from typing import Annotated, Any, Literal

import typer

from downrange_cli.commands import framing as frames
from downrange_cli.options import AnyVehicle, Json, Vehicle, new_app, with_client
from downrange_cli.output import cell, print_json, print_table, say
from downrange_formats.sizes import format_size
from downrange_runtime.errors import RefusedError

app = new_app("Connect flight software and radios, and see how their links stand.")


def _url(summary: str) -> object:
    return typer.Option(metavar="URL", help=summary)


@app.command()
def run(
    vehicle: Vehicle,
    framing: Annotated[
        Literal["packets", "fprime", "tm", "aos"],
        typer.Option(help="What comes in. F Prime 4 sends tm, and F Prime 3 fprime."),
    ],
    listen: Annotated[
        str | None, _url("tcp://HOST:PORT or udp://HOST:PORT. With no HOST, on loopback.")
    ] = None,
    connect: Annotated[str | None, _url("Connect to this, and again whenever it is lost.")] = None,
    stream: Annotated[str, typer.Option(metavar="NAME", help="The stream to feed.")] = "realtime",
    uplink: Annotated[bool, typer.Option("--uplink", help="Send commands to the vehicle.")] = False,
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="Default: by its host and port.")
    ] = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(metavar="ADDRESS", help="Take only this address or network. Repeatable."),
    ] = None,
    spool: Annotated[
        str, typer.Option(metavar="SIZE", help="The most to keep while the broker is away.")
    ] = "1GB",
    frame_bytes: frames.FrameBytes = None,
    sync_marker: frames.SyncMarker = False,
    derandomize: frames.Derandomize = False,
    parity_bytes: frames.ParityBytes = 0,
    no_crc: frames.NoCrc = False,
    insert_bytes: frames.InsertBytes = 0,
    control_field: frames.ControlField = None,
    virtual_channel: frames.VirtualChannels = None,
) -> None:
    """Run one link in the foreground, until Ctrl-C."""
    given = {key: value for key, value in locals().items() if value is not None and key != "name"}

    from downrange_cli.linking import link_settings, run_link

    try:
        settings = link_settings(name, given)
    except RefusedError as error:
        raise typer.BadParameter(str(error)) from None
    run_link(settings)


@app.command("list")
def list_links(vehicle: AnyVehicle = None, as_json: Json = False) -> None:
    """List the links, with their rates and their bad and lost frames."""
    found = with_client(lambda client: client.links.list(vehicle))
    if as_json:
        print_json({"links": found})
        return
    counts = "frames", "bad_frames", "lost_frames", "packets"
    rows = (
        [each["name"], each["vehicle"], _state(each), each["address"], _rates(each)]
        + [f"{each[name]:,}" for name in counts]
        + [format_size(each["spooled_bytes"]), "on" if each["uplink"] else "off"]
        for each in found
    )
    header = "link", "vehicle", "state", "address", "rate", "frames", "bad", "lost", "packets"
    print_table((*header, "spooled", "uplink"), rows)
    for each in found:
        if each["problem"]:
            say(f"{each['name']}: {cell(each['problem'])}")
    if not found:
        say("No link has reported. Start one with `downrange link run`.")


def _state(link: dict[str, Any]) -> str:
    return "connected" if link["connected"] else "waiting" if link["running"] else "stopped"


def _rates(link: dict[str, Any]) -> str:
    return f"{format_size(round(link['bytes_per_s']))}/s, {link['packets_per_s']:,.1f} packets/s"


@app.command()
def forget(name: str, vehicle: Vehicle, as_json: Json = False) -> None:
    """Take a link that no longer runs off the list."""
    with_client(lambda client: client.links.forget(vehicle, name))
    if as_json:
        print_json({"forgotten": name})
    else:
        print(f"Forgot {name}.")
