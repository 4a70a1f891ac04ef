"""`quota set`, `unset`, `list`, `settle` and `validate`."""

from typing import Annotated

import typer

from downrange_cli.commands.store import Bytes, report, size_cell, typed_path
from downrange_cli.options import Json, duration_option, new_app, usage, with_client
from downrange_cli.output import print_json, print_table, say
from downrange_formats.sizes import format_size, parse_size

app = new_app("Set quotas on the ground store, and check its sizes.")


@app.command("set")
def set_quota(
    path: str,
    size: Annotated[
        int, typer.Argument(parser=usage(parse_size), metavar="SIZE", help="Bytes, or as 5MB.")
    ],
    warn: Annotated[
        int | None,
        typer.Option(min=1, max=100, metavar="PERCENT", help="Send quota.warning when so full."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Limit a container, which is made if it is missing. A quota of 0 lets nothing in."""
    path = typed_path(path)
    state = with_client(lambda client: client.store.set_quota(path, size, warn_percent=warn))
    over = f", which is {format_size(state.missing)} too much" if state.missing else ""
    sentence = f"{path} has a quota of {format_size(size)} and uses {format_size(state.used)}"
    report(as_json, state.model_dump(), f"{sentence}{over}.")


@app.command()
def unset(path: str, as_json: Json = False) -> None:
    """Remove a container's quota."""
    state = with_client(lambda client: client.store.set_quota(typed_path(path), None))
    report(as_json, state.model_dump(), f"{state.path} has no quota.")


@app.command("list")
def list_quotas(in_bytes: Bytes = False, as_json: Json = False) -> None:
    """List all quotas, with what is used and what uploads have reserved."""
    found = with_client(lambda client: client.store.quotas())
    if as_json:
        print_json({"quotas": [each.model_dump() for each in found]})
        return
    rows = (
        [*(size_cell(n, in_bytes) for n in (q.quota, q.used, q.reserved)), q.state, q.path]
        for q in found
    )
    print_table(("quota", "used", "reserved", "state", "path"), rows)


@app.command()
def settle(
    timeout: Annotated[int | None, duration_option("Fail after so long, as 30s.")] = None,
    as_json: Json = False,
) -> None:
    """Wait until no size is left to propagate."""
    timeout_s = None if timeout is None else timeout / 1e6
    with_client(lambda client: client.store.settle(timeout_s=timeout_s))
    report(as_json, {"settled": True}, "All sizes are settled.")


@app.command()
def validate(
    repair: Annotated[bool, typer.Option("--repair", help="Mend what is found.")] = False,
    as_json: Json = False,
) -> None:
    """Check all sizes while writes go on. The exit status is 1 if any is left wrong."""
    found = with_client(lambda client: client.store.validate(repair=repair))
    if as_json:
        print_json(found.model_dump())
    else:
        rows = [[d.kind, d.recorded, d.actual, d.path or d.uri] for d in found.discrepancies]
        if rows:
            print_table(("discrepancy", "recorded", "actual", "path"), rows)
        print(
            f"Files: {found.data_nodes:,}. Containers: {found.containers:,}. "
            f"Discrepancies: {found.found:,}. Repaired: {found.repaired:,}."
        )
    if found.found > found.repaired:
        say("`downrange quota validate --repair` mends them.")
        raise typer.Exit(1)
