"""The catalog's listing as a product, and the dictionary that reads it."""

import struct
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from downrange_formats.errors import FormatError
from downrange_formats.fprime.packets import MAX_PATH_BYTES, shorten
from downrange_formats.fprime.products import V4

CONTAINER = RECORD = 0xFFFF_0000
STATES = "pending", "partial", "sent"

_MAX_DATA_BYTES = 2 ** (8 * V4.size) - 1
_ENTRY = struct.Struct(">IQQQIBH")


class Entry(NamedTuple):
    id: int
    priority: int
    time: int
    size: int
    state: str
    file: str


def listing_parts(entries: Iterable[Entry]) -> Iterator[bytes]:
    """The entries, split into the data of one or more v4 products."""
    part = bytearray()
    for each in entries:
        name = shorten(each.file, MAX_PATH_BYTES).encode()
        record = _ENTRY.pack(RECORD, *each[:4], STATES.index(each.state), len(name)) + name
        if len(part) + len(record) > _MAX_DATA_BYTES:
            yield bytes(part)
            part.clear()
        part += record
    yield bytes(part)


def read_listing(data: bytes) -> Iterator[Entry]:
    """The entries of one part."""
    at = 0
    while at < len(data):
        if at + _ENTRY.size > len(data):
            raise FormatError(f"the listing's record at byte {at:,} is cut short")
        record, container, priority, time, size, state, length = _ENTRY.unpack_from(data, at)
        name = data[at + _ENTRY.size : at + _ENTRY.size + length]
        if record != RECORD or state >= len(STATES) or len(name) < length:
            raise FormatError(f"the listing's record at byte {at:,} is no catalog entry")
        yield Entry(container, priority, time, size, STATES[state], name.decode(errors="replace"))
        at += _ENTRY.size + length


def listing_dictionary() -> dict[str, Any]:
    """A whole v4 dictionary, which the F Prime ground tools load as it is."""

    def unsigned(bits: int) -> dict[str, Any]:
        return {"name": f"U{bits}", "kind": "integer", "size": bits, "signed": False}

    def named(name: str) -> dict[str, Any]:
        return {"name": name, "kind": "qualifiedIdentifier"}

    def alias(name: str, bits: int) -> dict[str, Any]:
        types = {"type": unsigned(bits), "underlyingType": unsigned(bits)}
        return {"kind": "alias", "qualifiedName": name} | types

    def enum(name: str, *labels: str) -> dict[str, Any]:
        return {
            "kind": "enum",
            "qualifiedName": name,
            "representationType": unsigned(8),
            "enumeratedConstants": [{"name": n, "value": v} for v, n in enumerate(labels)],
            "default": f"{name}.{labels[0]}",
        }

    text = {"name": "string", "kind": "string", "size": MAX_PATH_BYTES}
    types = *map(unsigned, (64, 64, 64, 32)), named("Downrange.State"), text
    members = {
        name: {"type": types[index], "index": index} for index, name in enumerate(Entry._fields)
    }
    return {
        "metadata": {
            "deploymentName": "Downrange",
            "projectVersion": "1",
            "frameworkVersion": "v4.1.0",
            "libraryVersions": [],
            "dictionarySpecVersion": "1.0.0",
        },
        "typeDefinitions": [
            alias("FwPacketDescriptorType", 16),
            alias("FwDpIdType", 32),
            alias("FwDpPriorityType", 32),
            alias("FwSizeStoreType", 16),
            enum("Fw.DpCfg.ProcType", "PROC_TYPE_NONE"),
            enum("Fw.DpState", "UNTRANSMITTED", "PARTIAL", "TRANSMITTED"),
            enum("Downrange.State", *STATES),
            {"kind": "struct", "qualifiedName": "Downrange.Entry", "members": members},
        ],
        "constants": [
            {
                "kind": "constant",
                "qualifiedName": "Fw.DpCfg.CONTAINER_USER_DATA_SIZE",
                "type": unsigned(64),
                "value": V4.user_data,
            }
        ],
        "records": [
            {
                "id": RECORD,
                "name": "downrange.CatalogEntry",
                "type": named("Downrange.Entry"),
                "array": False,
            }
        ],
        "containers": [{"id": CONTAINER, "name": "downrange.Catalog", "defaultPriority": 0}],
    } | {
        unused: []
        for unused in (
            "commands",
            "parameters",
            "events",
            "telemetryChannels",
            "telemetryPacketSets",
        )
    }
