"""The JSON dictionary of F Prime v3 or v4, and decoding records with it."""

import json
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from downrange_formats.errors import FormatError, quote
from downrange_formats.fprime import values
from downrange_formats.fprime.products import STANDARD, UNSIGNED, V3_5, V4, ProductLayout
from downrange_formats.limits import MAX_NESTING
from downrange_formats.text import decode_text

MAX_DICTIONARY_BYTES = 64 * 2**20
MAX_USER_DATA_BYTES = 2**15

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
    """Types are resolved when a record needs them, so an unused bad type does no harm."""

    def __init__(self, document: Any) -> None:
        if not isinstance(document, dict) or "records" not in document:
            raise FormatError("not an F Prime JSON dictionary: it has no `records`")
        with _well_formed("the dictionary"):
            self._types = _by(document.get("typeDefinitions", ()), "qualifiedName")
            self._records = _by(document["records"], "id")
            containers = _by(document.get("containers", ()), "id")
            self.containers = {key: str(each["name"]) for key, each in containers.items()}
            self.layouts = self._layouts(_by(document.get("constants", ()), "qualifiedName"))
        self._readers: dict[ProductLayout, dict[int, tuple[str, values.Read]]] = {}
        self._named: dict[tuple[str, int], values.Reader] = {}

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

    def _layouts(self, constants: dict[Any, Any]) -> tuple[ProductLayout, ...]:
        widths: dict[str, Any] = {}
        for name, fields in _FIELDS_OF_TYPE.items():
            if name in self._types:
                code = self._integer({"kind": "qualifiedIdentifier", "name": name})
                widths |= dict.fromkeys(fields, struct.calcsize(f">{code}"))
        if _USER_DATA_SIZE in constants:
            size = widths["user_data"] = constants[_USER_DATA_SIZE]["value"]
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
        with _well_formed(f"the dictionary's record {key}"):
            name, reader = str(record["name"]), self._reader(record["type"], layout, 0)
        read_count = values.number(UNSIGNED[layout.size]).one

        def read_array(data: bytes, at: int) -> tuple[Any, int]:
            count, at = read_count(data, at)
            return reader.many(data, at, count)

        self._readers[layout][key] = name, read_array if record.get("array") else reader.one
        return self._readers[layout][key]

    def _reader(self, type_: Any, layout: ProductLayout, depth: int) -> values.Reader:
        if depth > 2 * MAX_NESTING:
            raise FormatError(f"a type contains itself, or is over {MAX_NESTING} levels deep")
        match type_["kind"]:
            case "integer":
                return values.number(self._integer(type_))
            case "float" if type_["size"] in (32, 64):
                return values.number("f" if type_["size"] == 32 else "d")
            case "bool":
                return values.labelled("B", {0x00: False, 0xFF: True}, "bool")
            case "string":
                return values.string(layout.string_length, int(type_["size"]))
            case "enum":
                labels = {each["value"]: str(each["name"]) for each in type_["enumeratedConstants"]}
                return values.labelled(self._integer(type_), labels, quote(type_["qualifiedName"]))
            case "alias":
                return self._reader(_aliased(type_), layout, depth + 1)
            case "array":
                element = self._reader(type_["elementType"], layout, depth + 1)
                return values.array(element, _count(type_["size"]))
            case "struct" if type_["members"]:
                members = []
                for name, member in sorted(type_["members"].items(), key=lambda m: m[1]["index"]):
                    reader = self._reader(member["type"], layout, depth + 1)
                    if member.get("size") is not None:
                        reader = values.array(reader, _count(member["size"]))
                    members.append((name, reader))
                return values.structure(members)
            case "qualifiedIdentifier":
                key = type_["name"], layout.string_length
                if key not in self._named:
                    self._named[key] = self._reader(self._definition(type_), layout, depth + 1)
                return self._named[key]
        raise FormatError(f"the dictionary's type {quote(type_)} cannot be read")

    def _integer(self, type_: Any) -> str:
        """The `struct` code of the integer behind any aliases and enums."""
        for _ in range(2 * MAX_NESTING):
            match type_["kind"]:
                case "integer" if type_["size"] in (8, 16, 32, 64):
                    code = UNSIGNED[type_["size"] // 8]
                    return code.lower() if type_["signed"] else code
                case "qualifiedIdentifier":
                    type_ = self._definition(type_)
                case "alias":
                    type_ = _aliased(type_)
                case "enum":
                    type_ = type_["representationType"]
        raise FormatError(f"the dictionary's type {quote(type_)} is no integer of 8 to 64 bits")

    def _definition(self, reference: Any) -> Any:
        if reference["name"] not in self._types:
            raise FormatError(f"the dictionary does not define the type {quote(reference['name'])}")
        return self._types[reference["name"]]


def _by(entries: Any, key: str) -> dict[Any, Any]:
    return {each[key]: each for each in entries}


def _aliased(alias: Any) -> Any:
    return alias.get("underlyingType") or alias["type"]


def _count(size: Any) -> int:
    if type(size) is not int or size < 1:
        raise FormatError(f"the dictionary gives an array the size {quote(size)}")
    return size


@contextmanager
def _well_formed(what: str) -> Iterator[None]:
    try:
        yield
    except FormatError:
        raise
    except KeyError as error:
        raise FormatError(f"{what} lacks the field {error}") from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise FormatError(f"{what} has a field of the wrong kind: {error}") from None
