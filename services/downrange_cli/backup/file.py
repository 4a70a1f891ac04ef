"""The backup file: a first line, records, a manifest, and a SHA-256 of all that."""

import hashlib
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any, BinaryIO, Literal, NamedTuple

import bson
import pyarrow as pa
from bson.errors import InvalidBSON
from pydantic import BaseModel

from downrange_runtime.errors import RefusedError

VERSION = 1
_TITLE = b"Downrange backup "
_FIRST_LINE = b"%b%d\n" % (_TITLE, VERSION)
# The manifest's offset, and the checksum.
_TRAILER = struct.Struct("<Q32s")
# MongoDB answers with 16 MiB at most.
_MAX_RECORD_BYTES = 64 * 2**20
_ZSTD = pa.Codec("zstd", 1)
_AWARE: bson.CodecOptions[dict[str, Any]] = bson.CodecOptions(tz_aware=True)


class BackupRecord(NamedTuple):
    """Documents, as BSON end to end. Those of a `delete` have only an `_id`."""

    action: Literal["insert", "delete"]
    database: str
    collection: str
    documents: bytes


class Collection(BaseModel):
    options: dict[str, Any]
    indexes: list[dict[str, Any]]


class DatabaseSchema(BaseModel):
    format: int
    collections: dict[str, Collection]


class Manifest(BaseModel):
    release: str
    instant: datetime
    databases: dict[str, DatabaseSchema]
    """By their names without the prefix."""


class Writer:
    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self._digest, self.size = stream, hashlib.sha256(), 0
        self._write(_FIRST_LINE)

    def add(self, record: BackupRecord) -> None:
        if record.documents:
            packed = _ZSTD.compress(record.documents, asbytes=True)
            sized = {"documents": packed, "size": len(record.documents)}
            self._write(bson.encode(record._asdict() | sized))

    def finish(self, manifest: Manifest) -> None:
        offset = self.size
        self._write(bson.encode(manifest.model_dump()))
        self._write(_TRAILER.pack(offset, self._digest.digest()))

    def _write(self, data: bytes) -> None:
        self._stream.write(data)
        self._digest.update(data)
        self.size += len(data)


@dataclass(frozen=True, slots=True)
class Backup:
    """A file that has been read through once, and is whole."""

    stream: BinaryIO
    manifest: Manifest
    records_end: int

    def records(self) -> Iterator[BackupRecord]:
        self.stream.seek(len(_FIRST_LINE))
        while self.stream.tell() < self.records_end:
            found = bson.decode(_read_document(self.stream))
            if (size := found.pop("size")) > _MAX_RECORD_BYTES:
                raise ValueError("a record is too large")
            found["documents"] = _ZSTD.decompress(found["documents"], size, asbytes=True)
            yield BackupRecord(**found)


def verify(stream: BinaryIO, name: str) -> Backup:
    stream.seek(0)
    first = stream.readline(64)
    if first != _FIRST_LINE:
        if first.startswith(_TITLE) and first.removeprefix(_TITLE).strip().isdigit():
            raise RefusedError(
                f"{name} was written by a newer release. Upgrade Downrange.", code="format_too_new"
            )
        raise RefusedError(f"{name} is not a Downrange backup.", code="invalid")
    damaged = RefusedError(f"{name} is damaged or cut short. Nothing was changed.", code="damaged")
    end, digest = stream.seek(0, os.SEEK_END) - _TRAILER.size, hashlib.sha256()
    if end < len(first):
        raise damaged
    stream.seek(0)
    while block := stream.read(min(2**20, end - stream.tell())):
        digest.update(block)
    offset, checksum = _TRAILER.unpack(stream.read(_TRAILER.size))
    if checksum != digest.digest() or offset >= end:
        raise damaged
    try:
        stream.seek(offset)
        manifest = Manifest.model_validate(bson.decode(_read_document(stream), _AWARE))
        # The checksum does not cover the offset, and a wrong one would leave out records.
        if stream.tell() != end:
            raise damaged
    except (ValueError, InvalidBSON):
        raise damaged from None
    return Backup(stream, manifest, offset)


def _read_document(stream: BinaryIO) -> bytes:
    head = stream.read(4)
    if not 5 <= (size := int.from_bytes(head, "little")) <= _MAX_RECORD_BYTES:
        raise ValueError("a record is too large")
    return head + stream.read(size - 4)
