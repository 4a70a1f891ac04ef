"""Products and packets, written field by field and with nothing of ours."""

import random
import struct
from zlib import crc32

FORMATS = {"v4": ">HIIHBIIB32sBH", "v3.5": ">IIIHBIIB32sBH", "v3.4": ">IIIHBIIB32sBI"}


def product(data=b"data", *, id=1, priority=10, seconds=100, useconds=0, state=0, layout=None):
    layout = layout or ("v4" if len(data) < 2**16 else "v3.4")
    fields = 5, id, priority, 2, 0, seconds, useconds, 0, b"", state, len(data)
    header = struct.pack(FORMATS.get(layout, layout), *fields)
    return header + crc32(header).to_bytes(4) + data + crc32(data).to_bytes(4)


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def flipped(content, at):
    changed = bytearray(content)
    changed[at] ^= 0x10
    return bytes(changed)


def cfdp(content):
    words = (content[at : at + 4].ljust(4, b"\0") for at in range(0, len(content), 4))
    return sum(map(int.from_bytes, words)) % 2**32


def packets(content, destination=b"a.fdp", size=97):
    paths = b"\x03src" + bytes([len(destination)]) + destination
    made = [struct.pack(">BII", 0, 0, len(content)) + paths]
    for at in range(0, len(content), size):
        part = content[at : at + size]
        made.append(struct.pack(">BIIH", 1, len(made), at, len(part)) + part)
    return [*made, struct.pack(">BII", 2, len(made), cfdp(content))]


def integer(bits, signed=False):
    return {"name": f"{'UI'[signed]}{bits}", "kind": "integer", "size": bits, "signed": signed}


def named(name):
    return {"name": name, "kind": "qualifiedIdentifier"}


def alias(name, type_):
    return {"kind": "alias", "qualifiedName": name, "type": type_}


WIDE_FORMAT = ">BQHHBIIB8sBI"
WIDE = {
    "typeDefinitions": [
        alias("FwPacketDescriptorType", integer(8)),
        alias("FwIdType", integer(64)),
        alias("FwDpIdType", named("FwIdType")),
        alias("FwDpPriorityType", integer(16)),
        alias("FwSizeStoreType", integer(32)),
    ],
    "constants": [{"qualifiedName": "Fw.DpCfg.CONTAINER_USER_DATA_SIZE", "value": 8}],
    "records": [
        {"id": 2**63, "name": "words", "array": True, "type": {"kind": "string", "size": 9}}
    ],
}
