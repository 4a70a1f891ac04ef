"""`telemetry reprocess`, `delete`, `rename`, `jobs` and `definitions`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from downrange_cli.jobs import DryRun, Wait, Yes, confirmed, follow, report
from downrange_cli.options import Begin, End, Json, Vehicle, new_app, with_client
from downrange_cli.output import print_json, print_table
from downrange_formats.times import format_time

if TYPE_CHECKING:
    from downrange import Client
    from downrange.mending_messages import Mending

app = new_app()


@app.command()
def reprocess(
    vehicle: Vehicle,
    begin: Begin = None,
    end: End = None,
    wait: Wait = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Decode the kept packets again with the current definition, and replace what they gave."""

    async def work(client: "Client") -> "Mending":
        job = await client.mending.reprocess(vehicle, begin=begin, end=end, dry_run=dry_run)
        return await follow(client, job) if wait or dry_run else job

    report(with_client(work), as_json)


@app.command()
def delete(
    vehicle: Vehicle,
    channels: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[CHANNEL]...", help="Without any: all, with the log and the packets."
        ),
    ] = None,
    begin: Begin = None,
    end: End = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Delete channels, or the samples that begin in a range."""
    if not channels and begin is None and end is None:
        raise typer.BadParameter("name channels or a range; `vehicles delete` deletes a vehicle")
    confirmed(
        lambda client, dry: client.mending.delete(
            vehicle, channels or (), begin=begin, end=end, dry_run=dry
        ),
        yes,
        dry_run,
        as_json,
    )


@app.command()
def rename(
    channel: str,
    to: Annotated[str, typer.Argument(metavar="NEW_NAME")],
    vehicle: Vehicle,
    merge: Annotated[
        bool, typer.Option("--merge", help="Allow the name of a channel that exists.")
    ] = False,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Give a channel another name, with its description, limits and alarms."""
    confirmed(
        lambda client, dry: client.mending.rename(vehicle, channel, to, merge=merge, dry_run=dry),
        yes,
        dry_run,
        as_json,
    )


@app.command()
def jobs(
    vehicle: Vehicle,
    cancel: Annotated[
        str | None, typer.Option(metavar="JOB", help="Stop this reprocess or run of retention.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the latest reprocesses, deletes, renames and runs of retention, and who asked."""

    async def work(client: "Client") -> list["Mending"]:
        if cancel:
            return [await client.mending.wait(await client.mending.cancel(vehicle, cancel))]
        return await client.mending.jobs(vehicle)

    def row(job: "Mending") -> list[str | None]:
        what = [job.kind.replace("_", " "), *job.channels[:3], *(["to", job.to] if job.to else [])]
        what += ["..."] * (len(job.channels) > 3) + ["(dry run)"] * job.dry_run
        state = f"{job.progress:.0%}" if job.is_active else job.state
        state += f", waiting for {job.waiting_for}" if job.waiting_for else ""
        counts = [f"{each:,}" for each in (job.removed, job.added, job.retired, job.packets)]
        return [job.job, format_time(job.created), job.by, " ".join(what), state, *counts]

    found = with_client(work)
    if as_json:
        print_json({"jobs": [each.model_dump() for each in found]})
    else:
        header = "job", "started", "by", "what", "state", "removed", "added", "retired", "packets"
        print_table(header, map(row, found))


@app.command()
def definitions(
    vehicle: Vehicle,
    get: Annotated[
        str | None, typer.Option(metavar="VERSION", help="Print this one's file.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With --get: write it here.")
    ] = None,
    use: Annotated[
        str | None, typer.Option(metavar="VERSION", help="Decode with this one from now on.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the XTCEs and dictionaries that a vehicle has had, fetch one, or go back to one."""
    if (get and use) or (output and not get) or (get and as_json and not output):
        raise typer.BadParameter("give --use, or --get with --output or without --json")
    if get:
        content, options = with_client(lambda client: client.mending.definition(vehicle, get))
        (output.write_bytes if output else sys.stdout.buffer.write)(content)
        if as_json:
            print_json({"version": get, "options": options, "bytes": len(content)})
    elif use:
        answer = with_client(lambda client: client.mending.use_definition(vehicle, use))
        if as_json:
            print_json({"version": use, **answer})
        else:
            print(
                f"Vehicle {vehicle} now decodes with {use}. "
                "`downrange telemetry reprocess` applies it to the kept packets."
            )
    else:
        found = with_client(lambda client: client.mending.definitions(vehicle))
        if as_json:
            print_json({"definitions": [each.model_dump() for each in found]})
            return
        rows = (
            [
                e.version,
                format_time(e.at),
                "yes" * e.current,
                " ".join(f"{k}={v}" for k, v in e.options.items() if v),
            ]
            for e in found
        )
        print_table(("version", "first seen", "current", "options"), rows)
