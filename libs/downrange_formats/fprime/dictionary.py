"""The JSON dictionary of F Prime v3 or v4, and decoding records with it."""

import json
import struct
import zlib
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

from downrange_formats.errors import FormatError, quote
from downrange_formats.fprime import values
from downrange_formats.fprime.products import STANDARD, V3_5, V4, ProductLayout
from downrange_formats.fprime.types import UNSIGNED, Types, well_formed
from downrange_formats.text import decode_text

MAX_DICTIONARY_BYTES = 64 * 2**20
MAX_USER_DATA_BYTES = 2**15
MAX_UNPACKED_BYTES = 16 * 2**20

_SECTIONS = {"records", "telemetryChannels", "events", "commands"}
# What F Prime's `DpCompressProc` leaves of a product: its records in chunks, each with a header.
_CHUNK, _CHUNK_HEADER = ".CompressionRecord", "Svc.CompressionMetadata"
_USER_DATA_SIZE = "Fw.DpCfg.CONTAINER_USER_DATA_SIZE"
_FIELDS_OF_TYPE = {
    "FwPacketDescriptorType": ("descriptor",),
    "FwDpIdType": ("id",),
    "FwDpPriorityType": ("priority",),
    "FwSizeStoreType": ("size", "string_length"),
    "FwTimeBaseStoreType": ("time_base",),
    "FwTimeContextStoreType": ("time_context",),
    "Fw.DpCfg.ProcType": ("proc_types",),
    "Fw.DpState": ("state",),
}


class ProductRecord(NamedTuple):
    id: int
    name: str
    value: Any


class Dictionary:
    def __init__(self, document: Any) -> None:
        if not isinstance(document, dict) or _SECTIONS.isdisjoint(document):
            raise FormatError(
                "not an F Prime JSON dictionary: it has no `records`, channels, events or commands"
            )
        self.document = document
        with well_formed("the dictionary"):
            self.types = Types(document.get("typeDefinitions", ()))
            self._records = _by(document.get("records", ()), "id")
            containers = _by(document.get("containers", ()), "id")
            self.containers = {key: str(each["name"]) for key, each in containers.items()}
            constants = _by(document.get("constants", ()), "qualifiedName")
            self.constants = {name: each.get("value") for name, each in constants.items()}
            self.layouts = self._layouts()
        self._readers: dict[ProductLayout, dict[int, tuple[str, values.Read]]] = {}

    @classmethod
    def parse(cls, content: bytes) -> "Dictionary":
        if len(content) > MAX_DICTIONARY_BYTES:
            raise FormatError("a dictionary may have 64 MiB at most")
        text = decode_text(content)
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            cause = f"the dictionary is not JSON: {error.msg}"
            raise FormatError(cause, line=error.lineno, column=error.colno) from None
        except (RecursionError, ValueError):
            raise FormatError("the dictionary is nested too deeply or has a huge number") from None
        return cls(document)

    def decode(self, data: bytes, layout: ProductLayout) -> list[ProductRecord]:
        """A product's records. Those of a compressed one are unpacked."""
        records = self._read(data, layout)
        if not any(name.endswith(_CHUNK) for name, _ in self._readers[layout].values()):
            return records
        plain, room = list[ProductRecord](), MAX_UNPACKED_BYTES
        for is_packed, run in groupby(records, lambda each: each.name.endswith(_CHUNK)):
            # A record may begin in one chunk and end in the next.
            unpacked = bytearray()
            for chunk in run if is_packed else ():
                unpacked += self._unpack(chunk, layout, room - len(unpacked))
            room -= len(unpacked)
            plain += self._read(bytes(unpacked), layout) if is_packed else run
        if any(each.name.endswith(_CHUNK) for each in plain):
            raise FormatError("the product is compressed twice")
        return plain

    def _unpack(self, chunk: ProductRecord, layout: ProductLayout, room: int) -> bytes:
        readers = values.Readers(layout.string_length, is_strict=True)
        try:
            with well_formed(f"the dictionary's record {chunk.id}"):
                content = bytes(list(chunk.value))
                header, at = readers.of(self.types.named(_CHUNK_HEADER)).one(content, 0)
                algorithm, content = header["algorithm"], content[at:]
            if algorithm == "ZLIB_DEFLATE":
                content = (inflater := zlib.decompressobj()).decompress(content, room + 1)
                if len(content) <= room and not inflater.eof:
                    raise zlib.error("it is cut short")
            elif algorithm != "UNCOMPRESSED":
                raise FormatError(f"the product is compressed with {quote(algorithm)}, not zlib")
        except (zlib.error, struct.error) as error:
            raise FormatError(f"a compressed record cannot be unpacked: {error}") from None
        if len(content) > room:
            raise FormatError("the product's records unpack to over 16 MiB, which is the limit")
        return content

    def _read(self, data: bytes, layout: ProductLayout) -> list[ProductRecord]:
        readers = self._readers.setdefault(layout, {})
        unpack_id, id_width = struct.Struct(f">{UNSIGNED[layout.id]}").unpack_from, layout.id
        records: list[ProductRecord] = []
        # A named tuple's own constructor would take a third of the time.
        new, at, end = tuple.__new__, 0, len(data)
        try:
            while at < end:
                [key] = unpack_id(data, at)
                name, read = readers.get(key) or self._compile(key, layout)
                value, at = read(data, at + id_width)
                records.append(new(ProductRecord, (key, name, value)))
        except (struct.error, FormatError) as error:
            cause = error if isinstance(error, FormatError) else "the data ends inside it"
            raise FormatError(f"record {len(records) + 1}, at data byte {at}: {cause}") from None
        return records

    def _layouts(self) -> tuple[ProductLayout, ...]:
        widths: dict[str, Any] = {}
        for name, fields in _FIELDS_OF_TYPE.items():
            if name in self.types:
                widths |= dict.fromkeys(fields, self.types.width(name))
        if _USER_DATA_SIZE in self.constants:
            size = widths["user_data"] = self.constants[_USER_DATA_SIZE]
            if type(size) is not int or not 0 <= size <= MAX_USER_DATA_BYTES:
                raise FormatError(f"{_USER_DATA_SIZE} must be 0 to {MAX_USER_DATA_BYTES:,}")
        declared = [replace(each, **widths) for each in (V4, V3_5)]
        unusual = [
            replace(each, name="dictionary")
            for each in declared
            if all(replace(each, name=known.name) != known for known in STANDARD)
        ]
        return (*dict.fromkeys(unusual), *STANDARD)

    def _compile(self, key: int, layout: ProductLayout) -> tuple[str, values.Read]:
        if key not in self._records:
            raise FormatError(f"the dictionary has no record with the id {key}")
        record = self._records[key]
        with well_formed(f"the dictionary's record {key}"):
            name, type_ = str(record["name"]), self.types.resolve(record["type"])
        reader = values.Readers(layout.string_length, is_strict=True).of(type_)
        read_count = values.number(UNSIGNED[layout.size]).one

        def read_array(data: bytes, at: int) -> tuple[Any, int]:
            count, at = read_count(data, at)
            return reader.many(data, at, count)

        self._readers[layout][key] = name, read_array if record.get("array") else reader.one
        return self._readers[layout][key]


def _by(entries: Any, key: str) -> dict[Any, Any]:
    return {each[key]: each for each in entries}
