"""`telemetry replay`, and `telemetry replays` to list and steer them."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from downrange_cli.options import AnyVehicle, Begin, End, Json, Vehicle, new_app, with_client
from downrange_cli.output import print_json, print_table, progress
from downrange_formats.times import format_time
from downrange_runtime.errors import DownrangeError

if TYPE_CHECKING:
    from downrange import Client
    from downrange.archive_messages import Replay

app = new_app()
replays = new_app("List, pause, resume and stop replays.")
app.add_typer(replays, name="replays")


@app.command()
def replay(
    vehicle: Vehicle,
    channels: Annotated[
        list[str] | None, typer.Argument(metavar="[CHANNEL]...", help="Default: all.")
    ] = None,
    begin: Begin = None,
    end: End = None,
    speed: Annotated[
        float, typer.Option(min=0, help="Times faster than the clock; 0 is as fast as it can.")
    ] = 1,
    wait: Annotated[bool, typer.Option("--wait", help="Return when it has ended.")] = False,
    as_json: Json = False,
) -> None:
    """Publish a range again on downrange.samples, as replay.VEHICLE. It is not stored again."""

    async def work(client: "Client") -> "Replay":
        started = await client.archive.replay(
            vehicle, channels or (), begin=begin, end=end, speed=speed
        )
        if not wait:
            return started
        with progress(f"Replay {started.replay}", started.end - started.begin) as advance:
            return await client.archive.wait_for_replay(
                started, lambda now: advance(now.position - now.begin, format_time(now.position))
            )

    _show(with_client(work), as_json)


@replays.command("list")
def list_replays(vehicle: AnyVehicle = None, as_json: Json = False) -> None:
    """List the replays under way, and the latest that have ended."""
    found = with_client(lambda client: client.archive.replays(vehicle))
    if as_json:
        print_json({"replays": [each.model_dump() for each in found]})
        return
    rows = (
        [r.replay, r.vehicle, r.state, f"{r.speed:g}", format_time(r.position), r.samples]
        for r in found
    )
    print_table(("replay", "vehicle", "state", "speed", "at", "samples"), rows)


def _add_steering(action: Literal["pause", "resume", "stop"]) -> None:
    @replays.command(action, help=f"{action.capitalize()} a replay.")
    def steer(replay: str, as_json: Json = False) -> None:
        _show(with_client(lambda client: client.archive.steer_replay(replay, action)), as_json)


_add_steering("pause")
_add_steering("resume")
_add_steering("stop")


def _show(replay: "Replay", as_json: bool) -> None:
    if as_json:
        print_json(replay.model_dump())
    else:
        at = format_time(replay.position)
        print(f"Replay {replay.replay}: {replay.state} at {at}, {replay.samples:,} samples sent.")
    if replay.state == "failed":
        raise DownrangeError("The replay failed; the backfiller's log has the cause.")
