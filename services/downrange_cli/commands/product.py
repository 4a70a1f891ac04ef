"""`product inspect` and `dictionary`, which need no stack; `send`, `trace` and `ingest`."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from downrange_cli.options import AnyVehicle, Json, Vehicle, new_app, with_client
from downrange_cli.output import cell, print_json, print_table, progress, say
from downrange_formats.errors import FormatError
from downrange_formats.sizes import format_size
from downrange_formats.times import format_time

if TYPE_CHECKING:
    from downrange import Client

app = new_app("Read and send F Prime data products, and follow them to the archive.")

_HEAD_BYTES = 2**16
_SHOWN_CHARS = 120

Name = Annotated[str, typer.Argument(metavar="FILE", help="The product's file name.")]


@app.command()
def inspect(
    file: Path,
    dictionary: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The deployment's JSON dictionary, for the records."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Check a product's CRCs, and print its header and its records."""
    from downrange.wire import plain
    from downrange_formats.fprime import listing, products
    from downrange_formats.fprime.dictionary import MAX_DICTIONARY_BYTES, Dictionary

    known = None
    if dictionary:
        with _naming(dictionary), dictionary.open("rb") as opened:
            known = Dictionary.parse(opened.read(MAX_DICTIONARY_BYTES + 1))
    layouts = known.layouts if known else products.STANDARD
    with _naming(file), file.open("rb") as opened:
        head = opened.read(_HEAD_BYTES)
        if file.is_file():
            # A large file of another kind is refused before it is read.
            products.read_header(head, file.stat().st_size, layouts)
        header, data = products.read_product(head + opened.read(), layouts)
        if header.id == listing.CONTAINER and not (known and header.id in known.containers):
            known = Dictionary(listing.listing_dictionary())
        records = known.decode(data, header.layout) if known else []
    fields = {
        "id": header.id,
        "container": known.containers.get(header.id) if known else None,
        "priority": header.priority,
        "time": header.time,
        "time_base": header.time_base,
        "time_context": header.time_context,
        "layout": header.layout.name,
        "proc_types": header.proc_types,
        "user_data": header.user_data.hex(),
        "state": header.state,
        "data_size": header.data_size,
    }
    if as_json:
        print_json(fields | {"records": [plain(each._asdict()) for each in records]})
    else:
        for name, value in (fields | {"time": format_time(header.time)}).items():
            if value is not None:
                print(f"{name.replace('_', ' '):<14}{cell(value)}")
        if records:
            print()
            rows = ((each.id, each.name, _brief(cell(each.value))) for each in records)
            print_table(("id", "record", "value"), rows)
    if data and not known:
        say("Give --dictionary to decode the records.")


@app.command("dictionary")
def listing_dictionary(_: Json = False) -> None:
    """Print the dictionary with which other F Prime tools can read a catalog's listing."""
    from downrange_formats.fprime import listing

    print(json.dumps(listing.listing_dictionary(), indent=2))


@app.command()
def send(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Products or other files.")
    ],
    vehicle: Vehicle,
    as_json: Json = False,
) -> None:
    """Send files as the vehicle would, from any machine. Run it again to resume."""
    from downrange.sending import check_sendable
    from downrange_runtime.errors import RefusedError

    for each in files:
        check_sendable(each)
    if twice := [name for name, n in Counter(e.name for e in set(files)).items() if n > 1]:
        raise typer.BadParameter(
            f"two files are named {cell(twice[0])}: one would replace the other"
        )
    stored: list[dict[str, Any]] = []
    refused: list[RefusedError] = []

    async def work(client: "Client") -> None:
        for each in files:
            with progress(cell(each.name), 1) as advance:
                try:
                    found = await client.send_file(
                        vehicle, each, lambda have, size: advance(have / size, format_size(have))
                    )
                except RefusedError as error:
                    if error.code != "malformed":
                        raise
                    # One corrupt file need not keep the others back.
                    refused.append(error)
                    continue
            stored.append(found)
            if not as_json:
                print(f"Stored {cell(found['path'])}: sent {format_size(found['bytes'])}.")

    with_client(work)
    if as_json:
        print_json({"sent": [each["file"] for each in stored], "files": stored})
    if refused:
        raise RefusedError("\n".join(map(str, refused)), code="malformed")


@app.command()
def trace(file: Name, vehicle: AnyVehicle = None, as_json: Json = False) -> None:
    """Tell where a product is: on board, in the store, in which channels and intervals."""
    found = with_client(lambda client: client.catalog.trace(file, vehicle))
    if as_json:
        print_json(found)
        return
    print(f"{cell(found['file'])} of vehicle {found['vehicle']} is {found['stage']}.\n")
    for label, lines in _stages(found).items():
        for at, line in enumerate(lines):
            print(f"{'' if at else label:<10}{cell(line)}")


@app.command()
def ingest(file: Name, vehicle: Vehicle, as_json: Json = False) -> None:
    """Make a stored product's records telemetry, as after naming or mending the dictionary."""
    found = with_client(lambda client: client.catalog.ingest(vehicle, file))
    if as_json:
        print_json(found)
    else:
        print(*map(cell, _ingested(found)), sep="\n")


def _stages(found: dict[str, Any]) -> dict[str, list[str]]:
    own, stored, ingested = found["on_board"], found["stored"], found["ingested"]
    on_board = "no longer" if stored or ingested else "no"
    if own:
        sent = f"{own['sent_bytes']:,} of {own['size']:,} bytes sent"
        on_board = f"{own['state']}, priority {own['priority']}, {sent}, "
        on_board += f"in {own['directory']}" if own["directory"] else "by the vehicle's list"
    gone = "no longer: it was moved or deleted" if found.get("removed") else "no"
    return {
        "on board": [on_board],
        "stored": [f"{stored['path']}, {stored['size']:,} bytes" if stored else gone],
        "ingested": _ingested(ingested) if ingested else ["no"],
        "archived": [
            f"{'in' if each['archived'] else 'not yet in'} interval {each['index']}, "
            f"from {format_time(each['beg'])}"
            for each in found["intervals"]
        ]
        or ["no"],
    }


def _ingested(found: Mapping[str, Any]) -> list[str]:
    if found["problem"] or not found["samples"]:
        return [f"no: {found['problem'] or 'it has no records to ingest'}"]
    span = f"from {format_time(found['beg'])} to {format_time(found['end'])}"
    return [f"{found['samples']:,} samples {span}, in", *found["channels"]]


def _brief(text: str) -> str:
    return text if len(text) <= _SHOWN_CHARS else f"{text[:_SHOWN_CHARS]}… (--json has it all)"


@contextmanager
def _naming(file: Path) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        raise FormatError(f"{file}: {error}") from None
