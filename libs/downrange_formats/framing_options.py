"""How packets are framed: the options of `link run` and `telemetry import --framing`."""

from dataclasses import dataclass, fields
from typing import Literal

from downrange_formats.errors import FormatError

FramingKind = Literal["packets", "fprime", "tm", "aos"]

SYNC_MARKER = bytes.fromhex("1acffc1d")
# The standards stop at 2,048 bytes, because the first header pointer has eleven bits.
MAX_FRAME_BYTES = 2_048
MAX_PARITY_BYTES = 16_384
CONTROL_FIELD_BYTES, CRC_BYTES = 4, 2

_OPTIONS = {"crc": "--no-crc", "virtual_channels": "--virtual-channel"}
_ONLY_FOR = {"insert_bytes": ("aos",), "control_field": ("aos",)}


@dataclass(frozen=True, kw_only=True)
class Framing:
    kind: FramingKind
    frame_bytes: int | None = None
    """The frame alone, without marker and parity."""
    sync_marker: bool = False
    derandomize: bool = False
    parity_bytes: int = 0
    crc: bool = True
    insert_bytes: int = 0
    """Between an AOS frame's header and its data: the header's check and the insert zone."""
    control_field: bool | None = None
    """Whether AOS frames end in one. With None, the packets that span frames tell."""
    virtual_channels: tuple[int, ...] = ()
    """Those that carry packets. None is all."""
    spacecraft: int | None = None
    """The id to expect. Frames of another are read too, but take longer to recognize."""
    prefix_bytes: int = 0
    """Before each bare packet. They stay with it."""

    def __post_init__(self) -> None:
        for each in fields(self)[1:-2]:
            kinds = _ONLY_FOR.get(each.name, ("tm", "aos"))
            if getattr(self, each.name) != each.default and self.kind not in kinds:
                option = _OPTIONS.get(each.name, f"--{each.name.replace('_', '-')}")
                raise FormatError(f"{option} is for --framing {' or '.join(kinds)}")
        if self.prefix_bytes and self.kind != "packets":
            raise FormatError("--skip-bytes is for bare packets, and not for frames")
        if not 0 <= self.parity_bytes <= MAX_PARITY_BYTES:
            raise FormatError(f"--parity-bytes must be from 0 to {MAX_PARITY_BYTES:,}")
        if self.insert_bytes < 0:
            raise FormatError("--insert-bytes cannot be negative")
        most = 63 if self.kind == "aos" else 7
        if any(not 0 <= each <= most for each in self.virtual_channels):
            raise FormatError(f"--virtual-channel must be from 0 to {most} for {self.kind} frames")
        least = 16 + self.insert_bytes
        if self.frame_bytes is not None and not least <= self.frame_bytes <= MAX_FRAME_BYTES:
            raise FormatError(
                f"--frame-bytes is {self.frame_bytes:,}; it must be from {least} to "
                f"{MAX_FRAME_BYTES:,}. It counts the frame alone, without marker and parity"
            )

    @property
    def lacks_size(self) -> bool:
        return self.kind in ("tm", "aos") and self.frame_bytes is None
