"""The types of a dictionary, with all aliases and references resolved."""

import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_NESTING

UNSIGNED = {1: "B", 2: "H", 4: "I", 8: "Q"}


@dataclass(frozen=True)
class Number:
    code: str
    """As the module `struct` writes it."""

    @property
    def is_float(self) -> bool:
        return self.code in "fd"

    @property
    def width(self) -> int:
        return struct.calcsize(f">{self.code}")

    @property
    def name(self) -> str:
        return f"{'F' if self.is_float else 'U' if self.code.isupper() else 'I'}{8 * self.width}"


@dataclass(frozen=True)
class Bool:
    name = "bool"


@dataclass(frozen=True, eq=False)
class Enum:
    name: str
    number: Number
    labels: Mapping[int, str]


@dataclass(frozen=True)
class String:
    most_bytes: int
    name = "string"


@dataclass(frozen=True, eq=False)
class Array:
    element: "Type"
    count: int

    @property
    def name(self) -> str:
        return f"[{self.count}] {self.element.name}"

    @cached_property
    def scalars(self) -> int:
        return self.count * count_scalars(self.element)


@dataclass(frozen=True, eq=False)
class Struct:
    name: str
    members: tuple[tuple[str, "Type"], ...]

    @cached_property
    def scalars(self) -> int:
        return sum(count_scalars(each) for _, each in self.members)


Scalar: TypeAlias = Number | Bool | Enum | String
Type: TypeAlias = Scalar | Array | Struct


def count_scalars(type_: Type) -> int:
    return type_.scalars if isinstance(type_, Array | Struct) else 1


def scalars_of(name: str, type_: Type) -> Iterator[tuple[str, Scalar]]:
    """In the order of their bytes, named as `pair.value` and `history[3]`."""
    if isinstance(type_, Array):
        for index in range(type_.count):
            yield from scalars_of(f"{name}[{index}]", type_.element)
    elif isinstance(type_, Struct):
        for member, inner in type_.members:
            yield from scalars_of(f"{name}.{member}", inner)
    else:
        yield name, type_


class Types:
    """A type is resolved when it is needed, so an unused bad one does no harm."""

    def __init__(self, definitions: Any) -> None:
        self._definitions = {each["qualifiedName"]: each for each in definitions}
        self._resolved: dict[str, Type] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._definitions

    def named(self, name: str, depth: int = 0) -> Type:
        if name not in self._resolved:
            if name not in self._definitions:
                raise FormatError(f"the dictionary does not define the type {quote(name)}")
            self._resolved[name] = self.resolve(self._definitions[name], depth + 1)
        return self._resolved[name]

    def width(self, name: str) -> int:
        """In bytes, of the integer behind an alias or an enum."""
        return _integer(self.named(name), name).width

    def resolve(self, type_: Any, depth: int = 0) -> Type:
        if depth > 2 * MAX_NESTING:
            raise FormatError(f"a type contains itself, or is over {MAX_NESTING} levels deep")
        match type_["kind"]:
            case "integer" if type_["size"] in (8, 16, 32, 64):
                code = UNSIGNED[type_["size"] // 8]
                return Number(code.lower() if type_["signed"] else code)
            case "integer":
                raise _no_integer(type_)
            case "float" if type_["size"] in (32, 64):
                return Number("f" if type_["size"] == 32 else "d")
            case "bool":
                return Bool()
            case "string":
                return String(int(type_["size"]))
            case "enum":
                labels = {each["value"]: str(each["name"]) for each in type_["enumeratedConstants"]}
                number = self.resolve(type_["representationType"], depth + 1)
                return Enum(str(type_["qualifiedName"]), _integer(number, type_), labels)
            case "alias":
                return self.resolve(type_.get("underlyingType") or type_["type"], depth + 1)
            case "array":
                return Array(self.resolve(type_["elementType"], depth + 1), _count(type_["size"]))
            case "struct" if type_["members"]:
                members = []
                for name, member in sorted(type_["members"].items(), key=lambda m: m[1]["index"]):
                    inner = self.resolve(member["type"], depth + 1)
                    if member.get("size") is not None:
                        inner = Array(inner, _count(member["size"]))
                    members.append((name, inner))
                return Struct(str(type_.get("qualifiedName", "struct")), tuple(members))
            case "qualifiedIdentifier":
                return self.named(type_["name"], depth)
        raise FormatError(f"the dictionary's type {quote(type_)} cannot be read")


def _integer(type_: Type, given: Any) -> Number:
    found = type_.number if isinstance(type_, Enum) else type_
    if not isinstance(found, Number) or found.is_float:
        raise _no_integer(given)
    return found


def _no_integer(given: Any) -> FormatError:
    return FormatError(f"the dictionary's type {quote(given)} is no integer of 8 to 64 bits")


def _count(size: Any) -> int:
    if type(size) is not int or size < 1:
        raise FormatError(f"the dictionary gives an array the size {quote(size)}")
    return size


@contextmanager
def well_formed(what: str) -> Iterator[None]:
    """Around the reading of a dictionary's JSON, any part of which may be missing or wrong."""
    try:
        yield
    except FormatError:
        raise
    except KeyError as error:
        raise FormatError(f"{what} lacks the field {error}") from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise FormatError(f"{what} has a field of the wrong kind: {error}") from None
