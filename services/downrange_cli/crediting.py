"""`telemetry import --pass`: counting a recording toward the pass that it was made in."""

import hashlib
import time
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

from downrange.pass_messages import MOST_GAPS, Gap, Signal
from downrange_runtime.errors import RefusedError

if TYPE_CHECKING:
    from downrange import Client
    from downrange_formats.recording import Recording


@dataclass(frozen=True, slots=True)
class Crediting:
    client: "Client"
    vehicle: int
    transmission: str
    recording: "Recording"
    began_s: float = field(default_factory=time.monotonic)

    @classmethod
    async def begin(
        cls, client: "Client", vehicle: int, name: str | None, recording: "Recording | None"
    ) -> Self | None:
        """Before the import, so that a wrong name stores nothing."""
        if name is None:
            return None
        if not recording:
            raise RefusedError("--pass is for a recording, and not for a table.", code="invalid")
        found = await client.catalog.find_pass(vehicle, name)
        return cls(client, vehicle, found["transmission"], recording)

    async def finish(self, files: list[dict[str, Any]]) -> None:
        signal, names = signal_of(self.recording), sorted(each["file"] for each in files)
        await self.client.catalog.credit(
            self.vehicle,
            self.transmission,
            recording=hashlib.sha256(repr((signal, names)).encode()).hexdigest(),
            took=round((time.monotonic() - self.began_s) * 1e6),
            files=names,
            telemetry=signal,
        )


def signal_of(recording: "Recording") -> Signal:
    """A file does not say when it was received, so its packets' own times stand for that."""
    report, tally = recording.report, recording.tally
    return Signal(
        first=min(recording.span, default=None),
        last=max(recording.span, default=None),
        packets=report.packets - report.idle,
        lost_frames=tally.lost_frames if tally.frames else None,
        gap_count=report.counts()["sequence_gaps"],
        gaps=[
            Gap(
                apid=each.apid,
                beg=each.beg,
                end=each.end,
                missing=each.missing,
                recovered=0 if each.beg < each.end else None,
            )
            for each in report.gaps[:MOST_GAPS]
        ],
    )
