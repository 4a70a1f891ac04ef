"""Writes small XTCE documents and packets for tests."""

import json
from itertools import pairwise

from downrange_formats.ccsds import read_headers
from downrange_formats.frames import SCHEMA_KEY
from downrange_formats.xtce import DecodeOptions, Decoder, PacketReport

NAMESPACE = "http://www.omg.org/spec/XTCE/20180204"
HEADER = {
    "VERSION": 3,
    "TYPE": 1,
    "SECONDARY": 1,
    "APID": 11,
    "FLAGS": 2,
    "COUNT": 14,
    "LENGTH": 16,
}


def tag(element, /, *children, **attributes):
    head = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{element}{head}>{''.join(map(str, children))}</{element}>"


def bits(size, *children, **attributes):
    return tag("IntegerDataEncoding", *children, sizeInBits=size, **attributes)


def typed(kind, name, *children, **attributes):
    """A type. `document` declares a parameter of the same name for each."""
    return tag(f"{kind}ParameterType", *children, name=name, **attributes)


def integer(name, size=8, *children, **attributes):
    return typed("Integer", name, bits(size, *children, **attributes))


def real(name, size=32, **attributes):
    return typed("Float", name, tag("FloatDataEncoding", sizeInBits=size, **attributes))


def enumerated(name, labels, size=8):
    items = [tag("Enumeration", value=value, label=label) for value, label in labels.items()]
    return typed("Enumerated", name, bits(size), tag("EnumerationList", *items))


def string(name, size, **attributes):
    return typed("String", name, tag("StringDataEncoding", size, **attributes))


def binary(name, size):
    return typed("Binary", name, tag("BinaryDataEncoding", tag("SizeInBits", size)))


def absolute(name, origin="UNIX", encoding=None, **attributes):
    origin = origin if origin.startswith("<") else tag("Epoch", origin)
    holder = tag("Encoding", encoding or bits(32), **attributes)
    return typed("AbsoluteTime", name, holder, tag("ReferenceTime", origin))


def dimensions(*lasts):
    ends = [tag("EndingIndex", fixed(n) if isinstance(n, int) else n) for n in lasts]
    start = tag("StartingIndex", fixed(0))
    return tag("DimensionList", *(tag("Dimension", start, end) for end in ends))


def array(name, element, *lasts):
    return typed("Array", name, dimensions(*lasts), arrayTypeRef=element)


def aggregate(name, **members):
    items = [tag("Member", name=member, typeRef=of) for member, of in members.items()]
    return typed("Aggregate", name, tag("MemberList", *items))


def fixed(value):
    return tag("FixedValue", value)


def dynamic(parameter, **line):
    adjustment = tag("LinearAdjustment", **line) if line else ""
    return tag("DynamicValue", tag("ParameterInstanceRef", parameterRef=parameter), adjustment)


def polynomial(*coefficients):
    terms = [tag("Term", coefficient=c, exponent=n) for n, c in enumerate(coefficients)]
    return tag("PolynomialCalibrator", *terms)


def compare(parameter, value, operator="==", **attributes):
    sign = operator.replace("<", "&lt;")
    return tag(
        "Comparison", parameterRef=parameter, value=value, comparisonOperator=sign, **attributes
    )


def entry(parameter, *children):
    return tag("ParameterRefEntry", *children, parameterRef=parameter)


def include(name, *children):
    return tag("ContainerRefEntry", *children, containerRef=name)


def container(name, *entries, base=None, when=None, **attributes):
    items = tag("EntryList", *(e if e.startswith("<") else entry(e) for e in entries))
    criteria = tag("RestrictionCriteria", when) if when else ""
    inherits = tag("BaseContainer", criteria, containerRef=base) if base else ""
    return tag("SequenceContainer", items, inherits, name=name, **attributes)


def telemetry(types, containers):
    names = [text.split('name="')[1].split('"')[0] for text in types]
    parameters = [tag("Parameter", name=name, parameterTypeRef=name) for name in names]
    sets = {"ParameterTypeSet": types, "ParameterSet": parameters, "ContainerSet": containers}
    return tag("TelemetryMetaData", *(tag(k, *(f"\n{v}" for v in sets[k])) for k in sets))


def document(types, *containers, time=None, nested=""):
    """The abstract container `Packet` holds the primary header and `TIME`, in Unix seconds."""
    header = [integer(name, size) for name, size in HEADER.items()]
    root = container("Packet", *HEADER, "TIME", abstract="true")
    inside = telemetry([*header, time or absolute("TIME"), *types], [root, *containers])
    return tag("SpaceSystem", inside, nested, name="SAT", xmlns=NAMESPACE).encode()


def housekeeping(*entries, apid=1, name="HK"):
    return container(name, *entries, base="Packet", when=compare("APID", apid))


def packet(body=b"", *, apid=1, count=0, time=1000):
    """`body` is bytes or hexadecimal, and `time` is seconds or the bytes of `TIME`."""
    stamp = time if isinstance(time, bytes) else time.to_bytes(4)
    data = stamp + (bytes.fromhex(body) if isinstance(body, str) else body)
    words = (0x0800 | apid, 0xC000 | count % 2**14, len(data) - 1)
    return b"".join(word.to_bytes(2) for word in words) + data


def decode(xtce, *packets, **options):
    """Whatever a test decodes also holds the path for single packets to the general one."""
    report, decoder = PacketReport(), Decoder(xtce, DecodeOptions(**options))
    frames = decoder.decode(data := b"".join(packets), report)
    headers = read_headers(data, prefix_bytes=decoder.prefix_bytes)
    spans = list(pairwise([0, *(headers.start + headers.length).tolist()]))
    for start, stop in spans[:: len(spans) // 20 + 1]:
        assert_single_agrees(decoder, data[start:stop])
    return frames, report


def assert_single_agrees(decoder, packet):
    found, frames = decoder.single.read(packet), decoder.decode(packet, report := PacketReport())
    assert bool(found) == bool(frames and report.is_clean)
    if found:
        [frame] = frames
        names, columns = frame.column_names[1:], [each[0].as_py() for each in frame.columns]
        assert repr([found.time, *found.values]) == repr(columns)
        assert found.layout.names == names
        assert found.layout.descriptions == [f.metadata[SCHEMA_KEY] for f in list(frame.schema)[1:]]


def samples(frames):
    """Each channel's values in order of time, without the header."""
    rows = sorted((row for frame in frames for row in frame.to_pylist()), key=lambda r: r["beg"])
    found = {}
    for row in rows:
        for name, value in row.items():
            if name not in ("beg", "TIME", *HEADER):
                found.setdefault(name, []).append(value)
    return found


def values(types, entries, *bodies, containers=()):
    """The samples of one container, from a packet for each body. All must fit exactly."""
    xtce = document(types, housekeeping(*entries), *containers)
    packets = [packet(body, count=n, time=1000 + n) for n, body in enumerate(bodies)]
    frames, report = decode(xtce, *packets)
    assert (report.decoded, report.counts()["wrong_length"]) == (len(bodies), {})
    return samples(frames)


def schema(frame, name):
    return json.loads(frame.schema.field(name).metadata[SCHEMA_KEY])
