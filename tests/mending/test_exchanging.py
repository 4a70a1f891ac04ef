"""The channels that a reprocess may leave alone without looking at the store."""

import math

from downrange_ingest.mending.exchanging import of_changed_channels
from downrange_telemetry.samples import Samples


def samples(**channels):
    """Each is a list of a begin and a value."""
    beg, val = zip(*(pair for own in channels.values() for pair in own), strict=True)
    return Samples.of(list(channels), list(map(len, channels.values())), beg, beg, val)


def test_only_channels_that_are_equal_throughout_are_left_out():
    same = {"number": [(0, 1.5), (1, math.nan)], "text": [(0, "on"), (1, b"off")]}
    changed = {
        "value": ([(0, 1), (1, 2)], [(0, 1), (1, 3)]),
        "time": ([(0, 1)], [(1, 1)]),
        "count": ([(0, 1)], [(0, 1), (1, 1)]),
        "kind": ([(0, 1)], [(0, True)]),
        "label": ([(0, "SAFE")], [(0, "IDLE")]),
        "member": ([(0, {"on": 1})], [(0, {"on": True})]),
    }
    before, after = ({name: pair[side] for name, pair in changed.items()} for side in (0, 1))
    old, new = of_changed_channels(
        samples(**same, **before, gone=[(0, 1)]), samples(added=[(0, 1)], **after, **same)
    )
    assert [name for name, _ in old.spans()] == [*changed, "gone"]
    assert [name for name, _ in new.spans()] == ["added", *changed]
