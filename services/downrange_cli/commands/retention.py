"""`retention apply`."""

from typing import TYPE_CHECKING

from downrange_cli.jobs import DryRun, Wait, check, follow, report
from downrange_cli.options import AnyVehicle, Json, new_app, with_client
from downrange_cli.output import print_json, print_table, say
from downrange_formats.sizes import format_size

if TYPE_CHECKING:
    from downrange import Client
    from downrange.mending_messages import Mending, Usage

app = new_app("Free the disk of old data, as the settings say.")
_STAGES = "packets", "rows", "archive", "means"


@app.callback()
def _group() -> None:
    """Without it, Typer would make the only command the group."""


@app.command()
def apply(
    vehicle: AnyVehicle = None, wait: Wait = False, dry_run: DryRun = False, as_json: Json = False
) -> None:
    """Apply the retention settings now. With --dry-run, show bytes by stage and what would go."""
    if dry_run:
        _show(with_client(lambda client: client.mending.retention(vehicle)), as_json)
        return

    async def work(client: "Client") -> list["Mending"]:
        jobs = await client.mending.apply_retention(vehicle)
        return [await follow(client, each) for each in jobs] if wait else jobs

    jobs = with_client(work)
    if as_json:
        print_json({"jobs": [each.model_dump() for each in jobs]})
    elif not jobs:
        say("There is no such vehicle." if vehicle is not None else "There are no vehicles.")
    for each in jobs:
        check(each) if as_json else report(each, False)


def _show(found: list["Usage"], as_json: bool) -> None:
    if as_json:
        print_json({"vehicles": [each.model_dump() for each in found]})
        return

    def row(usage: "Usage") -> list[object]:
        stages = [getattr(usage, name) for name in _STAGES]
        sizes = [*(each.bytes for each in stages), sum(each.freed for each in stages)]
        return [usage.vehicle, *map(format_size, sizes), *usage.intervals.values()]

    header = "vehicle", *_STAGES, "would free", "intervals in rows", "retired", "expired"
    print_table(header, map(row, found))
    say("Sizes are estimates, from before MongoDB compresses them.")
    if all(age is None for each in found for age in each.settings.values()):
        say("The setting `retention` is unset, so everything is kept.")
