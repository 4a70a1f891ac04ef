"""The measures that decide a refusal never make input look larger than it is."""

import json

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from downrange_formats.expansion import sizes
from downrange_formats.json_size import has_more_containers
from downrange_telemetry.values import size

TEXT = st.text('\\"[{,a', max_size=6)
DOCUMENTS = st.recursive(
    TEXT, lambda inner: st.lists(inner) | st.dictionaries(TEXT, inner), max_leaves=8
)


def containers(value):
    members = list(value.values()) if isinstance(value, dict) else value
    return 0 if isinstance(value, str) else 1 + sum(map(containers, members))


@given(DOCUMENTS)
def test_only_marks_outside_of_text_are_counted(document):
    text, count = json.dumps(document).encode(), containers(document)
    assert has_more_containers(text, count - 1) and not has_more_containers(text, count)


WORDS, ROWS = ["a", None, "long " * 9, "é"], [[1], None, [2, 3, 4], []]


@pytest.mark.parametrize(
    "array",
    [
        *(pa.array(WORDS, kind) for kind in (pa.string(), pa.large_binary(), pa.string_view())),
        *(pa.array(ROWS, kind(pa.int8())) for kind in (pa.list_, pa.large_list, pa.list_view)),
        pa.array([[1, 2], None, [3, 4]], pa.list_(pa.int8(), 2)),
        pa.array(WORDS).dictionary_encode(),
        pa.RunEndEncodedArray.from_arrays([2, 5], ["a", "bcd"]),
        pa.array([{"a": 1, "bc": ["d"]}, None, {"a": 2, "bc": ["ef", "g"]}]),
        pa.array([{"a": 1}, None, {"bc": 2, "d": 3}], pa.map_(pa.string(), pa.int8())),
    ],
    ids=lambda array: str(array.type),
)
def test_an_array_is_measured_as_the_store_measures_its_values(array):
    for part in array, array[1:]:
        values = part.to_pylist(maps_as_pydicts="strict")
        assert sizes(part).tolist() == [0 if each is None else size(each) for each in values]
