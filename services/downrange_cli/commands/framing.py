"""The options that `link run` and `telemetry import` share."""

from typing import Annotated

import typer

FrameBytes = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="A frame's size, without marker and parity. Default: F Prime's."
    ),
]
SyncMarker = Annotated[bool, typer.Option("--sync-marker", help="1ACFFC1D precedes each frame.")]
Derandomize = Annotated[bool, typer.Option("--derandomize", help="The frames are randomized.")]
ParityBytes = Annotated[
    int, typer.Option(metavar="N", help="Parity that follows each frame. It is cut off unread.")
]
NoCrc = Annotated[bool, typer.Option("--no-crc", help="The frames do not end in a CRC.")]
InsertBytes = Annotated[
    int, typer.Option(metavar="N", help="AOS: the header's check and the insert zone together.")
]
ControlField = Annotated[
    bool | None,
    typer.Option(help="AOS: whether frames have an operational control field. Default: find out."),
]
VirtualChannels = Annotated[
    list[int] | None,
    typer.Option(metavar="N", help="Take packets only from this one. Repeatable."),
]
