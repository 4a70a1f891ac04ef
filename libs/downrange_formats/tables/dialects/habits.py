"""How a tool's table differs from a plain one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Habits:
    tool: str | None = None
    names: Sequence[str] | None = None
    """The columns' names without the tool's marks."""
    tags: Sequence[str] = ()
    """The columns that say which series a row belongs to."""
    time_column: str | None = None
    """For when no column is clearly the time."""
    layout: str | None = None
    blanks: Sequence[str] = ()
    """Cells that stand for no sample."""
    is_local: bool = False
    """Its times have no zone, and are those of the machine that wrote it."""
    is_guarded: bool = False
    """Its text has the apostrophes of `formulas`, and its numbers have no separators."""
    rewrite: Callable[[bytes], bytes] = bytes
    """See `records.Dialect`."""
