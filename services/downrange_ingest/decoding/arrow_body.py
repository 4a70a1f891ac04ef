"""`application/vnd.apache.arrow.stream`: one IPC stream, or several end to end."""

import struct

import pyarrow as pa

from downrange_formats.errors import FormatError
from downrange_formats.expansion import TOO_LARGE, expanded_size, sizes
from downrange_formats.limits import MAX_UNPACKED_BYTES

_MAX_ELEMENTS = 32 * 2**20
# Arrow goes through a dictionary once for each batch that uses it.
_MAX_DICTIONARY_WORK = 16 * MAX_UNPACKED_BYTES
_DICTIONARY_BATCH, _RECORD_BATCH = 2, 3


def read_frames(body: bytes) -> list[pa.Table]:
    frames: list[pa.Table] = []
    try:
        _check_unpacked_size(body)
        source, expanded = pa.BufferReader(body), 0.0
        while source.tell() < len(body) or not frames:
            frames.append(frame := pa.ipc.open_stream(source).read_all())
            frame.validate()
            for number, kind in enumerate(frame.schema.types):
                if not pa.types.is_primitive(kind):
                    expanded += _expanded(frame.column(number))
            if expanded > MAX_UNPACKED_BYTES:
                raise FormatError(TOO_LARGE)
            frame.validate(full=True)
    except FormatError:
        raise
    except (pa.ArrowException, OSError, ValueError, struct.error) as error:
        hint = "; it is an Arrow file" if body.startswith(b"ARROW1") else ""
        raise FormatError(f"not an Arrow IPC stream{hint}: {str(error)[:300]}") from None
    return frames


def _expanded(column: pa.ChunkedArray) -> float:
    if pa.types.is_dictionary(column.type):
        # Batches mostly share one dictionary.
        entries = (chunk.dictionary for chunk in column.chunks)
        distinct = {tuple(b and b.address for b in each.buffers()): each for each in entries}
        # Every entry is converted, whether a sample uses it or not.
        return sum(float(sizes(each).sum()) for each in distinct.values())
    return sum(map(expanded_size, column.chunks))


def _check_unpacked_size(body: bytes) -> None:
    """Refuse a small message that would unpack to a huge one, before Arrow allocates for it."""
    source, size, elements, work = pa.BufferReader(body), 0, 0, 0
    while source.tell() < len(body):
        dictionaries: dict[int, int] = {}
        for message in pa.ipc.MessageReader.open_stream(source):
            # pyarrow does not show these lengths, so they are read from the flatbuffer.
            data = message.metadata.to_pybytes()
            root = _Table(data, _read("<I", data, 0))
            kind = root.byte(1)
            if kind not in (_DICTIONARY_BATCH, _RECORD_BATCH):
                continue
            batch = root.table(2).table(1) if kind == _DICTIONARY_BATCH else root.table(2)
            elements += sum(abs(length) for length, _ in batch.pairs(1))
            before = size
            for offset, length in batch.pairs(2):
                compressed = batch.field(3) and length >= 8
                size += max(length, _read("<q", message.body, offset) if compressed else 0)
            if kind == _DICTIONARY_BATCH:
                key, is_delta = root.table(2).number(0), root.table(2).byte(2)
                dictionaries[key] = size - before + (dictionaries.get(key, 0) if is_delta else 0)
                work += dictionaries[key]
            else:
                work += sum(dictionaries.values())
    if work > _MAX_DICTIONARY_WORK:
        raise FormatError(
            f"the batches' dictionaries add up to {work:,} bytes; the limit is "
            f"{_MAX_DICTIONARY_WORK:,}. Send fewer, longer batches"
        )
    if size > MAX_UNPACKED_BYTES or elements > _MAX_ELEMENTS:
        raise FormatError(
            f"the message unpacks to {size:,} bytes in {elements:,} cells; "
            f"the limits are {MAX_UNPACKED_BYTES:,} and {_MAX_ELEMENTS:,}"
        )


def _read(code: str, data: bytes, offset: int) -> int:
    return int(struct.unpack_from(code, data, offset)[0])


class _Table:
    """As much of a flatbuffer table as the header of a record batch needs."""

    def __init__(self, data: bytes, start: int) -> None:
        self._data, self._start = data, start

    def field(self, number: int) -> int:
        """Where a field is, or 0 if it is absent."""
        vtable, entry = self._start - _read("<i", self._data, self._start), 4 + 2 * number
        present = entry < _read("<H", self._data, vtable)
        offset = _read("<H", self._data, vtable + entry) if present else 0
        return offset and self._start + offset

    def byte(self, number: int) -> int:
        return self.field(number) and self._data[self.field(number)]

    def number(self, number: int) -> int:
        return self.field(number) and _read("<q", self._data, self.field(number))

    def table(self, number: int) -> "_Table":
        return _Table(self._data, self._follow(number))

    def pairs(self, number: int) -> list[tuple[int, int]]:
        if not self.field(number):
            return []
        start = self._follow(number) + 4
        stop = start + 16 * _read("<I", self._data, start - 4)
        return list(struct.iter_unpack("<qq", self._data[start:stop]))

    def _follow(self, number: int) -> int:
        return self.field(number) + _read("<I", self._data, self.field(number))
