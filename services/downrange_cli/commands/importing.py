"""`telemetry import` and `telemetry register`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from downrange_cli import previewing
from downrange_cli.commands import framing as frames
from downrange_cli.options import (
    Json,
    MaybeVehicle,
    Vehicle,
    moment_option,
    new_app,
    time_option,
    with_client,
)
from downrange_cli.output import cell, print_json, say
from downrange_formats.errors import FormatError

app = new_app()


def _text(summary: str, metavar: str = "TEXT") -> object:
    return typer.Option(help=summary, metavar=metavar)


TimeFields = Annotated[
    list[str] | None,
    _text("Packets: the fields that add up to the time, as DOY:d,MSEC:ms or *.MET:s.", "FIELDS"),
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
RawCounts = Annotated[
    bool,
    typer.Option("--raw-counts", help="Packets: also store NAME.raw beside a calibrated NAME."),
]
Checksum = Annotated[
    Literal["crc16", "crc32"] | None,
    typer.Option(case_sensitive=False, help="Packets: skip one whose last bytes are not this."),
]
IgnoreFlags = Annotated[
    bool, typer.Option("--ignore-sequence-flags", help="Packets: take none for a segment.")
]


def _flag(name: str, summary: str) -> object:
    return typer.Option(name, help=summary)


def _packet_options(time: list[str] | None, *values: Any) -> dict[str, Any]:
    names = ["epoch", "time_scale", "root", "prefix_bytes", "reception_time"]
    names += ["raw_counts", "checksum", "ignore_sequence_flags"]
    return {"time": ",".join(time) if time else None} | dict(zip(names, values, strict=True))


@app.command("import")
def import_file(
    file: Annotated[
        Path, typer.Argument(help="Packets, frames, or a table such as CSV; - for stdin.")
    ],
    vehicle: MaybeVehicle = None,
    dry_run: Annotated[
        bool, _flag("--dry-run", "Say what the file holds, and store nothing.")
    ] = False,
    stream: Annotated[str, _text("`realtime` also reaches subscribers.", "NAME")] = "dump",
    replace: Annotated[
        bool, typer.Option("--replace", help="Stored samples of its channels and span give way.")
    ] = False,
    begin: Annotated[int | None, moment_option("With --replace: from this time instead.")] = None,
    end: Annotated[int | None, moment_option("With --replace: up to this time instead.")] = None,
    run: Annotated[
        str | None, _text("Make this run of it. One that exists is what --replace takes.", "NAME")
    ] = None,
    zero: Annotated[
        int | None, time_option("With --run: its T-0, which elapsed times count from.")
    ] = None,
    all_apids: Annotated[
        bool, _flag("--all-apids", "With --replace: other APIDs' samples give way too.")
    ] = False,
    form: Annotated[
        Literal["ccsds", "csv", "tsv", "jsonl", "parquet"] | None,
        typer.Option("--format", help="The file's format. Default: by its content."),
    ] = None,
    xtce: Annotated[
        list[Path] | None,
        _text("Packets: their XTCE, its folder, or a dictionary. Default: the vehicle's.", "FILE"),
    ] = None,
    no_register: Annotated[
        bool, _flag("--no-register", "With --xtce: leave the vehicle's registration alone.")
    ] = False,
    time: TimeFields = None,
    epoch: Epoch = None,
    time_scale: TimeScale = None,
    root: Root = None,
    skip_bytes: SkipBytes = 0,
    reception_time: ReceptionTime = False,
    raw_counts: RawCounts = False,
    checksum: Checksum = None,
    ignore_sequence_flags: IgnoreFlags = False,
    framing: Annotated[
        Literal["packets", "fprime", "tm", "aos"] | None,
        typer.Option(help="Read a link's recording, with its events and files."),
    ] = None,
    of_pass: Annotated[
        str | None,
        typer.Option(
            "--pass",
            metavar="PASS",
            help="Count a recording toward this pass: its id, name or time.",
        ),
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
    time_unit: Annotated[str | None, _text("Tables: s, ms, us, ns, min, h or d.", "UNIT")] = None,
    time_format: Annotated[
        str | None, _text("Tables: as strptime takes it, such as %Y%m%d%H%M%S.", "FORMAT")
    ] = None,
    one_day: Annotated[
        bool, _flag("--one-day", "Tables: times of day never pass midnight.")
    ] = False,
    timezone: Annotated[str | None, _text("Tables: for times with no zone.", "ZONE")] = None,
    date_order: Annotated[str | None, _text("Tables: dmy or mdy.", "ORDER")] = None,
    layout: Annotated[str | None, _text("Tables: wide or long.", "LAYOUT")] = None,
    names: Annotated[
        str | None, _text("Tables: the columns' names, if it has no header.", "A,B,…")
    ] = None,
    series: Annotated[
        list[str] | None, _text("Tables: its value goes into the channels' names.", "COLUMN")
    ] = None,
    text: Annotated[list[str] | None, _text("Tables: keep it as text.", "COLUMN")] = None,
    loose_numbers: Annotated[
        bool, _flag("--loose-numbers", "Tables: read 71F, (3) and 3- as numbers.")
    ] = False,
    encoding: Annotated[str | None, _text("Tables: as utf-8 or cp1251.", "NAME")] = None,
    delimiter: Annotated[str | None, _text("Tables: a character, tab or space.", "CHAR")] = None,
    decimal: Annotated[str | None, _text("Tables: the decimal mark.", "CHAR")] = None,
    header_line: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Tables: the header's line.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Store a file's samples, and return once all are committed. It is safe to run again."""
    from downrange_cli.importer import Import, Replacing
    from downrange_formats.framing import Framing
    from downrange_formats.tables import TableOptions

    if (begin is not None or end is not None) and not replace:
        raise typer.BadParameter("--begin and --end give the range for --replace")
    if all_apids and not replace:
        raise typer.BadParameter("--all-apids goes with --replace")
    if zero is not None and run is None:
        raise typer.BadParameter("--zero goes with --run")
    if vehicle is None and (run is not None or not dry_run):
        raise typer.BadParameter("give the vehicle's number", param_hint="--vehicle")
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
        time_format=time_format,
        one_day=one_day,
        names=names.split(",") if names else (),
        series=series or (),
        text=text or (),
        loose_numbers=loose_numbers,
    )
    checks = raw_counts, checksum, ignore_sequence_flags
    packets = _packet_options(time, epoch, time_scale, root, skip_bytes, reception_time, *checks)
    replacing = Replacing(begin, end, all_apids) if replace else None
    how = framed if framing else None, of_pass, replacing
    job = Import(
        file, vehicle, stream, form, tables, xtce or (), packets, *how, not no_register, run, zero
    )
    if dry_run:
        preview = with_client(job.preview)
        _warn(preview["warnings"])
        (print_json if as_json else previewing.print_preview)(preview)
        return
    receipt, preview = with_client(job.run)
    if not as_json and preview["channels"]:
        for line in (
            *previewing.understood(preview),
            previewing.channels_in_brief(preview["channels"]),
        ):
            say(line)
    _warn(receipt.warnings)
    if as_json:
        said = receipt.model_dump(exclude_defaults=True) | receipt.model_dump(include=_ALWAYS)
        print_json(preview | said)
    else:
        removed = f" {receipt.removed:,} gave way." if replace else ""
        stored = f"{receipt.stored:,} sample{'s' * (receipt.stored != 1)}"
        print(f"Stored {stored}; {receipt.duplicates:,} were duplicates.{removed}")
        for each in receipt.files:
            if each["state"] == "stored":
                print(f"Stored {cell(each['path'])}")


_ALWAYS = {"stored", "duplicates", "warnings"}


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}")


@app.command()
def register(
    xtce: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="XTCE files or folders, or an F Prime dictionary."),
    ],
    vehicle: Vehicle,
    time: TimeFields = None,
    epoch: Epoch = None,
    time_scale: TimeScale = None,
    root: Root = None,
    skip_bytes: SkipBytes = 0,
    reception_time: ReceptionTime = False,
    raw_counts: RawCounts = False,
    checksum: Checksum = None,
    ignore_sequence_flags: IgnoreFlags = False,
    as_json: Json = False,
) -> None:
    """Register the XTCE or the dictionary that a vehicle's packets are decoded with."""
    from downrange_cli.definition_files import read_definition

    checks = raw_counts, checksum, ignore_sequence_flags
    options = _packet_options(time, epoch, time_scale, root, skip_bytes, reception_time, *checks)
    definition = read_definition(xtce)
    answer = with_client(lambda client: client.register_xtce(vehicle, definition, **options))
    _warn(answer.get("warnings", []))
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
        print(*previewing.clocks_in_brief(answer.get("clocks", {})), sep="\n")
