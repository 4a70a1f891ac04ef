"""What a dictionary says of its deployment's packets and frames. Version 3's says nothing."""

from dataclasses import dataclass
from typing import Self

from downrange_formats.errors import FormatError
from downrange_formats.fprime.dictionary import Dictionary
from downrange_formats.fprime.packets import FILE_APID
from downrange_formats.fprime.types import Enum, well_formed

_WIDTHS = {
    "descriptor": "FwPacketDescriptorType",
    "channel_id": "FwChanIdType",
    "event_id": "FwEventIdType",
    "packet_id": "FwTlmPacketizeIdType",
    "opcode": "FwOpcodeType",
    "string_length": "FwSizeStoreType",
    "time_base": "FwTimeBaseStoreType",
    "time_context": "FwTimeContextStoreType",
}
_APIDS = {
    "command_apid": "FW_PACKET_COMMAND",
    "channels_apid": "FW_PACKET_TELEM",
    "event_apid": "FW_PACKET_LOG",
    "file_apid": "FW_PACKET_FILE",
    "packetized_apid": "FW_PACKET_PACKETIZED_TLM",
}
_CONSTANTS = {
    "frame_bytes": ("ComCfg.TmFrameFixedSize", 2**16),
    "spacecraft": ("ComCfg.SpacecraftId", 2**10),
    "buffer_bytes": ("FW_COM_BUFFER_MAX_SIZE", 2**32),
    "true": ("FW_SERIALIZE_TRUE_VALUE", 2**8),
}


@dataclass(frozen=True, slots=True)
class Wire:
    """The widths are in bytes. Each APID is also the descriptor that begins its packets' data."""

    descriptor: int = 4
    channel_id: int = 4
    event_id: int = 4
    packet_id: int = 2
    opcode: int = 4
    string_length: int = 2
    time_base: int = 2
    time_context: int = 1
    command_apid: int = 0
    channels_apid: int = 1
    event_apid: int = 2
    file_apid: int = FILE_APID
    packetized_apid: int = 4
    frame_bytes: int | None = None
    spacecraft: int = 0x44
    buffer_bytes: int | None = None
    true: int = 0xFF

    @classmethod
    def of(cls, dictionary: Dictionary) -> Self:
        types, constants = dictionary.types, dictionary.constants
        with well_formed("the dictionary"):
            found = {field: types.width(name) for field, name in _WIDTHS.items() if name in types}
            if "ComCfg.Apid" in types and isinstance(apids := types.named("ComCfg.Apid"), Enum):
                numbers = {label: number for number, label in apids.labels.items()}
                given = {field: label for field, label in _APIDS.items() if label in numbers}
                found |= {key: _checked(name, numbers[name], 2**11) for key, name in given.items()}
        for field, (name, limit) in _CONSTANTS.items():
            if name in constants:
                found[field] = _checked(name, constants[name], limit)
        return cls(**found)


def _checked(name: str, value: object, limit: int) -> int:
    if type(value) is not int or not 0 <= value < limit:
        raise FormatError(f"the dictionary's {name} must be a whole number below {limit:,}")
    return value
