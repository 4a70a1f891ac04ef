"""Sets of bytes, as sorted ranges that neither touch nor overlap."""

from bisect import bisect_left, bisect_right
from operator import itemgetter

Ranges = list[tuple[int, int]]

_BEGIN, _END = itemgetter(0), itemgetter(1)


def add(ranges: Ranges, begin: int, end: int) -> None:
    if begin < end:
        first, last = bisect_left(ranges, begin, key=_END), bisect_right(ranges, end, key=_BEGIN)
        if first < last:
            begin, end = min(begin, ranges[first][0]), max(end, ranges[last - 1][1])
        ranges[first:last] = [(begin, end)]


def union(ranges: Ranges, others: Ranges) -> Ranges:
    both = [*ranges]
    for each in others:
        add(both, *each)
    return both


def covers(ranges: Ranges, begin: int, end: int) -> bool:
    index = bisect_right(ranges, begin, key=_BEGIN)
    return begin == end or (index > 0 and end <= ranges[index - 1][1])


def clip(ranges: Ranges, size: int) -> Ranges:
    return [(begin, min(end, size)) for begin, end in ranges if begin < size]


def holes(ranges: Ranges, size: int) -> Ranges:
    edges = [0, *(edge for each in ranges for edge in each), size]
    return [(begin, end) for begin, end in zip(edges[::2], edges[1::2], strict=True) if begin < end]
