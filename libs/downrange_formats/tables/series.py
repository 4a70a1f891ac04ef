"""Several series in one table: the columns that tell them apart, and their channels' names."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from downrange_formats.errors import quote
from downrange_formats.tables.findings import Findings


def joined(parts: Sequence[pa.Array | str]) -> pa.Array:
    """The parts of each row with points between them. An empty cell is left out."""
    texts = [each if isinstance(each, str) else each.cast(pa.string()) for each in parts]
    # The last is never null, because Arrow drops a row that has only nulls to skip.
    names = pc.binary_join_element_wise(*texts, "", ".", null_handling="skip")
    return pc.utf8_slice_codeunits(names, 0, -1)


def telling_apart(found: Iterable[tuple[str, dict[str, str]]]) -> list[str]:
    """The columns in which one channel has several values, given each channel's rows' tags."""
    first: dict[str, dict[str, str]] = {}
    differs: dict[str, bool] = defaultdict(bool)
    for channel, tags in found:
        other = first.setdefault(channel, tags)
        for column in other | tags:
            differs[column] |= (other.get(column) or "") != (tags.get(column) or "")
    return [column for column, does in differs.items() if does]


def warn_split(columns: Sequence[str], findings: Findings) -> None:
    findings.warn(
        "split",
        f"The file has several series, so the values of {', '.join(map(quote, columns))} go into "
        "the channels' names. To get the same names from every file, give --series COLUMN.",
    )


class SeriesWatch:
    """Warns if a column that is named like a tag has several values."""

    def __init__(self, name: str, findings: Findings) -> None:
        self._name, self._findings = name, findings
        self._values: set[object] = set()

    def see(self, cells: pa.Array) -> None:
        if len(self._values) < 2:
            self._values.update(cells.drop_null().unique()[:2].to_pylist())
        if len(self._values) > 1:
            self._findings.warn(
                f"series {self._name}",
                f"The column {quote(self._name)} has several values. If it tells series apart, "
                f"they are mixed in the same channels: give --series {quote(self._name)}.",
            )
