"""The `downrange` command."""

import os
import sys
from typing import Annotated

import typer

from downrange_cli.commands import demo, importing, stack, telemetry, vehicles
from downrange_cli.options import new_app
from downrange_formats.errors import FormatError
from downrange_runtime.errors import DownrangeError

app = new_app("A ground-segment backend: telemetry in, samples out.")
app.add_typer(stack.app)
app.add_typer(demo.app)
telemetry.app.add_typer(importing.app)
app.add_typer(telemetry.app, name="telemetry")
app.add_typer(vehicles.app, name="vehicles")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("downrange"))
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    import logging

    # Libraries log what the command goes on to say in its own words.
    logging.getLogger().addHandler(logging.NullHandler())


def run() -> None:
    try:
        app(prog_name="downrange")
    except (DownrangeError, FormatError) as error:
        _fail(str(error))
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except Exception as error:
        if os.environ.get("DOWNRANGE_DEBUG"):
            raise
        _fail(f"Downrange failed: {error!r}. Set DOWNRANGE_DEBUG=1 to see where.")


def _fail(message: str) -> None:
    from downrange_cli.output import say

    say(f"Error: {message}")
    sys.exit(1)
