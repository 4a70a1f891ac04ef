"""The live commit that reads nothing: a document for the head, and one for the packet log."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from downrange.messages import REALTIME, TelemetryStored
from downrange_ingest.batch import Batch
from downrange_ingest.rules.admitting import is_admitted
from downrange_ingest.rules.appending import plan_append
from downrange_ingest.storage import intervals
from downrange_ingest.storage.packet_log import PacketWriter
from downrange_ingest.storage.transactions import Known, VehicleTransactions
from downrange_runtime.writes import Write
from downrange_telemetry.head import Head
from downrange_telemetry.layout import INTERVAL_US
from downrange_telemetry.samples import Samples

# It is planned on the event loop, and shares its transaction with other vehicles.
MOST_WEIGHT = 20_000


@dataclass(frozen=True, slots=True)
class Appended:
    event: TelemetryStored
    samples: Samples
    head: Head


@dataclass(frozen=True, slots=True)
class Appender:
    transactions: VehicleTransactions
    packets: PacketWriter
    clock_us: Callable[[], int]

    async def append(self, vehicle: int, batch: Batch, basis: Known | None) -> Appended | None:
        """Store all of a batch of sorted live samples, or nothing and give None.

        With `basis`, only while that is still what is known of the vehicle.
        """
        if batch.replace or batch.redelivered or not 0 < batch.samples.weight() <= MOST_WEIGHT:
            return None
        # Other batches are handled only a few at a time, so waiting would gather nothing.
        plan, may_wait = partial(self._plan, vehicle, batch, basis), basis is not None
        return await self.transactions.run_unread(vehicle, plan, may_wait)

    def _plan(
        self, vehicle: int, batch: Batch, basis: Known | None, known: Known, revision: int
    ) -> tuple[Appended, list[Write]] | None:
        if basis not in (None, known):
            return None
        if not is_admitted(batch, known.standing):
            return None
        plan = plan_append(batch.samples, batch.hints, known.directory.entries)
        if not plan or (index := plan.first // INTERVAL_US) not in known.intervals:
            return None
        lots = batch.lots(REALTIME, known.standing.edit)
        if (writes := self.packets.append(vehicle, lots, known, revision)) is None:
            return None
        now, spans = self.clock_us(), {index: (plan.first, plan.last)}
        revisions, marks = intervals.revised(
            vehicle, known.intervals, spans, REALTIME, revision, now
        )
        writes += marks + known.directory.append(plan.samples, plan.states, revision, now)
        event = TelemetryStored(
            vehicle=vehicle,
            stream=REALTIME,
            channels=sorted(plan.states),
            beg=plan.first,
            end=plan.end,
            stored=len(plan.samples),
            duplicates=0,
            removed=0,
            lateness=0,
            intervals=revisions,
        )
        return Appended(event, plan.samples, known.directory.head), writes
