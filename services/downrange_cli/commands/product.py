"""`product inspect` and `product dictionary`. They need no stack."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from downrange_cli.options import Json, new_app
from downrange_cli.output import cell, print_json, print_table, say
from downrange_formats.errors import FormatError
from downrange_formats.times import format_time

app = new_app("Read F Prime data products.")

_HEAD_BYTES = 2**16
_SHOWN_CHARS = 120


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


def _brief(text: str) -> str:
    return text if len(text) <= _SHOWN_CHARS else f"{text[:_SHOWN_CHARS]}… (--json has it all)"


@contextmanager
def _naming(file: Path) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        raise FormatError(f"{file}: {error}") from None
