"""A vehicle whose rows are retired as soon as they come, and that is reprocessed and edited."""

import asyncio

from downrange.commands import runs
from downrange_runtime.errors import RefusedError
from tests.formats import xtce_writer as xtce
from tests.mending.rig import T0, S, definition

AGING = 7005


class Aging:
    def __init__(self):
        self.shift = 0
        """What the formula that was set last adds."""
        self.raw, self.gain = {}, 1
        """The raw value at each second, as it must be stored, and what it is multiplied by."""
        self.run = None

    async def round(self, client, insist, index):
        """Each round's packets fall between those of the rounds before."""
        mender = client.mending

        async def finish(job):
            job = await insist(mender.wait, job)
            if job.state != "done":
                raise RefusedError(f"the job {job.kind} {job.state}: {job.error}")

        await insist(client.register_xtce, AGING, definition(self.gain))
        new = {T0 + 100 * n + index % 100: index % 100 + n for n in range(20)}
        body = b"".join(
            xtce.packet(bytes([v, 0]), count=n, time=t) for n, (t, v) in enumerate(new.items())
        )
        await insist(client.publish_packets, AGING, body, stream="dump")
        self.raw |= new
        await self._mark(client, insist, index)
        await insist(client.derived.set, AGING, "shifted", f"A + B + {index}")
        self.shift = index
        for job in await insist(mender.apply_retention, AGING):
            await finish(job)
        if index % 2:
            second = min(new)
            await finish(
                await insist(mender.delete, AGING, "A", begin=second * S, end=second * S + 1)
            )
            del self.raw[second]
        else:
            self.gain += 1
            await insist(client.register_xtce, AGING, definition(self.gain))
            await finish(await insist(mender.reprocess, AGING))
        await asyncio.sleep(2)

    async def _mark(self, client, insist, index):
        """A run is added and renamed, and the one before deleted. Each id outlasts an outage."""
        name, named = f"round {index}", {"vehicle": AGING, "id": str(index)}
        await insist(client.runs.add, AGING, "new", begin=T0 * S, end=(T0 + 2_000) * S)
        await insist(client.ask, runs.CHANGE, **named, name="new", new_name=name)
        if self.run:
            await insist(client.ask, runs.DELETE, **named, name=self.run)
        self.run = name

    async def findings(self, client):
        for job in await client.mending.apply_retention(AGING):
            await client.mending.wait(job)
        [usage] = await client.mending.retention(AGING)
        if usage.intervals["rows"] or not usage.intervals["retired"]:
            yield f"vehicle {AGING} has rows that were not retired"
        expected = [(second * S, raw * self.gain) for second, raw in sorted(self.raw.items())]
        if [(e.beg, e.val) for e in await client.fetch_samples(AGING, "A")] != expected:
            yield f"the retired samples of vehicle {AGING} are not those that were sent"
        if [each.name for each in await client.runs.list(AGING)] != [self.run]:
            yield f"vehicle {AGING} does not have just the run {self.run}"
        [found] = (await client.runs.stats(AGING, self.run, "A"))["channels"]
        if (found["count"], found["max"]) != (len(expected), max(v for _, v in expected)):
            yield f"the figures of vehicle {AGING}'s run disagree with its samples"
        if (await client.archive.values(AGING, "A"))["A"].to_pylist() != [v for _, v in expected]:
            yield f"the archive disagrees with the retired samples of vehicle {AGING}"
        derived = {each.beg: each.val for each in await client.fetch_samples(AGING, "shifted")}
        if any(derived.get(beg) != value + self.shift for beg, value in expected):
            yield f"the derived channel of vehicle {AGING} does not follow its formula"
