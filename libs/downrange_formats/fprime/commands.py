"""A dictionary's commands: checking their arguments, and writing their bytes."""

import difflib
import json
import math
import re
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from downrange_formats.errors import FormatError, quote
from downrange_formats.fprime.dictionary import Dictionary
from downrange_formats.fprime.types import (
    Array,
    Bool,
    Enum,
    Number,
    String,
    Struct,
    Type,
    well_formed,
)
from downrange_formats.fprime.wire import Wire
from downrange_formats.framing.writing import MAX_COMMAND_BYTES

Outcome = Literal["dispatched", "completed", "failed"]
ANSWERS: dict[str, Outcome] = {
    "OpCodeDispatched": "dispatched",
    "OpCodeCompleted": "completed",
    "OpCodeError": "failed",
    "InvalidCommand": "failed",
    "TooManyCommands": "failed",
    "CommandDroppedQueueOverflow": "failed",
}
"""The events of F Prime's command dispatcher. The first argument of each is an opcode."""

_INTEGER = re.compile(r"[+-]?(?:[0-9]{1,30}|0[xX][0-9a-fA-F]{1,30}|0[bB][01]{1,64})")
_DECIMAL = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class Answer(NamedTuple):
    """One of the dispatcher's events."""

    outcome: Outcome
    opcode: int
    time: int
    received: int
    text: str


class Parameter(NamedTuple):
    name: str
    type: Type
    description: str


@dataclass(frozen=True, slots=True)
class Command:
    name: str
    opcode: int
    parameters: tuple[Parameter, ...]
    description: str

    @property
    def usage(self) -> str:
        return " ".join([self.name, *(f"<{p.name}: {p.type.name}>" for p in self.parameters)])


class Commands:
    def __init__(self, dictionary: Dictionary, wire: Wire) -> None:
        self._wire = wire
        self.by_name: dict[str, Command] = {}
        with well_formed("a command of the dictionary"):
            for entry in dictionary.document.get("commands") or ():
                parameters = tuple(
                    Parameter(str(p["name"]), dictionary.types.resolve(p["type"]), _said(p))
                    for p in entry.get("formalParams", ())
                )
                name, opcode = str(entry["name"]), entry["opcode"]
                if type(opcode) is not int or not 0 <= opcode < min(256**wire.opcode, 2**63):
                    raise FormatError(f"the command {quote(name)} has the opcode {quote(opcode)}")
                self.by_name[name] = Command(name, opcode, parameters, _said(entry))

    def find(self, name: str) -> Command:
        """By its whole name, or by as much of its end as only one command has."""
        if name in self.by_name:
            return self.by_name[name]
        fitting = sorted(each for each in self.by_name if each.endswith(f".{name}"))
        if len(fitting) == 1:
            return self.by_name[fitting[0]]
        if fitting:
            raise FormatError(f"{quote(name)} could be any of {', '.join(fitting[:10])}")
        last = {each.rpartition(".")[2]: each for each in self.by_name}
        near = difflib.get_close_matches(name[:256], [*self.by_name, *last], n=1)
        hint = f" (the nearest one is {last.get(near[0], near[0])})" if near else ""
        raise FormatError(f"the dictionary has no command {quote(name)}{hint}")

    def encode(self, command: Command, arguments: Sequence[Any]) -> bytes:
        """An argument is a value, or its text. Arrays and structs are written in JSON."""
        if len(arguments) != (count := len(command.parameters)):
            raise FormatError(
                f"{command.name} takes {count} argument{'s' * (count != 1)}, and was given "
                f"{len(arguments)}: {command.usage}"
            )
        wire = self._wire
        packet = wire.command_apid.to_bytes(wire.descriptor) + command.opcode.to_bytes(wire.opcode)
        for parameter, value in zip(command.parameters, arguments, strict=True):
            packet += self._encoded(parameter.name, parameter.type, value)
        if len(packet) > (most := min(wire.buffer_bytes or MAX_COMMAND_BYTES, MAX_COMMAND_BYTES)):
            raise FormatError(f"the command has {len(packet):,} bytes; the limit is {most:,}")
        return packet

    def _encoded(self, name: str, type_: Type, value: Any) -> bytes:
        if isinstance(type_, Array | Struct):
            return b"".join(self._encoded(*each) for each in _members(name, type_, value))
        match type_:
            case Number() if type_.is_float:
                found, wanted = _float(type_, value), f"a finite number that fits {type_.name}"
            case Number():
                low = -(256**type_.width // 2) if type_.code.islower() else 0
                found = _integer(type_, value)
                wanted = f"a whole number from {low} to {low + 256**type_.width - 1}"
            case Bool():
                truth, wanted = _TRUTH.get(str(value).strip().lower()), "true or false"
                found = None if truth is None else bytes([self._wire.true if truth else 0])
            case Enum():
                numbers = [n for n, label in type_.labels.items() if label == value]
                found = _integer(type_.number, numbers[0]) if numbers else None
                wanted = f"one of {', '.join(type_.labels.values())}"
            case String():
                most = min(type_.most_bytes, 256**self._wire.string_length - 1)
                found, wanted = self._text(value, most), f"a text of at most {most:,} bytes"
        if found is None:
            raise FormatError(f"the argument {name} is {quote(value)}; it must be {wanted}")
        return found

    def _text(self, value: Any, most: int) -> bytes | None:
        with suppress(UnicodeError):
            if isinstance(value, str) and len(text := value.encode()) <= most:
                return len(text).to_bytes(self._wire.string_length) + text
        return None


def _members(name: str, type_: Array | Struct, value: Any) -> list[tuple[str, Type, Any]]:
    with suppress(ValueError, RecursionError):
        value = json.loads(value) if isinstance(value, str) else value
    if isinstance(type_, Array):
        if isinstance(value, list) and len(value) == type_.count:
            return [(f"{name}[{n}]", type_.element, each) for n, each in enumerate(value)]
        wanted = f"a JSON list of {type_.count:,} values"
    else:
        members = dict(type_.members)
        if isinstance(value, dict) and value.keys() == members.keys():
            return [(f"{name}.{key}", inner, value[key]) for key, inner in members.items()]
        wanted = f"a JSON object with the keys {', '.join(members)}"
    raise FormatError(f"the argument {name} is {quote(value)}; it must be {wanted}")


def _integer(type_: Number, value: Any) -> bytes | None:
    if isinstance(value, str) and _INTEGER.fullmatch(text := value.strip()):
        value = int(text, 10 if text.lstrip("+-").isdigit() else 0)
    return _packed(type_, value) if type(value) is int else None


def _float(type_: Number, value: Any) -> bytes | None:
    if isinstance(value, str) and _DECIMAL.fullmatch(value.strip()):
        value = float(value)
    is_finite = type(value) is int or (type(value) is float and math.isfinite(value))
    return _packed(type_, value) if is_finite else None


def _packed(type_: Number, value: float) -> bytes | None:
    try:
        return struct.pack(f">{type_.code}", value)
    except (struct.error, OverflowError):
        return None


def _said(entry: Any) -> str:
    return str(entry.get("annotation") or "")
