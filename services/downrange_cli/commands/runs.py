"""`runs add`, `list`, `set`, `delete` and `stats`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from downrange_cli.options import (
    Json,
    Vehicle,
    look_up_run,
    moment_option,
    new_app,
    time_option,
    with_client,
)
from downrange_cli.output import cell, print_json, print_table, say
from downrange_cli.spans import placed, span_of
from downrange_formats.times import format_time

if TYPE_CHECKING:
    from downrange.run_messages import Run

app = new_app("Name spans of time, such as tests, and sum them up.")

_BEGIN, _END = "From this time, or as T-10s.", "Up to this time, or as T+1m."
RunName = Annotated[str, typer.Argument(metavar="NAME")]
RunBegin = Annotated[int | None, moment_option(_BEGIN)]
RunEnd = Annotated[int | None, moment_option(_END)]


@app.command()
def add(
    run: RunName,
    vehicle: Vehicle,
    begin: Annotated[int, moment_option(_BEGIN)],
    end: Annotated[int, moment_option(_END)],
    zero: Annotated[int | None, time_option("T-0. Default: the begin.")] = None,
    notes: Annotated[str, typer.Option(metavar="TEXT", help="What it was about.")] = "",
    as_json: Json = False,
) -> None:
    """Give a span of time a name, which --run then stands for."""
    first, last = placed(zero, begin, end)
    assert first is not None and last is not None
    if last <= first:
        raise typer.BadParameter("--end must be after --begin")
    added = with_client(
        lambda c: c.runs.add(vehicle, run, begin=first, end=last, zero=zero, notes=notes)
    )
    _report("Added", added, as_json)


@app.command("list")
def list_runs(vehicle: Vehicle, as_json: Json = False) -> None:
    """List a vehicle's runs, the earliest first."""
    found = with_client(lambda client: client.runs.list(vehicle))
    if as_json:
        print_json({"runs": [each.model_dump() for each in found]})
        return
    rows = (
        [e.name, *map(format_time, (e.begin, e.zero)), f"{(e.end - e.begin) / 1e6:,.3f}", e.notes]
        for e in found
    )
    print_table(("run", "begin", "zero", "seconds", "notes"), rows)
    if not found:
        say(f"Vehicle {vehicle} has no run. `runs add` or `telemetry import --run` makes one.")


@app.command("set")
def change(
    run: RunName,
    vehicle: Vehicle,
    name: Annotated[str | None, typer.Option(metavar="NEW_NAME", help="Rename it.")] = None,
    begin: RunBegin = None,
    end: RunEnd = None,
    zero: Annotated[int | None, moment_option("The new T-0, or as T+1.5s from the old.")] = None,
    notes: Annotated[str | None, typer.Option(metavar="TEXT", help="Its new notes.")] = None,
    as_json: Json = False,
) -> None:
    """Change a run's name, span, zero or notes. No sample moves."""
    if all(each is None for each in (name, begin, end, zero, notes)):
        raise typer.BadParameter("give --name, --begin, --end, --zero or --notes")
    old = look_up_run(vehicle, run).zero
    [zero] = placed(old, zero)
    begin, end = placed(old if zero is None else zero, begin, end)
    fields: dict[str, Any] = {"begin": begin, "end": end, "zero": zero, "notes": notes}
    changed = with_client(lambda c: c.runs.set(vehicle, run, new_name=name, **fields))
    _report("Changed", changed, as_json)


@app.command()
def delete(run: RunName, vehicle: Vehicle, as_json: Json = False) -> None:
    """Forget a run. Its samples stay; `telemetry delete --run` deletes those."""
    _report("Deleted", with_client(lambda client: client.runs.delete(vehicle, run)), as_json)


@app.command()
def stats(
    run: RunName,
    vehicle: Vehicle,
    channels: Annotated[
        list[str] | None, typer.Argument(metavar="[CHANNEL]...", help="Default: all.")
    ] = None,
    begin: RunBegin = None,
    end: RunEnd = None,
    overlap: Annotated[
        bool, typer.Option("--overlap", help="Also count what began before and lasts into it.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Print the count, minimum, maximum and mean of the samples that begin in a run."""
    if begin is not None or end is not None:
        begin, end = span_of(look_up_run(vehicle, run), begin, end)
    names = channels or ()
    found = with_client(
        lambda c: c.runs.stats(vehicle, run, *names, begin=begin, end=end, overlap=overlap)
    )
    for warning in found.get("warnings", ()):
        say(f"Warning: {warning}")
    if as_json:
        print_json(found)
        return
    listed = found["channels"]
    rows = (
        [e["name"], e["units"], _count(e["count"], e["numbers"])]
        + [_figure(each, e["exact"]) for each in (e["min"], e["max"], e["mean"])]
        for e in listed
    )
    print_table(("channel", "units", "count", "min", "max", "mean"), rows)
    if not overlap and any(each["count"] == 0 for each in listed):
        say("A value that was set before the run and holds during it counts only with --overlap.")


def _count(count: int | None, numbers: int | None) -> str:
    if count is None:
        return "?"
    return f"{count:,}" + (f" ({numbers:,} numbers)" if numbers and numbers < count else "")


def _figure(number: float | None, is_exact: bool) -> str | None:
    if number is None:
        return None
    return "~" * (not is_exact) + (str(number) if isinstance(number, int) else f"{number:.10g}")


def _report(deed: str, run: "Run", as_json: bool) -> None:
    if as_json:
        print_json(run.model_dump())
    else:
        span = f"from {format_time(run.begin)} to {format_time(run.end)}"
        print(f"{deed} the run {cell(run.name)}, {span}, with its zero at {format_time(run.zero)}.")
