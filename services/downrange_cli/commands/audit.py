"""`audit list`."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from downrange_cli.commands.tokens import to_the_second
from downrange_cli.options import AnyVehicle, Begin, End, Json, new_app, with_client
from downrange_cli.output import print_json, print_table, say

if TYPE_CHECKING:
    from downrange import Client
    from downrange.tokens import AuditEntry

SHOWN = 50

app = new_app("See who changed what over HTTP, and who was refused.")


class Outcome(StrEnum):
    DONE = "done"
    FAILED = "failed"
    REFUSED = "refused"
    INTERRUPTED = "interrupted"


@app.command("list")
def list_entries(
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="Only this token's.")
    ] = None,
    vehicle: AnyVehicle = None,
    outcome: Annotated[Outcome | None, typer.Option(help="Only those that ended so.")] = None,
    contains: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Only those with this text, in any case.")
    ] = None,
    begin: Begin = None,
    end: End = None,
    limit: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help=f"At most so many. Default: {SHOWN}; all as JSON."),
    ] = None,
    as_json: Json = False,
) -> None:
    """List the audit log, newest first."""
    filters = {"name": name, "vehicle": vehicle, "outcome": outcome and outcome.value}
    filters |= {"contains": contains, "begin": begin, "end": end}
    most = limit or (None if as_json else SHOWN)

    async def read(client: "Client") -> "list[AuditEntry]":
        return [each async for each in client.tokens.audit(limit=most, **filters)]

    entries = with_client(read)
    if as_json:
        print_json({"entries": entries})
        return
    print_table(("time", "name", "outcome", "times", "action", "details"), map(_row, entries))
    if not limit and len(entries) == SHOWN:
        say(f"These are the newest {SHOWN}. --limit shows more.")


def _row(entry: "AuditEntry") -> list[object]:
    outcome = entry["outcome"] + (f" ({entry['code']})" if entry["code"] else "")
    who = entry["name"] or f"({entry['address'] or 'unknown'})"
    what = entry["action"], entry["details"] or None
    return [to_the_second(entry["time"]), who, outcome, entry["count"], *what]
