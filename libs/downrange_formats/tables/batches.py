"""Frames gathered into batches, and the rule that good rows come out before a bad one."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Protocol, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from downrange_formats.errors import FormatError, quote
from downrange_formats.frames import count_samples
from downrange_formats.tables.findings import Findings

BATCH_SAMPLES = 250_000
BATCH_BYTES = 8 * 2**20
# What a column costs in a message before its first value, with room for a long name.
_COLUMN_BYTES = 400


class _Lined(Protocol):
    @property
    def lines(self) -> Sequence[int]: ...


R = TypeVar("R", bound=_Lined)


class BadRow(Exception):
    """A fault in the rows at hand. Their reader knows which line of the file that is."""

    def __init__(self, row: int, cause: str, column: str | int | None = None) -> None:
        super().__init__(cause)
        self.row, self.cause, self.column = row, cause, column


def refuse(bad: pa.Array, cells: pa.Array, cause: str, column: str | int | None = None) -> None:
    """Raises for the first bad row, with its cell in place of `{}` in the cause."""
    if bad.true_count:
        row = pc.index(bad, True).as_py()
        raise BadRow(row, cause.replace("{}", quote(cells[row].as_py())), column)


def good_rows(
    rows: int, convert: Callable[[int], list[pa.Table]], findings: Findings
) -> Iterator[list[pa.Table]]:
    """Batches of the rows above the first bad one, then its BadRow.

    `convert(n)` makes frames of the first n rows. It works by column, so the fault that it meets
    first need not be the topmost: it is asked again with fewer rows until it finds none.
    """
    fault, order = None, dict(findings.order)
    while rows:
        try:
            frames = convert(rows)
        except BadRow as error:
            fault, rows, findings.order = error, error.row, dict(order)
        else:
            yield from _pack(frames)
            break
    if fault:
        raise fault


def good_lines(
    blocks: Iterable[R], convert: Callable[[R, int], list[pa.Table]], findings: Findings
) -> Iterator[list[pa.Table]]:
    """`good_rows` for each block of a text file. The fault names its row's line."""
    for rows in blocks:
        findings.lines = rows.lines
        try:
            yield from good_rows(len(rows.lines), partial(convert, rows), findings)
        except BadRow as bad:
            raise FormatError(bad.cause, line=rows.lines[bad.row], column=bad.column) from None


def _pack(frames: Iterable[pa.Table]) -> Iterator[list[pa.Table]]:
    batch: list[pa.Table] = []
    batch_samples = batch_bytes = 0
    for frame in frames:
        for piece, samples, size in _pieces(frame):
            full = batch_samples + samples > BATCH_SAMPLES or batch_bytes + size > BATCH_BYTES
            if batch and full:
                yield batch
                batch, batch_samples, batch_bytes = [], 0, 0
            batch.append(piece)
            batch_samples += samples
            batch_bytes += size
    if batch:
        yield batch


def _pieces(frame: pa.Table) -> Iterator[tuple[pa.Table, int, int]]:
    samples, size = count_samples(frame), frame.nbytes + _COLUMN_BYTES * frame.num_columns
    if (samples > BATCH_SAMPLES or size > BATCH_BYTES) and len(frame) > 1:
        yield from _pieces(frame.slice(0, len(frame) // 2))
        yield from _pieces(frame.slice(len(frame) // 2))
    elif samples:
        yield frame, samples, size
