import datetime as dt
import json
import math
import random
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from downrange import RefusedError, wire
from downrange.messages import ARROW
from downrange_formats.errors import FormatError
from downrange_formats.frames import Column, make_frame
from downrange_ingest.decoding.message import decode_message
from downrange_runtime.topology import Message
from downrange_telemetry.samples import NO_END


def decode(body, content_type=None):
    if isinstance(body, pa.Table):
        body, content_type = wire.frames_to_arrow([body]), ARROW
    samples = decode_message(Message("dump.1", body, content_type), None).samples
    names = [samples.names[chn] for chn in samples.chn]
    ends = [None if end == NO_END else end for end in samples.end.tolist()]
    return list(zip(names, samples.beg.tolist(), ends, samples.values(), strict=True))


def one(sample, name="x"):
    return f'{{"channels": {{{json.dumps(name)}: [{sample}]}}}}'.encode()


def nested(depth):
    return one(f'{{"beg": 0, "val": {"[" * depth}{"]" * depth}}}')


@pytest.mark.parametrize(
    ("sample", "expected"),
    [
        ('{"beg": -5, "val": 18446744073709551615}', (-5, None, 2**64 - 1)),
        ('{"beg": 1e6, "end": null, "val": 1.0}', (10**6, None, 1.0)),
        ('{"beg": 0, "end": 0, "val": false}', (0, 0, False)),
        ('{"beg": 0, "val": NaN}', (0, None, math.nan)),
        ('{"beg": 0, "val": "NaN"}', (0, None, "NaN")),
        ('{"beg": 0, "val": "-Infinity", "type": "float"}', (0, None, -math.inf)),
        ('{"beg": 0, "val": "AP8=", "type": "bytes"}', (0, None, b"\0\xff")),
        ('{"beg": 0, "val": {"type": [null]}}', (0, None, {"type": [None]})),
    ],
)
def test_json_samples(sample, expected):
    body = b"\xef\xbb\xbf" + one(sample)
    assert repr(decode(body, "Application/JSON; charset=utf-8")) == repr([("x", *expected)])


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"", "not valid JSON"),
        (b"\xff", "not valid JSON"),
        (b"[]", "must be an object"),
        (b'{"channels": {}, "replace": true}', "unknown key 'replace'"),
        (b'{"channels": {"a": [], "a": []}}', "duplicate key"),
        (b'{"channels": {"a": 1}}', "must be a list"),
        (one("1"), "is not an object"),
        (one('{"beg": 0, "value": 1}'), "unknown key 'value'"),
        (one('{"beg": 0, "val": null}'), "missing or null"),
        (one('{"val": 1}'), '"beg" is missing'),
        (one('{"beg": true, "val": 1}'), '"beg" is True'),
        (one('{"beg": 0.5, "val": 1}'), "whole microseconds"),
        (one('{"beg": 1700000000000000000, "val": 1}'), "outside the years"),
        (one('{"beg": 2, "end": 1, "val": 1}'), "sample at 2: end is before beg"),
        (one('{"beg": 0, "val": 18446744073709551616}'), "64 bits"),
        (one('{"beg": 0, "val": {"\\u0000": 1}}'), "NUL"),
        (one('{"beg": 0, "val": "\\ud800"}'), "not valid JSON"),
        (one('{"beg": 0, "val": "?", "type": "bytes"}'), "not base64"),
        (one('{"beg": 0, "val": [], "type": "float"}'), '"type" is'),
        (one(f'{{"beg": 0, "val": "{"x" * (2**20 + 1)}"}}'), "over 1,048,576 bytes"),
        (one("", ""), "name is empty"),
        (one("", "n" * 257), "the limit is 256"),
        (one('{"beg": 0, "val": 1}', "_schema"), "a value of _schema"),
        (one('{"beg": 0, "val": {"channelName": "a", "merge": "yes"}}', "_schema"), "merge"),
        (one('{"beg": 0, "val": {"severity": "info"}}', "_notification"), "text"),
        (nested(33), "limit of 32"),
        (nested(100_000), "limit of 32"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_json_names_its_cause(body, cause):
    with pytest.raises((FormatError, RefusedError), match=cause):
        decode(body)


def test_input_at_a_limit_is_taken():
    assert len(decode(nested(32))) == 1
    assert len(decode(one(f'{{"beg": {2**53}, "val": "{"x" * 2**20}"}}', "n" * 256))) == 1


@pytest.mark.parametrize(
    ("value", "data_type", "expected"),
    [
        (-7, pa.int8(), -7),
        (2**64 - 1, pa.uint64(), 2**64 - 1),
        (0.5, pa.float16(), 0.5),
        (0.1, pa.float32(), float(np.float32(0.1))),
        (True, pa.bool_(), True),
        ("é", pa.large_string(), "é"),
        ("é", pa.string_view(), "é"),
        ("ON", pa.dictionary(pa.int8(), pa.string()), "ON"),
        (b"ab", pa.binary(2), b"ab"),
        (b"", pa.binary(), b""),
        (-1, pa.timestamp("ns"), -1),
        (dt.date(1970, 1, 2), pa.date32(), 86_400 * 10**6),
        (Decimal("1.25"), pa.decimal128(5, 2), 1.25),
        ({"a": [1]}, pa.struct([("a", pa.list_(pa.int8()))]), {"a": [1]}),
        ({"k": 1}, pa.map_(pa.string(), pa.int8()), {"k": 1}),
        ('{"a": 1.0}', pa.json_(), {"a": 1.0}),
    ],
    ids=str,
)
def test_arrow_values(value, data_type, expected):
    table = pa.table({"beg": [1, 2], "x": pa.array([None, value], data_type)})
    assert repr(decode(table)) == repr([("x", 2, None, expected)])


def test_arrow_times_may_be_timestamps_and_a_channel_may_be_named_end():
    table = pa.table(
        {
            "x": [1, 2],
            "empty": [None, None],
            "beg": pa.array([-1, 2_000], pa.timestamp("ns", "Asia/Tokyo")),
            "end": pa.array([1, None], pa.timestamp("s")),
        }
    )
    assert decode(table) == [("x", -1, 10**6, 1), ("x", 2, None, 2)]
    assert decode(make_frame([5], [Column("end", pa.array([9]))])) == [("end", 5, None, 9)]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"x": [1]}, "needs one column `beg`"),
        ({"beg": pa.array([None], pa.int64()), "x": [1]}, "'beg': a time is null"),
        ({"beg": ["2025"], "x": [1]}, "not string"),
        ({"beg": [0.5], "x": [1]}, "'beg'"),
        ({"beg": [2**60], "x": [1]}, "outside the years"),
        ({"beg": [0], "end": [-(2**63)], "x": [1]}, "outside the years"),
        ({"beg": [0], "x": [[dt.date(2025, 1, 1)]]}, "cannot hold a date"),
        ({"beg": np.zeros(2_000_001, "i1"), "x": np.zeros(2_000_001, "i1")}, "2,000,000 samples"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arrow_names_its_cause(columns, cause):
    with pytest.raises(FormatError, match=cause):
        decode(pa.table(columns))


def compressed(table):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(
        sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")
    ) as out:
        out.write_table(table)
    return sink.getvalue().to_pybytes()


def test_compressed_arrow_is_measured_before_it_is_unpacked():
    assert decode(compressed(pa.table({"beg": [1], "x": ["a"]})), ARROW) == [("x", 1, None, "a")]
    bomb = compressed(pa.table({"beg": np.zeros(2**24 + 1, np.int64)}))
    assert len(bomb) < 10**5
    with pytest.raises(FormatError, match="unpacks to 134,217,736 bytes"):
        decode(bomb, ARROW)


def test_a_dictionary_cannot_multiply_a_large_value():
    column = pa.DictionaryArray.from_arrays([0] * 200, ["x" * 2**20])
    with pytest.raises(FormatError, match="in all"):
        decode(pa.table({"beg": range(200), "x": column}))


def test_altered_arrow_is_decoded_or_refused_and_never_crashes():
    rng = random.Random(0)
    columns = {"beg": [1, 2], "a": [1.5, None], "b": pa.array(["x", "y"]).dictionary_encode()}
    body, refused = wire.frames_to_arrow([pa.table(columns | {"c": [[1], []]})]), 0
    for _ in range(1_500):
        altered = bytearray(body[: rng.choice([len(body), len(body), rng.randrange(1, len(body))])])
        altered[rng.randrange(len(altered))] = rng.randrange(256)
        try:
            decode(bytes(altered), ARROW)
        except FormatError:
            refused += 1
    assert 300 < refused < 1_500
