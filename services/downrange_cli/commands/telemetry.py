"""`telemetry channels`, `fetch`, `watch`, `describe`, `note` and `settle`."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from downrange_cli.options import (
    Begin,
    End,
    Json,
    Plot,
    Times,
    Vehicle,
    duration_option,
    new_app,
    with_client,
)
from downrange_cli.output import cell, print_json, print_table, say
from downrange_cli.spans import span_of
from downrange_formats.limits import NOTIFICATION, SCHEMA
from downrange_formats.times import format_time, now_us

if TYPE_CHECKING:
    from downrange import Client
    from downrange.run_messages import Run

app = new_app("Import, list, fetch and watch telemetry.")


@app.command()
def channels(vehicle: Vehicle, as_json: Json = False) -> None:
    """List a vehicle's channels, with their types, units and spans."""
    found = with_client(lambda client: client.channels(vehicle))
    if as_json:
        print_json({"channels": found})
        return
    rows = (
        [each["name"], each.get("type"), each["units"]]
        + ["derived" if "derived" in each else f"{each['samples']:,}"]
        + [None if each[key] is None else format_time(each[key]) for key in ("beg", "end")]
        for each in found
    )
    print_table(("channel", "type", "units", "samples", "from", "to"), rows)
    if not found:
        say(f"Vehicle {vehicle} has no data. `downrange vehicles list` shows those that have.")


@app.command()
def fetch(
    channel: str,
    vehicle: Vehicle,
    begin: Begin = None,
    end: End = None,
    runs: Annotated[
        list[str] | None,
        typer.Option("--run", metavar="NAME", help="This run's span. --plot overlays several."),
    ] = None,
    min_duration: Annotated[
        int | None, duration_option("Average into samples about this long, as 10s or 1h.")
    ] = None,
    min_max: Annotated[
        bool, typer.Option("--min-max", help="Give each average its minimum and maximum.")
    ] = False,
    form: Annotated[
        Literal["table", "json", "csv", "arrow"], typer.Option("--format", help="What to print.")
    ] = "table",
    as_json: Json = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="The same as --format csv.")] = False,
    times: Times = "us",
    plot: Plot = None,
) -> None:
    """Print or plot a channel's samples that overlap a range."""
    from downrange_cli.fetching import Fetch, plot_all

    if as_json and (as_csv or form in ("csv", "arrow")):
        raise typer.BadParameter("choose one of --json, --csv and --format")
    form = "json" if as_json else "csv" if as_csv else form
    if times != "us" and form in ("json", "arrow"):
        raise typer.BadParameter(f"--times {times} is for --format csv")
    names = list(dict.fromkeys(runs or ()))
    if times == "elapsed" and not names:
        raise typer.BadParameter("--times elapsed needs --run")
    if len(names) > 1 and (form != "table" or not plot):
        raise typer.BadParameter("several runs go only into a --plot; print one at a time")

    async def work(client: "Client") -> None:
        found: list[Run | None] = [await client.runs.get(vehicle, each) for each in names]
        requests = [
            Fetch(client, vehicle, channel, *span_of(run, begin, end), min_duration, min_max, run)
            for run in found or [None]
        ]
        request = requests[0]
        if plot:
            await plot_all(requests, plot, times == "utc")
            say(f"Wrote {plot}.")
        if form != "table":
            await request.copy(form, times)
        elif not plot:
            await request.table()

    with_client(work)


@app.command()
def watch(
    vehicle: Vehicle,
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[CHANNEL]...", help="Names, or patterns with * and ?."),
    ] = None,
    stream: Annotated[str, typer.Option(help="`realtime`, or `replay`.")] = "realtime",
    count: Annotated[int | None, typer.Option(min=1, help="Stop after so many samples.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON line a sample.")] = False,
) -> None:
    """Print realtime samples as they are stored, or those of replays."""
    import asyncio
    from contextlib import suppress
    from fnmatch import fnmatchcase

    from downrange.wire import value_to_json
    from downrange_runtime.errors import DownrangeError

    def matches(name: str, pattern: str) -> bool:
        # A bracket is part of a name, as in CELL[3], and not of a pattern.
        return fnmatchcase(name, pattern.replace("[", "[[]"))

    def is_wanted(name: str) -> bool:
        return not names or any(matches(name, each) for each in names)

    async def warn_of_unknown(client: "Client") -> None:
        # Watching needs only the broker, and the list of channels needs the gateway.
        with suppress(DownrangeError, TimeoutError):
            async with asyncio.timeout(3):
                known = [each["name"] for each in await client.channels(vehicle)]
            for pattern in names or ():
                if not pattern.startswith("_") and not any(matches(n, pattern) for n in known):
                    say(f"No channel matches {pattern} yet. See `downrange telemetry channels`.")

    async def work(client: "Client") -> None:
        shown = 0
        async with client.subscribe(vehicle, stream=stream) as live:
            say(f"Watching vehicle {vehicle}. Ctrl-C stops.")
            if names:
                await warn_of_unknown(client)
            async for message in live:
                wanted = filter(is_wanted, message.channels)
                samples = [(name, each) for name in wanted for each in message.channels[name]]
                for name, (beg, val, end) in sorted(samples, key=lambda pair: pair[1].beg):
                    if as_json:
                        print_json({"channel": name, "beg": beg, "end": end} | value_to_json(val))
                    else:
                        print(f"{format_time(beg)}  {cell(name):<24}  {cell(val)}", flush=True)
                    if (shown := shown + 1) == count:
                        return

    with_client(work)


@app.command()
def describe(
    channel: str,
    vehicle: Vehicle,
    units: Annotated[str | None, typer.Option(help="Its units.")] = None,
    description: Annotated[str | None, typer.Option(help="What it means.")] = None,
    period: Annotated[
        int | None, duration_option("How long a sample with no end usually lasts.")
    ] = None,
    merge: Annotated[
        bool | None, typer.Option(help="Store touching samples of one value as one.")
    ] = None,
    begin: Begin = None,
    end: End = None,
    as_json: Json = False,
) -> None:
    """Declare a channel's schema, as a sample of `_schema`."""
    said = {"units": units, "description": description, "period": period, "merge": merge}
    value = {key: each for key, each in said.items() if each is not None}
    if not value:
        raise typer.BadParameter("give --units, --description, --period, --merge or --no-merge")
    _record(vehicle, SCHEMA, {"channelName": channel} | value, begin, end, as_json)


@app.command()
def note(
    text: str,
    vehicle: Vehicle,
    begin: Begin = None,
    end: End = None,
    severity: Annotated[
        Literal["info", "warning", "error"], typer.Option(help="How grave it is.")
    ] = "info",
    source: Annotated[str, typer.Option(help="Who says so.")] = "operator",
    as_json: Json = False,
) -> None:
    """Put a note on a time range, by default now, as a sample of `_notification`."""
    value = {"severity": severity, "source": source, "text": text}
    _record(vehicle, NOTIFICATION, value, begin, end, as_json)


def _record(
    vehicle: int, channel: str, value: Any, begin: int | None, end: int | None, as_json: bool
) -> None:
    beg = now_us() if begin is None else begin
    sample = {"beg": beg, "end": beg + 10**6 if end is None else end, "val": value}
    with_client(lambda client: client.publish(vehicle, {channel: [sample]}))
    if as_json:
        print_json(sample)
    else:
        print(f"Stored in {channel} at {format_time(beg)}.")


@app.command()
def settle(vehicle: Vehicle, as_json: Json = False) -> None:
    """Put live samples into MongoDB's rows now, for a program that reads those itself."""
    answer = with_client(lambda client: client.settle(vehicle))
    if as_json:
        print_json(answer)
    else:
        print(f"All samples of vehicle {vehicle} are in rows; {answer['settled']:,} were moved.")
