"""One message's worth of samples, on its way to the store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple, Self

from downrange.messages import Replace
from downrange_formats.fprime.commands import Answer
from downrange_ingest.rules.preparing import Prepared
from downrange_telemetry.packets import Packets, Source
from downrange_telemetry.samples import Samples


class Received(NamedTuple):
    packets: Packets
    definition: str | None
    prefix_bytes: int


@dataclass(frozen=True, slots=True)
class Batch:
    samples: Samples
    hints: Mapping[str, bytes] = field(default_factory=dict)
    """What the sender knows of each channel's schema, as a JSON object."""
    replace: Replace | None = None
    digest: str = ""
    """Tells the messages of one replace apart."""
    redelivered: bool = False
    guess: Prepared | None = None
    """Rows made ahead of time. They are used only if these very samples are then added."""
    received: tuple[Received, ...] = ()
    """The packets that it came from, for the packet log."""
    answers: Sequence[Answer] = ()
    """The events among them that answer commands."""

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        """End to end. A replace must be alone."""
        if len(batches) == 1:
            return batches[0]
        # Packets that were decoded together share their hints.
        hints = [each.hints for each in batches]
        hints = [own for own, after in pairwise([*hints, {}]) if own is not after]
        return replace(
            batches[0],
            samples=Samples.join([each.samples for each in batches]),
            hints={name: hint for each in hints for name, hint in each.items()},
            redelivered=any(each.redelivered for each in batches),
            received=tuple(lot for each in batches for lot in each.received),
        )

    def lots(self, stream: str) -> list[tuple[Source, Packets]]:
        return [
            (Source(stream, *lot[1:]), lot.packets) for lot in self.received if len(lot.packets)
        ]
