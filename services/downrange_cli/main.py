"""The `downrange` command."""

import atexit
import gc
import io
import os
import sys
from typing import Annotated

import typer

from downrange_cli.commands import (
    alarms,
    archive,
    audit,
    backup,
    catalog,
    commanding,
    console,
    dead_letters,
    demo,
    derived,
    importing,
    limits,
    link,
    log,
    mending,
    packets,
    plan,
    product,
    quota,
    replay,
    retention,
    runs,
    servers,
    stack,
    store,
    telemetry,
    tokens,
    vehicles,
)
from downrange_cli.options import new_app
from downrange_formats.errors import FormatError
from downrange_runtime.errors import DownrangeError

app = new_app(
    "A ground-segment backend: telemetry, its archive, plans, data products and files.\n\n"
    "New here? Run `downrange up --detach`, and then `downrange demo`."
)
app.add_typer(stack.app)
app.add_typer(demo.app)
app.add_typer(console.app)
app.add_typer(backup.app)
telemetry.app.add_typer(importing.app)
telemetry.app.add_typer(log.app)
telemetry.app.add_typer(mending.app)
telemetry.app.add_typer(replay.app)
telemetry.app.add_typer(limits.latest_app)
app.add_typer(telemetry.app, name="telemetry")
app.add_typer(runs.app, name="runs")
app.add_typer(link.app, name="link")
app.add_typer(commanding.app, name="command")
app.add_typer(derived.app, name="derived")
app.add_typer(limits.app, name="limits")
app.add_typer(alarms.app, name="alarms")
app.add_typer(packets.app, name="packets")
app.add_typer(archive.app, name="archive")
app.add_typer(retention.app, name="retention")
app.add_typer(vehicles.app, name="vehicles")
app.add_typer(product.app, name="product")
app.add_typer(catalog.app, name="catalog")
app.add_typer(quota.app, name="quota")
app.add_typer(store.app, name="store")
app.add_typer(plan.app, name="plan")
app.add_typer(servers.app, name="servers")
app.add_typer(dead_letters.app, name="dead-letters")
app.add_typer(tokens.app, name="tokens")
app.add_typer(audit.app, name="audit")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("downrange"))
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    import logging

    # Silence the libraries' logs: the command reports the same failures itself.
    logging.getLogger().addHandler(logging.NullHandler())
    said = set[str]()

    def say_once(record: logging.LogRecord) -> bool:
        from downrange_cli.output import say

        if (text := record.getMessage()) not in said:
            said.add(text)
            say(f"Warning: {text}")
        return False

    (answers := logging.getLogger("downrange.answers")).addFilter(say_once)
    context.call_on_close(lambda: answers.removeFilter(say_once))


class _NoPandas:
    """None of our processes uses pandas, but pyarrow would spend a second and 50 MB to load it."""

    def find_spec(self, name: str, *_: object, **__: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def run() -> None:
    # A pipe would hold back what a command prints and then keeps running.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)
    sys.meta_path.insert(0, _NoPandas())
    # Arrow's own allocator would keep a second pool of freed memory beside the system's.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # We do no linear algebra, and its threads spin for a while after numpy is loaded.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Loading modules makes many objects and no garbage, and what is left at exit needs no search.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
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
