"""`telemetry import` and `telemetry register`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from downrange_cli.commands import framing as frames
from downrange_cli.options import Json, Vehicle, new_app, time_option, with_client
from downrange_cli.output import cell, print_json, say
from downrange_formats.errors import FormatError

app = new_app()


def _text(summary: str, metavar: str = "TEXT") -> object:
    return typer.Option(help=summary, metavar=metavar)


TimeFields = Annotated[
    str | None, _text("Packets: the fields that add up to the time, as DOY:d,MSEC:ms.", "FIELDS")
]
Epoch = Annotated[str | None, _text("What times count from: a date, or UNIX, GPS, TAI.", "TIME")]
TimeScale = Annotated[
    Literal["utc", "tai", "gps"] | None,
    typer.Option(case_sensitive=False, help="Packets: the scale of the on-board clock."),
]
Root = Annotated[str | None, _text("Packets: the root container, or F Prime's packet set.", "NAME")]
SkipBytes = Annotated[
    int, typer.Option(min=0, max=65_536, metavar="N", help="Packets: bytes before each one.")
]
ReceptionTime = Annotated[
    bool,
    typer.Option("--reception-time", help="Packets: one without a clock takes this time instead."),
]


def _packet_options(*values: Any) -> dict[str, Any]:
    names = "time", "epoch", "time_scale", "root", "prefix_bytes", "reception_time"
    return dict(zip(names, values, strict=True))


@app.command("import")
def import_file(
    file: Annotated[
        Path, typer.Argument(help="Packets, frames, CSV, TSV, JSON Lines or Parquet; - for stdin.")
    ],
    vehicle: Vehicle,
    stream: Annotated[str, _text("`realtime` also reaches subscribers.", "NAME")] = "dump",
    replace: Annotated[
        bool, typer.Option("--replace", help="Stored samples of its channels and span give way.")
    ] = False,
    begin: Annotated[int | None, time_option("With --replace: from this time instead.")] = None,
    end: Annotated[int | None, time_option("With --replace: up to this time instead.")] = None,
    form: Annotated[
        Literal["ccsds", "csv", "tsv", "jsonl", "parquet"] | None,
        typer.Option("--format", help="The file's format. Default: by its content."),
    ] = None,
    xtce: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Packets: their XTCE or dictionary. Default: the vehicle's last."
        ),
    ] = None,
    time: TimeFields = None,
    epoch: Epoch = None,
    time_scale: TimeScale = None,
    root: Root = None,
    skip_bytes: SkipBytes = 0,
    reception_time: ReceptionTime = False,
    framing: Annotated[
        Literal["packets", "fprime", "tm", "aos"] | None,
        typer.Option(help="Read a link's recording, with its events and files."),
    ] = None,
    frame_bytes: frames.FrameBytes = None,
    sync_marker: frames.SyncMarker = False,
    derandomize: frames.Derandomize = False,
    parity_bytes: frames.ParityBytes = 0,
    no_crc: frames.NoCrc = False,
    insert_bytes: frames.InsertBytes = 0,
    control_field: frames.ControlField = None,
    virtual_channel: frames.VirtualChannels = None,
    time_column: Annotated[
        str | None, _text("Tables: a name, a number or DATE+TIME.", "NAME")
    ] = None,
    time_unit: Annotated[str | None, _text("Tables: s, ms, us or ns.", "UNIT")] = None,
    timezone: Annotated[str | None, _text("Tables: for times with no zone.", "ZONE")] = None,
    date_order: Annotated[str | None, _text("Tables: dmy or mdy.", "ORDER")] = None,
    layout: Annotated[str | None, _text("Tables: wide or long.", "LAYOUT")] = None,
    encoding: Annotated[str | None, _text("Tables: as utf-8 or cp1251.", "NAME")] = None,
    delimiter: Annotated[str | None, _text("Tables: a character, tab or space.", "CHAR")] = None,
    decimal: Annotated[str | None, _text("Tables: the decimal mark.", "CHAR")] = None,
    header_line: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Tables: the header's line.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Store a file's samples, and return once all are committed. It is safe to run again."""
    from downrange_cli.importer import Import
    from downrange_formats.framing import Framing
    from downrange_formats.tables import TableOptions

    if (begin is not None or end is not None) and not replace:
        raise typer.BadParameter("--begin and --end give the range for --replace")
    if framing and form not in (None, "ccsds"):
        raise typer.BadParameter("--framing is for a recording, and not for a table")
    try:
        framed = Framing(
            kind=framing or "packets",
            frame_bytes=frame_bytes,
            sync_marker=sync_marker,
            derandomize=derandomize,
            parity_bytes=parity_bytes,
            crc=not no_crc,
            insert_bytes=insert_bytes,
            control_field=control_field,
            virtual_channels=tuple(virtual_channel or ()),
            prefix_bytes=skip_bytes,
        )
    except FormatError as error:
        raise typer.BadParameter(str(error)) from None
    tables = TableOptions(
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        time_column=time_column,
        time_unit=time_unit,
        epoch=epoch,
        date_order=date_order,
        timezone=timezone,
        header_line=header_line,
        layout=layout,
    )
    packets = _packet_options(time, epoch, time_scale, root, skip_bytes, reception_time)
    job = Import(file, vehicle, stream, form, tables, xtce, packets, framed if framing else None)
    receipt = with_client(lambda client: job.run(client, (begin, end) if replace else None))
    for warning in receipt.warnings:
        say(f"Warning: {warning}")
    if as_json:
        print_json(receipt.model_dump(exclude_defaults=True) | receipt.model_dump(include=_ALWAYS))
    else:
        removed = f" {receipt.removed:,} gave way." if replace else ""
        stored = f"{receipt.stored:,} sample{'s' * (receipt.stored != 1)}"
        print(f"Stored {stored}; {receipt.duplicates:,} were duplicates.{removed}")
        for each in receipt.files:
            if each["state"] == "stored":
                print(f"Stored {cell(each['path'])}")


_ALWAYS = {"stored", "duplicates"}


@app.command()
def register(
    xtce: Annotated[
        Path, typer.Argument(metavar="FILE", help="An XTCE file, or an F Prime JSON dictionary.")
    ],
    vehicle: Vehicle,
    time: TimeFields = None,
    epoch: Epoch = None,
    time_scale: TimeScale = None,
    root: Root = None,
    skip_bytes: SkipBytes = 0,
    reception_time: ReceptionTime = False,
    as_json: Json = False,
) -> None:
    """Register the XTCE or the dictionary that a vehicle's packets are decoded with."""
    from downrange_cli.importer import read_xtce

    options = _packet_options(time, epoch, time_scale, root, skip_bytes, reception_time)
    definition = read_xtce(xtce)
    answer = with_client(lambda client: client.register_xtce(vehicle, definition, **options))
    for warning in answer.get("warnings", ()):
        say(f"Warning: {warning}")
    if as_json:
        print_json(answer)
    elif "commands" in answer:
        print(
            f"Registered {len(answer['channels']):,} channels, {answer['events']:,} events, "
            f"{answer['commands']:,} commands and {len(answer['containers']):,} kinds of product."
        )
    else:
        counts = len(answer["containers"]), len(answer["channels"])
        print("Registered {:,} kinds of packet with {:,} channels.".format(*counts))
