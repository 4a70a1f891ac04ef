"""Users' deletes, renames and replaces, which hold for what came before them.

A vehicle's ledger lists them. It is applied to a message that was received before some of them,
and to what logged packets give when they are decoded again.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from downrange_formats.limits import SCHEMA
from downrange_ingest.rules.descriptions import about
from downrange_telemetry.layout import whole_range
from downrange_telemetry.packets import Source
from downrange_telemetry.samples import Samples

Kind = Literal["delete", "rename", "replace", "delete_vehicle"]


@dataclass(frozen=True, slots=True)
class Edit:
    seq: int
    """The vehicle's revision when it was recorded."""
    at: int
    kind: Kind
    channels: list[str]
    """None named is all of them, and their packets."""
    begin: int
    end: int
    to: str | None = None
    by: str | None = None
    apids: list[int] | None = None
    """Of a replace that left what other APIDs' packets gave."""


def edited(samples: Samples, edits: Iterable[Edit]) -> Samples:
    for edit in edits:
        names = set(edit.channels)
        if (edit.begin, edit.end) == whole_range(None, None) and edit.kind != "replace":
            samples = samples[~(about(samples, names) if names else samples.among({SCHEMA}))]
        if edit.to:
            samples = renamed(samples, edit.channels[0], edit.to)
        else:
            own = samples.among(names) if names else ~samples.among({SCHEMA})
            samples = samples[~(own & samples.beginning(edit.begin, edit.end))]
    return samples


def renamed(samples: Samples, name: str, to: str) -> Samples:
    if name not in samples.names:
        return samples
    numbers: dict[str, int] = {}
    own = [numbers.setdefault(to if n == name else n, len(numbers)) for n in samples.names]
    return replace(samples, names=list(numbers), chn=np.array(own, np.int64)[samples.chn])


def repeated(logged: Source, again: Source, renames: Collection[int]) -> Source:
    """The source of a logged packet once it has come again. `renames` has those edits' numbers."""
    decodings = sorted(dict.fromkeys(logged.decodings + again.decodings), key=lambda each: each[1])
    # Coming later, it gives all that it gave before, unless a rename has moved some of that.
    needed = [
        (definition, after)
        for definition, after in decodings
        if not any(
            other == definition and after < later and not any(after < n <= later for n in renames)
            for other, later in decodings
        )
    ]
    if set(needed) == set(logged.decodings):
        return logged
    *earlier, (definition, after) = needed
    return logged._replace(definition=definition, after=after, earlier=tuple(earlier))
