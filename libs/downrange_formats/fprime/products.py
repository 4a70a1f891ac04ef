"""The product file: a header, its CRC, the records, and their CRC."""

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from zlib import crc32

from downrange_formats.errors import FormatError
from downrange_formats.fprime.types import UNSIGNED

DESCRIPTOR = 5
CRC_BYTES = 4
_CRC = struct.Struct(">I")


@dataclass(frozen=True)
class ProductLayout:
    """The widths of a product's fields in bytes, which vary by F Prime release and mission."""

    name: str
    descriptor: int = 2
    id: int = 4
    priority: int = 4
    time_base: int = 2
    time_context: int = 1
    proc_types: int = 1
    user_data: int = 32
    state: int = 1
    size: int = 2
    """The width of the data size, and of an array record's count."""
    string_length: int = 2
    transmitted: int = 2
    """The DpState of a product that has been sent."""

    @cached_property
    def fields(self) -> struct.Struct:
        before = self.descriptor, self.id, self.priority, self.time_base, self.time_context
        codes = "".join(UNSIGNED[width] for width in (*before, 4, 4, self.proc_types))
        return struct.Struct(
            f">{codes}{self.user_data}s{UNSIGNED[self.state]}{UNSIGNED[self.size]}I"
        )

    @cached_property
    def magic(self) -> bytes:
        return DESCRIPTOR.to_bytes(self.descriptor)


V4 = ProductLayout("v4")
V3_5 = ProductLayout("v3.5", descriptor=4)
V3_4 = ProductLayout("v3.4", descriptor=4, size=4, transmitted=1)
STANDARD = (V4, V3_5, V3_4)


class Header(NamedTuple):
    layout: ProductLayout
    descriptor: int
    id: int
    priority: int
    time_base: int
    time_context: int
    seconds: int
    useconds: int
    proc_types: int
    user_data: bytes
    state: int
    data_size: int
    crc: int

    @property
    def time(self) -> int:
        return self.seconds * 1_000_000 + self.useconds

    @property
    def file_size(self) -> int:
        return self.layout.fields.size + self.data_size + CRC_BYTES


def read_header(head: bytes, file_size: int, layouts: Sequence[ProductLayout] = STANDARD) -> Header:
    """The header does not name its layout, so find the one whose CRC and file size match."""
    misfit = None
    for layout in layouts:
        fields = layout.fields
        if head.startswith(layout.magic) and len(head) >= fields.size:
            values = fields.unpack_from(head)
            if crc32(head[: fields.size - CRC_BYTES]) == values[-1]:
                header = Header(layout, *values)
                if fields.size + values[-2] + CRC_BYTES == file_size:
                    return header
                misfit = misfit or header
    raise FormatError(_diagnose(head, file_size, layouts, misfit))


def has_header(head: bytes, layouts: Sequence[ProductLayout]) -> bool:
    """Whether a file begins with a product's header, whatever follows it."""
    return any(
        head.startswith(each.magic)
        and head[(end := each.fields.size) - CRC_BYTES : end]
        == _CRC.pack(crc32(head[: end - CRC_BYTES]))
        for each in layouts
    )


def _diagnose(
    head: bytes, size: int, layouts: Sequence[ProductLayout], misfit: Header | None
) -> str:
    if misfit and size < misfit.file_size:
        return f"the file is cut short: it has {size:,} of {misfit.file_size:,} bytes"
    if misfit:
        return f"the file is too long: it has {size:,} bytes, not {misfit.file_size:,}"
    if not size:
        return "the file is empty"
    near = [each for each in layouts if each.magic.startswith(head[: each.descriptor])]
    if not near:
        return "not an F Prime data product: it does not start with the packet descriptor 5"
    if size < max(each.fields.size for each in near):
        return f"the file is cut short: its {size:,} bytes end inside the header"
    return "the header CRC is wrong: the header is corrupt, or has widths that need a dictionary"


def check_product(
    head: bytes, rest: Iterable[bytes], file_size: int, layouts: Sequence[ProductLayout] = STANDARD
) -> tuple[Header, int]:
    """The header and the data CRC of a file, read as a first block and those that follow."""
    header = read_header(head, file_size, layouts)
    crc, held = 0, head[header.layout.fields.size :]
    for block in rest:
        crc = crc32(memoryview(held)[:-CRC_BYTES], crc)
        held = held[-CRC_BYTES:] + block
    crc = crc32(held[:-CRC_BYTES], crc)
    if _CRC.pack(crc) != held[-CRC_BYTES:]:
        raise FormatError("the data CRC is wrong: the records are corrupt")
    return header, crc


def read_product(
    content: bytes, layouts: Sequence[ProductLayout] = STANDARD
) -> tuple[Header, bytes]:
    """The header and the records' bytes, once both CRCs hold."""
    header, _ = check_product(content, (), len(content), layouts)
    return header, content[header.layout.fields.size : -CRC_BYTES]


def write_product(
    data: bytes, *, id: int, priority: int, time: int, layout: ProductLayout = V4, state: int = 0
) -> bytes:
    seconds, useconds = divmod(time, 1_000_000)
    workstation_time = 2
    values = id, priority, workstation_time, 0, seconds, useconds, 0, b"", state, len(data)
    try:
        header = layout.fields.pack(DESCRIPTOR, *values, 0)[:-CRC_BYTES]
    except struct.error as error:
        raise FormatError(f"a field does not fit the {layout.name} header: {error}") from None
    return b"".join((header, _CRC.pack(crc32(header)), data, _CRC.pack(crc32(data))))


def standard_name(container: int, time: int) -> str:
    seconds, useconds = divmod(time, 1_000_000)
    return f"Dp_{container:08d}_{seconds:08d}_{useconds:08d}.fdp"
