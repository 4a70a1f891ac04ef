"""Asking before a delete or a rename, following ingest's jobs, and saying what they did."""

import sys
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Annotated

import typer

from downrange_cli.options import with_client
from downrange_cli.output import cell, print_json, print_table, progress, say
from downrange_formats.times import format_time
from downrange_runtime.errors import DownrangeError, RefusedError

if TYPE_CHECKING:
    from downrange import Client
    from downrange.mending_messages import Mending

Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Only say what would change.")]
Wait = Annotated[bool, typer.Option("--wait", help="Return when the job has ended.")]
_NAMED = 10


def confirmed(
    start: Callable[["Client", bool], Awaitable["Mending"]], yes: bool, dry_run: bool, as_json: bool
) -> None:
    """`start` is told whether it is a dry run."""
    if dry_run or not yes:
        preview = with_client(lambda client: start(client, True))
        if dry_run:
            report(preview, as_json)
            return
        say(summary(preview))
        print("This cannot be undone. Go on? [y/N] ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise RefusedError("Nothing was changed. Answer y, or give --yes.")

    async def work(client: "Client") -> "Mending":
        return await follow(client, await start(client, False))

    report(with_client(work), as_json)


async def follow(client: "Client", job: "Mending") -> "Mending":
    awaited = set[str]()
    with progress(f"Vehicle {job.vehicle}", 1) as advance:

        def show(found: "Mending") -> None:
            advance(found.progress)
            if found.waiting_for and found.waiting_for not in awaited:
                awaited.add(found.waiting_for)
                say(
                    f"Waiting for the service {found.waiting_for}, which has yet to follow. The "
                    "job goes on if you stop waiting; `downrange telemetry jobs` shows it."
                )

        return await client.mending.wait(job, show)


def report(job: "Mending", as_json: bool) -> None:
    if as_json:
        print_json(job.model_dump())
    elif job.is_active:
        print(
            f"Started job {job.job}. `downrange telemetry jobs --vehicle {job.vehicle}` shows it."
        )
    else:
        if job.kind == "reprocess" and job.changed:
            rows = ([each.name, f"{each.removed:,}", f"{each.added:,}"] for each in job.changed)
            print_table(("channel", "removed", "added"), rows)
            print()
        print(summary(job))
    check(job)


def check(job: "Mending") -> None:
    for each in job.warnings:
        say(f"Warning: {each}")
    if job.state in ("failed", "cancelled"):
        raise DownrangeError(
            f"Job {job.job} {'failed: ' + job.error if job.error else 'was cancelled.'}"
        )


def summary(job: "Mending") -> str:
    def verb(will: str, did: str) -> str:
        return f"Would {will}" if job.dry_run else did

    samples, packets = f"{job.removed:,} samples", f"{job.packets:,} packets"
    if job.kind == "retention":
        return (
            f"Vehicle {job.vehicle}: retired the rows of {job.retired:,} samples, "
            f"and removed {samples} and {packets}."
        )
    if job.kind == "reprocess":
        if not job.packets:
            return (
                f"No kept packet{_span(job)} needs decoding with the definition {job.definition}."
            )
        return (
            f"{verb('decode', 'Decoded')} {packets} again with the definition {job.definition}: "
            f"{samples} removed and {job.added:,} added."
        )
    if job.kind == "rename":
        return (
            f"{verb('rename', 'Renamed')} {cell(job.channels[0])} of vehicle {job.vehicle} to "
            f"{cell(job.to)}, with {samples}."
        )
    delete, names = verb("delete", "Deleted"), job.channels or [each.name for each in job.changed]
    if job.kind == "delete_vehicle":
        return (
            f"{delete} vehicle {job.vehicle}: {samples} of {len(names):,} channels, "
            f"{packets}, and its definitions, archive, limits, alarms, links, commands, plans, "
            f"catalog and the files in /vehicles/{job.vehicle}."
        )
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    listed = f" of {', '.join(map(cell, names[:_NAMED]))}{more}" if names else ""
    also = "" if job.channels else f", and {packets},"
    return f"{delete} {samples}{listed}{also} of vehicle {job.vehicle}{_span(job)}."


def _span(job: "Mending") -> str:
    edges = ("from", job.begin), ("up to", job.end)
    return "".join(f" {word} {format_time(time)}" for word, time in edges if time is not None)
