"""The fast path from cells to BSON gives the rows that a plain loop gives."""

import bson
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from downrange_telemetry import synthetic
from downrange_telemetry.synthetic import FIELDS, Cells

CELL = st.tuples(st.floats(), st.integers(1, 2**31 + 1), st.floats(), st.floats())
PLACE = st.tuples(st.integers(0, 1), st.integers(-60, 110))


@given(st.dictionaries(PLACE, CELL, min_size=1), st.booleans())
def test_rows_equal_the_plain_ones(cells, has_a_full_row):
    if has_a_full_row:
        cells = {(1, index): (0.5, 7, -1.0, 1.0) for index in range(50)} | cells
    plain = {}
    for (chn, index), cell in sorted(cells.items()):
        blank = {"veh": 7, "chn": "aé"[chn], "buk": index // 50} | {f: [None] * 50 for f in FIELDS}
        for field, value in zip(FIELDS, cell, strict=True):
            plain.setdefault((chn, index // 50), blank)[field][index % 50] = value

    columns = zip(*(place + cell for place, cell in sorted(cells.items())), strict=True)
    rows = synthetic.encode(7, "aé", Cells(*map(np.array, columns)))
    found = [bson.decode(row.raw) for row in rows]
    for row in found:
        del row["_id"]
        row["buk"], row["ovr"] = int(row["buk"]), [each and int(each) for each in row["ovr"]]
    assert repr(found) == repr(list(plain.values()))
