"""Messages past a limit are refused by services that have little memory to spare."""

import base64
import gzip

import numpy as np
import pyarrow as pa
import pytest

from downrange.messages import ARROW
from tests.formats.xtce_writer import array, document, housekeeping, integer
from tests.limits.caps import MIB, alias_bomb, gzip_bomb

pytestmark = pytest.mark.usefixtures("capped")
LARGE, ROWS = "x" * MIB, 100_000


def arrow(*batches):
    sink, packing = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="zstd")
    frames = [pa.record_batch({"beg": np.arange(len(each)), "x": each}) for each in batches]
    with pa.ipc.new_stream(sink, frames[0].schema, options=packing) as writer:
        for frame in frames:
            writer.write_batch(frame)
    return sink.getvalue().to_pybytes()


def zeros(count=ROWS):
    return pa.array(np.zeros(count, np.int32))


def repeated():
    return pa.DictionaryArray.from_arrays(zeros(), [LARGE])


def one_list(members):
    return pa.ListArray.from_arrays([0, len(members)], members)


def views():
    _, first, data = pa.array([LARGE], pa.string_view()).buffers()
    many = pa.py_buffer(first.to_pybytes()[:16] * ROWS)
    return pa.Array.from_buffers(pa.string_view(), ROWS, [None, many, data])


def nested(depth):
    value = pa.array([1])
    for _ in range(depth):
        value = one_list(value)
    return value


def many_batches():
    entries = pa.array([LARGE * 16])
    return arrow(*[pa.DictionaryArray.from_arrays(zeros(1), entries)] * 2_000)


UNPACKS = "unpack"
ARROW_BOMBS = {
    "zstd": (lambda: arrow(*[pa.array([LARGE * 32])] * 32), UNPACKS),
    "dictionary": (lambda: arrow(repeated()), "bytes in all"),
    "dictionary in a list": (lambda: arrow(one_list(repeated())), UNPACKS),
    "dictionary in a struct": (
        lambda: arrow(pa.StructArray.from_arrays([repeated()], ["a"])),
        UNPACKS,
    ),
    "dictionary in many batches": (many_batches, "dictionaries add up"),
    "runs": (lambda: arrow(pa.RunEndEncodedArray.from_arrays([ROWS], [LARGE])), UNPACKS),
    "string views": (lambda: arrow(views()), UNPACKS),
    "list views": (
        lambda: arrow(pa.ListViewArray.from_arrays(zeros(), [ROWS] * ROWS, zeros())),
        UNPACKS,
    ),
    "union": (
        lambda: arrow(pa.UnionArray.from_dense(zeros().cast("int8"), zeros(), [pa.array([LARGE])])),
        UNPACKS,
    ),
    "empty objects": (
        lambda: arrow(one_list(pa.Array.from_buffers(pa.struct([]), 30 * MIB, [None]))),
        UNPACKS,
    ),
    "long key": (lambda: arrow(pa.StructArray.from_arrays([zeros()], [LARGE])), UNPACKS),
    "JSON text": (
        lambda: arrow(pa.array(["[" + "[]," * 300_000 + "1]"] * 100, pa.json_())),
        UNPACKS,
    ),
    "samples": (lambda: arrow(zeros(2_000_001)), "2,000,000 samples"),
    "nesting": (lambda: arrow(nested(33)), "nested past the limit of 32"),
}


def sample(value, name=b"x"):
    return b'{"channels": {"%b": [{"beg": 0, "val": %b}]}}' % (name, value)


JSON_BOMBS = {
    "size": (lambda: b" " * (15 * MIB + 1), "the limit is 15,728,640"),
    "nesting": (lambda: sample(b"[" * 33 + b"]" * 33), "limit of 32"),
    "far more nesting": (lambda: sample(b"[" * MIB), "limit of 32"),
    "lists": (
        lambda: sample(b"[%b1]" % ((b"[" * 30 + b"]" * 30 + b",") * 250_000)),
        "4,000,000 lists",
    ),
    "value": (lambda: sample(b'"%b"' % (b"x" * (MIB + 1))), "over 1,048,576 bytes"),
    "name": (lambda: sample(b"1", b"x" * 257), "the limit is 256"),
}


@pytest.mark.parametrize("case", ARROW_BOMBS)
async def test_arrow_past_a_limit_is_refused(station, vehicle, case):
    make, cause = ARROW_BOMBS[case]
    assert cause in (await station.ask(f"dump.{vehicle}", make(), content_type=ARROW))["error"]


@pytest.mark.parametrize("case", JSON_BOMBS)
async def test_json_past_a_limit_is_refused(station, vehicle, case):
    make, cause = JSON_BOMBS[case]
    assert cause in (await station.ask(f"dump.{vehicle}", make()))["error"]


async def test_a_vehicle_cannot_get_too_many_channels(station, vehicle):
    channels = {f"c{number}": [{"beg": 0, "val": 1}] for number in range(100_001)}
    answer = await station.ask(f"dump.{vehicle}", {"channels": channels})
    assert "the limit is 100,000" in answer["error"]


def entities(first):
    rest = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(11))
    return f'<!DOCTYPE a [<!ENTITY e0 {first}>{rest}]><SpaceSystem name="a">&e11;</SpaceSystem>'


XTCE_BOMBS = {
    "gzip": (lambda: gzip.compress(b" " * (65 * MIB), 1), "the limit is 67,108,864"),
    "entities": (lambda: entities('"ha"').encode(), "entit"),
    "tags": (lambda: gzip.compress(b"<a>%b</a>" % (b"<a/>" * 15 * MIB), 1), "5,000,000 tags"),
    "nesting": (lambda: b"<a>" * 33 + b"</a>" * 33, "more than 32 deep"),
    "far more nesting": (lambda: b"<a>" * MIB, "depth"),
}


async def command(station, name, request):
    return await station.ask(name, request, exchange="downrange.commands")


@pytest.mark.parametrize("case", XTCE_BOMBS)
async def test_xtce_past_a_limit_is_refused(station, vehicle, case):
    make, cause = XTCE_BOMBS[case]
    request = {"vehicle": vehicle, "xtce": base64.b64encode(make()).decode()}
    assert cause in (await command(station, "ingest.register_xtce", request))["error"]


async def test_an_entity_cannot_read_a_file(station, vehicle, tmp_path):
    (tmp_path / "secret").write_text("<unclosed-secret")
    declared = f'<!DOCTYPE a [<!ENTITY e SYSTEM "{(tmp_path / "secret").as_uri()}">]>'
    xtce = base64.b64encode(f'{declared}<SpaceSystem name="a">&e;</SpaceSystem>'.encode()).decode()
    answer = await command(station, "ingest.register_xtce", {"vehicle": vehicle, "xtce": xtce})
    assert "DTDs and entities are not read" in answer["error"]


@pytest.mark.parametrize(
    ("members", "count", "cause"),
    [
        (b"1,", 7_000_000, "200,000 values"),
        (b"null,", 199_000, "options.off.0"),
        (b"[", 100_000, "recursion limit"),
    ],
)
async def test_a_command_past_a_limit_is_refused(station, members, count, cause):
    request = b'{"vehicle": 1, "name": "a", "parts": 1, "options": {"off": [%b1]}}' % (
        members * count
    )
    assert cause in (await command(station, "planner.submit", request))["error"]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        pytest.param(lambda: gzip_bomb(4_096), "larger than 1 GiB", id="gzip"),
        pytest.param(lambda: f"{alias_bomb()}duration: *k11".encode(), "aliases", id="aliases"),
    ],
)
async def test_a_plan_past_a_limit_is_refused(station, vehicle, make, cause):
    request = {"vehicle": vehicle, "name": "a", "file": base64.b64encode(make()).decode()}
    assert cause in (await command(station, "planner.submit", request))["error"]


async def test_an_xtce_s_answer_may_be_larger_than_a_message(stack, client, station, vehicle):
    stack.require_broker("4.0")
    name = "N" * 200
    xtce = document([integer("A", 1), array(name, "A", 89_999)], housekeeping(name))
    channels = (await client.register_xtce(vehicle, xtce))["channels"]
    assert channels[-90_000:] == [f"{name}[{index}]" for index in range(90_000)]
    request = {"vehicle": vehicle, "xtce": base64.b64encode(xtce).decode()}
    assert (await command(station, "ingest.register_xtce", request))["code"] == "answer_too_large"
