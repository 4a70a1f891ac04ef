"""The `archive` commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from downrange_cli.options import (
    AnyVehicle,
    Begin,
    End,
    Json,
    Times,
    Vehicle,
    duration_option,
    look_up_run,
    new_app,
    with_client,
)
from downrange_cli.output import print_json, print_table, progress, say, write_stream
from downrange_cli.spans import OfRun, span_of
from downrange_formats.sizes import format_size
from downrange_formats.times import format_time
from downrange_runtime.errors import DownrangeError

if TYPE_CHECKING:
    from downrange import Client
    from downrange.archive_messages import Job

app = new_app("Read, export and rebuild the parameter archive.")

Names = Annotated[list[str] | None, typer.Argument(metavar="[CHANNEL]...", help="Default: all.")]
Descending = Annotated[bool, typer.Option("--descending", help="The latest first.")]
_SUFFIXES = {".csv": "csv", ".parquet": "parquet", ".arrow": "arrow", ".arrows": "arrow"}


def _second(time: int | None) -> str | None:
    return None if time is None else f"{format_time(time)[:19]}Z"


@app.command()
def info(vehicle: Vehicle, as_json: Json = False) -> None:
    """List the intervals. For each stale one, say which policy entry applies and when it is due."""
    found = with_client(lambda client: client.archive.info(vehicle))
    if as_json:
        print_json(found)
        return

    def row(each: dict[str, Any]) -> list[Any]:
        entry = each["policy"] and ", ".join(f"{k} {v:g}" for k, v in each["policy"].items())
        plan = (
            [entry or "no entry", _second(each["due"]) or "on request"]
            if each["stale"]
            else ["", ""]
        )
        state = f"stale: {each['reason']}" if each["stale"] else "fresh"
        state += ", only copy" if each.get("retired") else ""
        sizes = [f"{each['samples']:,}", format_size(each["bytes"])]
        return [each["index"], _second(each["beg"]), *sizes, state, *plan]

    header = "interval", "from", "samples", "size", "state", "policy", "due"
    print_table(header, map(row, found["intervals"]))
    print(f"\nCoverage ends: {_second(found['coverage_end']) or 'nothing is archived'}")
    print(f"Automatic backfilling: {'on' if found['automatic'] else 'off'}")


@app.command()
def rebuild(
    vehicle: Vehicle,
    begin: Begin = None,
    end: End = None,
    wait: Annotated[bool, typer.Option("--wait", help="Return when the job has ended.")] = False,
    as_json: Json = False,
) -> None:
    """Start a job that rebuilds every interval of a range."""

    async def work(client: "Client") -> "Job":
        job = await client.archive.rebuild(vehicle, begin=begin, end=end)
        if not wait:
            return job
        with progress(f"Job {job.job}", max(1, job.intervals)) as advance:
            return await client.archive.wait(
                job, lambda j: advance(j.rebuilt, f"{j.samples:,} samples")
            )

    job = with_client(work)
    _show_job(job, as_json)
    if job.state in ("failed", "cancelled"):
        raise DownrangeError(f"The job failed: {job.error}" if job.error else "It was cancelled.")


def _show_job(job: "Job", as_json: bool) -> None:
    if as_json:
        print_json(job.model_dump())
    else:
        print(
            f"Job {job.job} is {job.state}: {job.rebuilt:,} of {job.intervals:,} intervals, "
            f"{job.samples:,} samples in {format_size(job.bytes)}."
        )


@app.command()
def jobs(vehicle: AnyVehicle = None, as_json: Json = False) -> None:
    """List the jobs under way, and the latest that have ended."""
    found = with_client(lambda client: client.archive.jobs(vehicle))
    if as_json:
        print_json({"jobs": [each.model_dump() for each in found]})
        return
    rows = (
        [
            j.job,
            j.vehicle,
            _second(j.created),
            j.reason,
            f"{j.rebuilt}/{j.intervals}",
            j.state,
            j.error,
        ]
        for j in found
    )
    print_table(("job", "vehicle", "created", "reason", "intervals", "state", "error"), rows)


@app.command()
def cancel(job: str, as_json: Json = False) -> None:
    """Cancel a job. The intervals that it has finished stay."""
    _show_job(with_client(lambda client: client.archive.cancel(job)), as_json)


@app.command()
def purge(vehicle: Vehicle, as_json: Json = False) -> None:
    """Empty a vehicle's archive. No sample is lost: they are then read from the sample store."""
    done = with_client(lambda client: client.archive.purge(vehicle))
    if as_json:
        print_json(done)
    else:
        print(f"Removed {done['intervals']:,} intervals, {format_size(done['bytes'])}.")
        if kept := done.get("kept"):
            print(
                f"Kept {kept:,} intervals whose rows are retired: the archive is their only copy."
            )


@app.command()
def automatic(
    switch: Annotated[Literal["on", "off", "default"], typer.Argument(help="on, off or default.")],
    as_json: Json = False,
) -> None:
    """Switch the policy and the schedule, lastingly; `default` is what the settings say."""
    enabled = {"on": True, "off": False, "default": None}[switch]
    now = with_client(lambda client: client.archive.set_automatic(enabled))
    if as_json:
        print_json({"automatic": now})
    else:
        print(f"Automatic backfilling is {'on' if now else 'off'}.")
    if enabled and not now:
        raise DownrangeError("The setting archive.backFiller.enabled is false, and that wins.")


@app.command()
def values(
    vehicle: Vehicle,
    channels: Names = None,
    begin: Begin = None,
    end: End = None,
    descending: Descending = False,
    limit: Annotated[int | None, typer.Option(min=1, help="Samples in a page.")] = None,
    page: Annotated[str | None, typer.Option("--next", help="The page to go on with.")] = None,
    as_json: Json = False,
) -> None:
    """Print the samples that begin in a range: 1,000 at a time, or with --json all of them."""
    from downrange.archive import values_query
    from downrange.wire import value_from_json

    query = values_query(channels or (), begin, end, descending) | {"next": page, "limit": limit}
    path = f"/vehicles/{vehicle}/archive/values"
    if as_json:
        with_client(lambda client: write_stream(client.gateway.chunks(path, query), end=b"\n"))
        return
    found = with_client(lambda client: client.gateway.json(path, query | {"limit": limit or 1_000}))
    samples = [(name, each) for name, own in found["channels"].items() for each in own]
    samples.sort(key=lambda pair: pair[1]["beg"], reverse=descending)
    rows = (
        [format_time(s["beg"]), format_time(s["end"]), n, value_from_json(s)] for n, s in samples
    )
    print_table(("beg", "end", "channel", "val"), rows)
    _say_if_empty(samples, vehicle)
    if found["next"]:
        say(f"There is more: add --next={found['next']}")


@app.command()
def export(
    vehicle: Vehicle,
    channels: Names = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Default: standard output."),
    ] = None,
    form: Annotated[
        Literal["csv", "arrow", "parquet"] | None,
        typer.Option("--format", help="Default: by the file's name, or csv."),
    ] = None,
    begin: Begin = None,
    end: End = None,
    run: OfRun = None,
    descending: Descending = False,
    times: Times = "us",
    as_json: Json = False,
) -> None:
    """Write channels as one table, with a row for each time."""
    chosen: Any = form or (_SUFFIXES.get(output.suffix.lower()) if output else "csv")
    if chosen is None:
        raise typer.BadParameter("give --format, or a file that ends in .csv, .parquet or .arrow")
    if as_json and not output:
        raise typer.BadParameter("--json needs --output")
    if times == "elapsed" and run is None:
        raise typer.BadParameter("--times elapsed needs --run")
    begin, end = span_of(None if run is None else look_up_run(vehicle, run), begin, end)

    async def work(client: "Client") -> int:
        chunks = client.archive.export(
            vehicle,
            channels or (),
            format=chosen,
            begin=begin,
            end=end,
            run=run,
            descending=descending,
            times=times,
        )
        return await write_stream(chunks, output)

    size = with_client(work)
    if as_json:
        print_json({"file": str(output), "bytes": size})
    elif output:
        print(f"Wrote {format_size(size)} to {output}.")


@app.command()
def downsample(
    channel: str,
    vehicle: Vehicle,
    count: Annotated[int, typer.Option(min=1, help="How many equal buckets.")] = 1_000,
    begin: Begin = None,
    end: End = None,
    as_json: Json = False,
) -> None:
    """Print the mean, minimum and maximum of a channel in each bucket of a range."""
    found = with_client(
        lambda c: c.archive.downsample(vehicle, channel, count=count, begin=begin, end=end)
    )
    _show_entries("samples", found, ("val", "min", "max", "count"), vehicle, as_json)


@app.command()
def ranges(
    channel: str,
    vehicle: Vehicle,
    begin: Begin = None,
    end: End = None,
    max_gap: Annotated[int | None, duration_option("Let a range go on across such gaps.")] = None,
    as_json: Json = False,
) -> None:
    """Print the stretches in which a channel keeps one value."""
    found = with_client(
        lambda c: c.archive.ranges(vehicle, channel, begin=begin, end=end, max_gap=max_gap or 0)
    )
    _show_entries("ranges", found, ("val", "count"), vehicle, as_json)


def _show_entries(
    key: str, found: list[dict[str, Any]], fields: tuple[str, ...], vehicle: int, as_json: bool
) -> None:
    if as_json:
        print_json({key: found})
    else:
        rows = ([format_time(e["beg"]), format_time(e["end"]), *map(e.get, fields)] for e in found)
        print_table(("beg", "end", *fields), rows)
    _say_if_empty(found, vehicle)


def _say_if_empty(found: list[Any], vehicle: int) -> None:
    if not found:
        say(f"No samples. `downrange telemetry channels --vehicle {vehicle}` shows what there is.")
