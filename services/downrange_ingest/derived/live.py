"""Gives subscribers the samples of derived channels, beside the commits and never in their way."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from itertools import islice

import numpy as np

from downrange_ingest.storage.transactions import Known
from downrange_runtime import metrics
from downrange_runtime.tasks import repeat
from downrange_telemetry.derived.formulary import Formulary
from downrange_telemetry.derived.formulas import sources_of, using
from downrange_telemetry.derived.reading import following
from downrange_telemetry.layout import Mask
from downrange_telemetry.recent import Recent
from downrange_telemetry.samples import Samples

_MOST_WAITING = 500_000
# Long windows are dear. Resting lets more commits share the work, and leaves ingest its time.
_REST_FACTOR, _MOST_REST_S = 1, 1
_DAY_S = 86_400
_REMEMBERED, _BYTES_PER_REMEMBERED = 256, 100

_SENT = metrics.counter(
    "derived_samples", "Live samples of derived channels that were given to subscribers."
)
_SKIPPED = metrics.counter(
    "derived_commits_skipped", "Live commits that came too fast for derived samples to be sent."
)


class LiveDeriver:
    def __init__(
        self, formulary: Formulary, send: Callable[[int, Samples], Awaitable[None]]
    ) -> None:
        self._formulary, self._send = formulary, send
        self._waiting: dict[int, list[Samples]] = {}
        self._weight, self._wake = 0, asyncio.Event()
        self._sent: Recent[dict[int, int]] = Recent(16 * 2**20)

    def hear(self, vehicle: int, known: Known | None, samples: Samples) -> None:
        if not len(samples) or (known and not self._formulary.may_have(vehicle, known.standing)):
            return
        if self._weight > _MOST_WAITING:
            _SKIPPED.inc()
            return
        self._waiting.setdefault(vehicle, []).append(samples)
        self._weight += samples.weight()
        self._wake.set()

    async def run(self) -> None:
        await repeat(self._step, _DAY_S, self._wake, name="derive")

    async def _step(self) -> bool:
        if not self._waiting:
            return False
        started, vehicle = time.monotonic(), next(iter(self._waiting))
        commits = self._waiting.pop(vehicle)
        self._weight -= sum(each.weight() for each in commits)
        live = Samples.join(commits)
        if formulas := using(await self._formulary.of(vehicle), set(live.names)):
            live = live[live.among(sources_of(formulas))].canonical()
            async for made in following(self._formulary.database, vehicle, formulas, live):
                if len(made := made[self._are_news(vehicle, made)]):
                    await self._send(vehicle, made)
                    _SENT.inc(len(made))
        await asyncio.sleep(min(_MOST_REST_S, _REST_FACTOR * (time.monotonic() - started)))
        return True

    def _are_news(self, vehicle: int, made: Samples) -> Mask:
        """A sample follows from each of its sources' commits, and is sent once."""
        found = np.zeros(len(made), bool)
        for name, span in made.spans():
            sent = self._sent.get((vehicle, name)) or {}
            pairs = list(zip(made.beg[span].tolist(), made.bits[span].tolist(), strict=True))
            found[span] = [sent.get(beg) != bits for beg, bits in pairs]
            sent.update(pairs[-_REMEMBERED:])
            for beg in list(islice(sent, max(0, len(sent) - _REMEMBERED))):
                del sent[beg]
            self._sent.put((vehicle, name), sent, _BYTES_PER_REMEMBERED * len(sent))
        return found
