"""Which collection and which row a sample belongs in.

A level is an index into both lists of durations. Synthetic level k sums up the real levels below
k, so a reader at level k needs `syn` k and the real levels from k up, and nothing is counted
twice. Each synthetic duration divides the next, so one level can be built from the one below.
"""

from bisect import bisect_right

import numpy as np
from numpy.typing import NDArray
from pymongo import IndexModel

from downrange_formats.limits import MAX_TIME_US

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

DATABASE = "samples"
FORMAT_VERSION = 3

_S = 10**6
REAL_US = (0, 500, 5_000, 50_000, 500_000, 5 * _S, 30 * _S, 300 * _S, 1_800 * _S, 21_600 * _S)
SYN_US = (100, 1_000, 10_000, 100_000, _S, 10 * _S, 60 * _S, 600 * _S, 3_600 * _S, 86_400 * _S)
BUCKET_US = tuple(100 * duration or 500 for duration in REAL_US)
LEVELS = range(len(REAL_US))
TOP = LEVELS[-1]
CELLS_PER_ROW = 50
MINUTE = SYN_US.index(60 * _S)
"""Retention leaves the rows from this level up. Samples of the levels below are short."""
MINUTE_US, SHORT_US = SYN_US[MINUTE], REAL_US[MINUTE]

REAL = tuple(f"real_{duration}" for duration in REAL_US)
SYN = tuple(f"syn_{duration}" for duration in SYN_US)

INTERVAL_US = 2**23 * 1000
"""The archive's unit of rebuilding, for each of which ingest keeps a revision."""


def _index(*fields: str, unique: bool = True) -> list[IndexModel]:
    # Each starts with the vehicle, so that the collection can be sharded by it.
    return [IndexModel([(name, 1) for name in ("veh", *fields)], unique=unique)]


IN_ORDER_RECEIVED, LOOSE = "in_order_received", "loose"
_PACKETS = [
    *_index("idx", "last", "first", unique=False),
    IndexModel(["veh", "from", "to", "first", "last"], name=IN_ORDER_RECEIVED),
    IndexModel(["veh", "loose"], name=LOOSE, partialFilterExpression={"loose": {"$exists": True}}),
]

COLLECTIONS = {
    **{name: _index("chn", "buk", unique=False) for name in REAL},
    **{name: _index("chn", "buk") for name in SYN},
    "vehicles": _index(),
    "definitions": _index(),
    "definition_versions": _index("version"),
    "packets": _PACKETS,
    "channels": _index("page"),
    "head": _index("seq"),
    "journal": _index("seq", unique=False),
    "bookmarks": _index(),
    "schemas": _index("chn"),
    "formulas": _index("name"),
    "intervals": _index("idx") + _index("seq", unique=False),
    "replaces": _index("id", "key"),
    "retired": _index("page"),
    "unmerged": _index("level", "buk"),
    "cold": _index("chn", "last") + _index("idx", "part", unique=False),
    "edits": _index("seq", unique=False),
    "jobs": [*_index("job"), IndexModel("state")],
    "turns": [],
    "links": _index("name"),
    "runs": [*_index("name"), IndexModel("deleted", expireAfterSeconds=3_600, sparse=True)],
    "commands": [*_index("id"), *_index("sent", unique=False), IndexModel("due", sparse=True)],
}

_ZSTD = {"storageEngine": {"wiredTiger": {"configString": "block_compressor=zstd"}}}
# Clustering by id would spare an index, but MongoDB 6 then reads all rows to find a list of ids.
OPTIONS = dict.fromkeys(REAL + SYN, _ZSTD)
"""For creating the collections. All code also works on collections that were made without."""


def whole_range(begin: int | None, end: int | None) -> tuple[int, int]:
    """A range whose open ends reach over all time."""
    return -MAX_TIME_US if begin is None else begin, MAX_TIME_US + 1 if end is None else end


def real_level(duration: int) -> int:
    return bisect_right(REAL_US, duration) - 1


def real_levels(beg: Ints, end: Ints) -> NDArray[np.int16]:
    durations = end - beg
    levels = np.zeros(len(durations), np.int16)
    if len(durations):
        # Most batches span one or two levels, and then this is far quicker than a search.
        lowest, highest = real_level(durations.min()), real_level(durations.max())
        levels += lowest
        for threshold in REAL_US[lowest + 1 : highest + 1]:
            levels += durations >= threshold
    return levels


def levels_in(levels: NDArray[np.int16]) -> list[int]:
    """The levels that occur, in ascending order."""
    present = int(np.bitwise_or.reduce(1 << levels))
    return [level for level in LEVELS if present >> level & 1]


def buckets(beg: Ints, levels: NDArray[np.int16]) -> Ints:
    """Each sample's bucket, at its own level."""
    present = levels_in(levels)
    # Dividing by one number is ten times as fast.
    return beg // (BUCKET_US[present[0]] if len(present) == 1 else np.array(BUCKET_US)[levels])


def level_for(min_duration: int) -> int:
    """The level that serves a resolution. At level 0 there are real samples only."""
    return max(0, bisect_right(SYN_US, min_duration) - 1)


def buckets_overlapping(level: int, begin: int, end: int) -> range:
    """The buckets of a real collection whose samples may overlap a range."""
    # A row is filed under its samples' begin, so an earlier bucket can reach into the range.
    reach = 0 if level == TOP else REAL_US[level + 1]
    return range((begin - reach) // BUCKET_US[level], (end - 1) // BUCKET_US[level] + 1)
