"""`demo`."""

from pathlib import Path
from typing import Annotated

import typer

from downrange_cli.options import Json, new_app, with_client

app = new_app()


@app.command()
def demo(
    vehicle: Annotated[int, typer.Option(min=0, metavar="N", help="The vehicle to fill.")] = 9000,
    plot: Annotated[Path, typer.Option(metavar="FILE", help="Where to draw.")] = Path("demo.png"),
    as_json: Json = False,
    speed: Annotated[
        float, typer.Option(min=1, max=1e6, metavar="X", help="Times faster than the clock.")
    ] = 4_320,
    live: Annotated[
        bool, typer.Option("--live", help="In place of the day, keep it flying until Ctrl-C.")
    ] = False,
) -> None:
    """Run a generated mission through the running stack, from its plan to the archive."""
    from downrange_cli.demo.live import fly
    from downrange_cli.demo.run import run_demo

    if live:
        with_client(lambda client: fly(client, vehicle, as_json))
    else:
        with_client(lambda client: run_demo(client, vehicle, plot, as_json, speed))
