"""`catalog build`, `list`, `start`, `stop` and the rest."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from downrange_cli.options import Begin, End, Json, Vehicle, new_app, usage, with_client
from downrange_cli.output import cell, missing_ranges, print_json, print_table, progress, say
from downrange_formats.link_rates import parse_rate
from downrange_formats.sizes import format_size, parse_size
from downrange_formats.times import format_time
from downrange_runtime.errors import RefusedError

if TYPE_CHECKING:
    from downrange import Client
    from downrange.catalog_answers import ProductFields, ProgressFields, SummaryFields, Transmitted

app = new_app("Sort a vehicle's data products, and downlink them.")

_MOST = 2**64 - 1
_ENDINGS = {
    "complete": "Nothing is left to send.",
    "max_bytes": "The next product does not fit in --max-bytes.",
    "stopped": "It was stopped.",
    "cleared": "The catalog was cleared.",
}

Ids = Annotated[
    list[int] | None,
    typer.Option("--id", min=0, max=_MOST, metavar="ID", help="Only this container. Repeatable."),
]
MaxPriority = Annotated[
    int | None,
    typer.Option(min=0, max=_MOST, metavar="P", help="Only priority numbers up to this one."),
]
File = Annotated[str, typer.Argument(help="Its name, or its path if two directories have it.")]


@app.command()
def build(vehicle: Vehicle, as_json: Json = False) -> None:
    """Read the vehicle's directories, and sort the products."""
    answer = with_client(lambda client: client.catalog.build(vehicle))
    _show(answer, as_json, _summary(answer))


@app.command()
def load(
    table: Annotated[
        Path,
        typer.Argument(help="A CSV of file and size, and perhaps priority, id, time; - for stdin."),
    ],
    vehicle: Vehicle,
    as_json: Json = False,
) -> None:
    """Say what a vehicle has on board whose directories are not here."""
    from downrange.pass_messages import MOST_TABLE_BYTES
    from downrange_formats.text import decode_text

    with sys.stdin.buffer if str(table) == "-" else table.open("rb") as file:
        if len(data := file.read(MOST_TABLE_BYTES + 1)) > MOST_TABLE_BYTES:
            cause = f"{table} is over {MOST_TABLE_BYTES // 2**20} MiB, which is the limit."
            raise RefusedError(cause, code="too_large")
    text = decode_text(data)
    answer = with_client(lambda client: client.catalog.load(vehicle, text))
    _show(answer, as_json, _summary(answer))


@app.command()
def status(vehicle: Vehicle, as_json: Json = False) -> None:
    """Say how much is waiting, and what is being sent."""
    answer = with_client(lambda client: client.catalog.status(vehicle))
    _show(answer, as_json, _summary(answer))


@app.command("list")
def list_products(
    vehicle: Vehicle,
    ids: Ids = None,
    max_priority: MaxPriority = None,
    begin: Begin = None,
    end: End = None,
    as_json: Json = False,
) -> None:
    """List the products in downlink order, and the rejected files."""
    filters = _filters(ids, max_priority, begin, end)
    answer = with_client(lambda client: client.catalog.list(vehicle, **filters))
    if as_json:
        print_json(answer)
        return
    rows = (
        [p["file"], p["id"], p["priority"], _time(p), f"{p['size']:,}", _state(p)]
        for p in answer["products"]
    )
    print_table(("file", "id", "priority", "time", "bytes", "state"), rows)
    if answer["rejected"]:
        print()
        print_table(("rejected", "reason"), ([r["file"], r["reason"]] for r in answer["rejected"]))
    elif not answer["products"]:
        say(_summary(with_client(lambda client: client.catalog.status(vehicle))))


@app.command()
def partial(vehicle: Vehicle, as_json: Json = False) -> None:
    """List the files that have come down only in part, and what they lack."""
    found = with_client(lambda client: client.catalog.partial(vehicle))
    if as_json:
        print_json({"files": found})
        return
    rows = ([f["file"], f"{f['size']:,}", f"{f['received']:,}", missing_ranges(f)] for f in found)
    print_table(("file", "bytes", "received", "missing"), rows)
    if not found:
        say(f"No file of vehicle {vehicle} is partial.")


@app.command()
def start(
    vehicle: Vehicle,
    wait: Annotated[bool, typer.Option("--wait", help="Return when it has ended.")] = False,
    ids: Ids = None,
    max_priority: MaxPriority = None,
    begin: Begin = None,
    end: End = None,
    max_bytes: Annotated[
        int | None,
        typer.Option(
            parser=usage(parse_size), metavar="SIZE", help="End at the first product past this."
        ),
    ] = None,
    rate: Annotated[
        float | None,
        typer.Option(
            parser=usage(parse_rate), metavar="BPS", help="Bits of product a second, as 2Mbps."
        ),
    ] = None,
    remain_active: Annotated[
        bool, typer.Option("--remain-active", help="Go on with new products until a stop.")
    ] = False,
    no_resume: Annotated[
        bool, typer.Option("--no-resume", help="End at a full quota, as --wait does; do not pause.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Downlink what has not been sent, the most important first."""
    options = _filters(ids, max_priority, begin, end)
    options |= {"max_bytes": max_bytes, "rate": rate, "remain_active": remain_active}
    options |= {"resume": not (wait or no_resume)}

    async def work(client: "Client") -> "Transmitted":
        started = await client.catalog.start(vehicle, **options)
        return await _wait(client, started) if wait else started

    answer = with_client(work)
    if not wait:
        size = format_size(answer["total_bytes"])
        said = f"Sending {size}. `downrange catalog status` follows it."
        is_idle = not answer["total_bytes"] and not remain_active
        _show(
            answer,
            as_json,
            "Nothing that is pending fits, so nothing is sent." if is_idle else said,
        )
        return
    _show(answer, as_json, "\n".join([*map(cell, answer["sent"]), _outcome(answer)]))
    if answer["ending"] in ("refused", "failed"):
        raise RefusedError(str(answer["reason"]), code=answer["code"])


@app.command()
def stop(
    vehicle: Vehicle,
    now: Annotated[
        bool, typer.Option("--now", help="Break off the current file; it resumes later.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Stop after the current file, and return once nothing is being sent."""
    answer = with_client(lambda client: client.catalog.stop(vehicle, now=now))
    stopped = answer["stopped"]
    _show(answer, as_json, _outcome(stopped) if stopped else "Nothing was being sent.")


@app.command()
def clear(vehicle: Vehicle, as_json: Json = False) -> None:
    """Forget the catalog, its list, what was sent and changed priorities. The files stay."""
    answer = with_client(lambda client: client.catalog.clear(vehicle))
    _show(answer, as_json, "Cleared. After `downrange catalog build`, all goes down again.")


@app.command()
def add(file: File, vehicle: Vehicle, as_json: Json = False) -> None:
    """Take in a file of the vehicle's directories now, also in mid-pass."""
    answer = with_client(lambda client: client.catalog.add(vehicle, _place(file)))
    _show(answer, as_json, _described(answer))


@app.command()
def priority(
    file: File,
    priority: Annotated[int, typer.Argument(min=0, max=_MOST, help="The lowest goes first.")],
    vehicle: Vehicle,
    as_json: Json = False,
) -> None:
    """Change a product's priority, lastingly. The file stays as it is."""
    place = _place(file)
    answer = with_client(lambda client: client.catalog.set_priority(vehicle, place, priority))
    _show(answer, as_json, _described(answer))


@app.command()
def delete(file: File, vehicle: Vehicle, as_json: Json = False) -> None:
    """Delete a product or a rejected file on board. A copy in the store stays."""
    answer = with_client(lambda client: client.catalog.delete(vehicle, _place(file)))
    _show(answer, as_json, f"Deleted {cell(answer['file'])}.")


@app.command()
def listing(
    vehicle: Vehicle,
    ids: Ids = None,
    max_priority: MaxPriority = None,
    begin: Begin = None,
    end: End = None,
    priority: Annotated[
        int, typer.Option(min=0, max=2**32 - 1, metavar="P", help="Of the listing itself.")
    ] = 0,
    as_json: Json = False,
) -> None:
    """Add a product that lists the catalog, to go down like any other."""
    options = _filters(ids, max_priority, begin, end) | {"priority": priority}
    answer = with_client(lambda client: client.catalog.write_listing(vehicle, **options))
    paths = [cell(f"{each['directory']}/{each['file']}") for each in answer["products"]]
    _show(answer, as_json, "\n".join([f"Listed {_count(answer['entries'])} in:", *paths]))


@app.command()
def ping(
    key: Annotated[int, typer.Option(min=0, max=_MOST, metavar="N", help="It comes back.")] = 0,
    as_json: Json = False,
) -> None:
    """Ask the catalog service for a sign of life."""
    answer = with_client(lambda client: client.catalog.ping(key))
    _show(answer, as_json, f"The catalog answers, with key {answer['key']}.")


async def _wait(client: "Client", started: "Transmitted") -> "Transmitted":
    # The total changes as products come and go, so the bar shows a fraction of it.
    with progress("Downlink", 1) as advance:

        def show(now: "ProgressFields") -> None:
            sizes = f"{format_size(now['bytes'])} of {format_size(now['total_bytes'])}"
            advance(now["bytes"] / max(now["total_bytes"], 1), f"{sizes}  {cell(now['file'])}")

        return await client.catalog.wait(started["vehicle"], started["transmission"], show)


def _filters(
    ids: list[int] | None, max_priority: int | None, begin: int | None, end: int | None
) -> dict[str, Any]:
    return {"ids": ids or (), "max_priority": max_priority, "begin": begin, "end": end}


def _place(file: str) -> str:
    """A path is made absolute, because the service has another working folder."""
    return os.path.abspath(file) if os.sep in file else file  # noqa: PTH100


def _show(answer: object, as_json: bool, text: str) -> None:
    if as_json:
        print_json(answer)
    else:
        print(text)


def _count(products: int) -> str:
    return f"{products:,} product{'' if products == 1 else 's'}"


def _time(product: "ProductFields") -> str:
    """A list need not give times."""
    return format_time(product["time"]) if product["time"] or product["directory"] else ""


def _state(product: "ProductFields") -> str:
    share = f" ({100 * product['sent_bytes'] // product['size']}%)"
    return product["state"] + (share if product["state"] == "partial" else "")


def _described(product: "ProductFields") -> str:
    return f"{cell(product['file'])} has priority {product['priority']}, and is {_state(product)}."


def _outcome(ended: "ProgressFields") -> str:
    sent = f"Sent {_count(ended['products'])}, {format_size(ended['bytes'])}."
    return f"{sent} {_ENDINGS.get(ended['ending'] or '', '')}".strip()


def _summary(found: "SummaryFields") -> str:
    if not found["built"]:
        return f"Vehicle {found['vehicle']}'s catalog is not built: use `downrange catalog build`."
    listed = found.get("listed")
    where = (
        f"the list of {format_time(listed)[:19]}Z" if listed else ", ".join(found["directories"])
    )
    lines = [
        f"{_count(found['products'])} in {cell(where)}: "
        f"{found['pending']:,} to send, {format_size(found['pending_bytes'])}."
    ]
    if found["rejected"]:
        lines.append(f"{found['rejected']:,} rejected: `downrange catalog list` says why.")
    if sending := found["sending"]:
        lines.append(
            f"Sending {cell(sending['file']) or 'nothing yet'}: {_count(sending['products'])} and "
            f"{format_size(sending['bytes'])} of {format_size(sending['total_bytes'])} so far."
        )
    if found.get("paused"):
        lines.append(f"Paused until there is room. {cell(found['paused'])}")
    return "\n".join(lines)
