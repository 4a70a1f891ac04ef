"""A column of values of any type, compressed, and back exactly.

A column is a small BSON document with a part for each kind of value in it. Numbers go through
pcodec. Text and bytes become a list of distinct values and their numbers. Objects are taken apart:
each member is a column of its own, and so are the items of all lists together.
"""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import bson
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pcodec import ChunkConfig, standalone

from downrange_telemetry import values
from downrange_telemetry.layout import Ints
from downrange_telemetry.samples import run_starts
from downrange_telemetry.values import FLOAT, OBJECT, TEXT, Kind, Kinds

Node = Mapping[str, Any]

# Objects whose keys are data, such as ids, would make a column for nearly every value.
_MAX_MEMBERS = 1_000
_NULL, _LIST = -1, -2
_NAMES = [each.name for each in Kind]
# The default, 8, takes twice as long on telemetry and saves half a percent.
_CONFIG = ChunkConfig(compression_level=6)


def pack_numbers(array: NDArray[Any]) -> bytes:
    return bytes(standalone.simple_compress(np.ascontiguousarray(array), _CONFIG))


def unpack_numbers(blob: bytes) -> NDArray[Any]:
    array = standalone.simple_decompress(blob)
    return np.empty(0, np.int64) if array is None else np.asarray(array)


def encode(kind: Kinds, bits: Ints, pool: Sequence[Any]) -> Node:
    if len(kind) and (kind == kind[0]).all():
        return {_NAMES[kind[0]]: _encode(int(kind[0]), bits, pool)}
    present = np.flatnonzero(np.bincount(kind)).tolist()
    node = {"kinds": pack_numbers(kind.astype(np.int64))} if present else {}
    return node | {_NAMES[each]: _encode(each, bits[kind == each], pool) for each in present}


def decode(node: Node, pool: list[Any]) -> tuple[Kinds, Ints]:
    """Adds to `pool`."""
    parts = {int(Kind[k]): _decode(Kind[k], v, pool) for k, v in node.items() if k != "kinds"}
    if len(parts) == 1:
        [(only, bits)] = parts.items()
        return np.full(len(bits), only, np.uint8), bits
    kind = unpack_numbers(node["kinds"]).astype(np.uint8) if parts else np.empty(0, np.uint8)
    bits = np.empty(len(kind), np.int64)
    for each, part in parts.items():
        bits[kind == each] = part
    return kind, bits


def decode_numbers(node: Node) -> NDArray[Any]:
    """A column of nothing but numbers, in their stored type where that has their values."""
    if len(node) == 1 and "UINT" not in node:
        return unpack_numbers(*node.values())
    return values.numbers(*decode(node, []))


def _encode(kind: int, bits: Ints, pool: Sequence[Any]) -> Any:
    if kind == FLOAT:
        with np.errstate(all="ignore"):
            narrow = bits.view(np.float64).astype(np.float32)
            exact = np.array_equal(narrow.astype(np.float64).view(np.int64), bits)
        return pack_numbers(narrow if exact else bits.view(np.float64))
    if kind < TEXT:
        return pack_numbers(bits)
    if kind == OBJECT:
        return _encode_objects([pool[index] for index in bits.tolist()])
    # A state keeps its value for long, so only the changes are sorted.
    starts = run_starts(bits)
    used, places = np.unique(bits[starts], return_inverse=True)
    distinct: dict[Any, int] = {}
    numbers = [distinct.setdefault(pool[index], len(distinct)) for index in used.tolist()]
    codes = np.repeat(np.array(numbers)[places], np.diff(starts, append=len(bits)))
    return {"values": _zip(list(distinct)), "codes": pack_numbers(codes)}


def _decode(kind: int, part: Any, pool: list[Any]) -> Ints:
    if kind < TEXT:
        array = unpack_numbers(part)
        return array.astype(np.float64, copy=False).view(np.int64) if kind == FLOAT else array
    start = len(pool)
    if kind == OBJECT:
        pool += _decode_objects(part)
        return np.arange(start, len(pool))
    pool += _unzip(part["values"])
    return np.asarray(unpack_numbers(part["codes"]) + start)


def _encode_objects(objects: list[Any]) -> Node:
    shapes: dict[tuple[str, ...], int] = {}
    members: dict[str, list[Any]] = {}
    codes, lengths, items = [], [], []
    for each in objects:
        if isinstance(each, dict):
            codes.append(shapes.setdefault(tuple(each), len(shapes)))
            for name, value in each.items():
                members.setdefault(name, []).append(value)
        elif each is None:
            codes.append(_NULL)
        else:
            codes.append(_LIST)
            lengths.append(len(each))
            items += each
    if len(members) > _MAX_MEMBERS:
        return {"whole": _zip(objects)}
    return {
        "shapes": _zip([list(each) for each in shapes]),
        "codes": pack_numbers(np.array(codes, np.int64)),
        "members": [[name, _encode_plain(column)] for name, column in members.items()],
        "lengths": pack_numbers(np.array(lengths, np.int64)),
        "items": _encode_plain(items),
    }


def _decode_objects(node: Node) -> list[Any]:
    if "whole" in node:
        return _unzip(node["whole"])
    shapes, lengths = _unzip(node["shapes"]), iter(unpack_numbers(node["lengths"]).tolist())
    members = {name: iter(_decode_plain(column)) for name, column in node["members"]}
    items = iter(_decode_plain(node["items"]))

    def build(code: int) -> Any:
        if code >= 0:
            return {name: next(members[name]) for name in shapes[code]}
        return list(islice(items, next(lengths))) if code == _LIST else None

    return list(map(build, unpack_numbers(node["codes"]).tolist()))


def _encode_plain(plain: list[Any]) -> Node:
    pool: list[Any] = []
    return encode(*values.pack(plain, pool), pool)


def _decode_plain(node: Node) -> list[Any]:
    pool: list[Any] = []
    return values.unpack(*decode(node, pool), pool)


def _zip(plain: list[Any]) -> bytes:
    raw = bson.encode({"": values.to_bson(plain)})
    return raw[:4] + bytes(pa.compress(raw, "zstd", asbytes=True))


def _unzip(blob: bytes) -> list[Any]:
    raw = pa.decompress(blob[4:], int.from_bytes(blob[:4], "little"), "zstd", asbytes=True)
    return list(values.from_bson(bson.decode(raw)[""]))
