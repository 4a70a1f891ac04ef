"""Whether a batch may be stored as it is, given its vehicle's edits and what has expired."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from downrange_formats.limits import INTERNAL
from downrange_formats.times import format_time
from downrange_ingest.batch import Batch
from downrange_ingest.rules.edits import Edit, edited
from downrange_runtime.database import Document
from downrange_runtime.errors import RefusedError
from downrange_telemetry.layout import SHORT_US, Ints
from downrange_telemetry.samples import Samples
from downrange_telemetry.standing import Span, Standing, meeting


def is_admitted(batch: Batch, standing: Standing) -> bool:
    """The quick look. Most batches need no other."""
    if standing.deleted or is_concerned(batch, standing):
        return False
    return not standing.expired or not (
        batch.replace or meeting(standing.expired_spans, *[batch.samples.beg] * 2).any()
    )


def is_concerned(batch: Batch, standing: Standing) -> bool:
    if max(batch.received_us, batch.edited_at) < standing.edited_at:
        return True
    return bool(standing.pending and must_wait(batch, standing.pending))


def must_wait(batch: Batch, pending: Document) -> bool:
    """An edit that is under way would take what is stored in its range now for older data."""
    samples, names, begin, end = (
        batch.samples,
        pending["channels"],
        pending["begin"],
        pending["end"],
    )
    is_named = not names or not set(names).isdisjoint(samples.names)
    if is_named and batch.replace and batch.replace.begin < end and batch.replace.end > begin:
        return True
    if names:
        return bool((samples.among(set(names)) & samples.beginning(begin, end)).any())
    times = np.concatenate([samples.beg, *(each.packets.time for each in batch.received)])
    return bool(((times >= begin) & (times < end)).any())


def as_edited(batch: Batch, edits: Sequence[Edit]) -> Batch:
    """After the deletes and renames that followed its reception."""
    if not edits:
        return batch
    if any(each.kind == "delete_vehicle" for each in edits):
        return Batch(Samples.empty())
    received, hints = batch.received, batch.hints
    for edit in edits:
        if not edit.channels:
            received = tuple(
                lot._replace(packets=own[(own.time < edit.begin) | (own.time >= edit.end)])
                for lot in received
                for own in [lot.packets]
            )
        elif edit.to:
            hints = {edit.to if n == edit.channels[0] else n: each for n, each in hints.items()}
    return replace(
        batch,
        samples=edited(batch.samples, edits),
        hints=hints,
        guess=None,
        received=received,
        edited_at=max(each.at for each in edits),
        after=edits[0].seq - 1,
    )


def check_writable(batch: Batch, standing: Standing) -> None:
    if not standing.expired:
        return
    beg = batch.samples.beg[~batch.samples.among(INTERNAL)]
    refuse_expired(standing.expired_spans, beg, beg)
    if batch.replace and set(batch.samples.names) - INTERNAL:
        first, last = np.array([[batch.replace.begin], [batch.replace.end - 1 + SHORT_US]])
        refuse_expired(standing.frozen_spans, first, last)


def refuse_expired(spans: Sequence[Span], first: Ints, last: Ints) -> None:
    if (is_met := meeting(spans, first, last)).any():
        time = int(first[is_met][0])
        begin, end = next(each for each in spans if each[1] > time)
        raise RefusedError(
            f"retention has left only means from {format_time(begin)} to {format_time(end)}, so "
            "samples there cannot be added or changed; to store that range anew, first "
            "delete whole minutes that cover it, with `downrange telemetry delete --begin --end`",
            code="expired",
        )
