"""A vehicle whose rows are retired as soon as they come, and that is reprocessed and edited."""

import asyncio

from downrange_runtime.errors import RefusedError
from tests.formats import xtce_writer as xtce
from tests.mending.rig import T0, S, definition

AGING = 7005


class Aging:
    def __init__(self):
        self.raw, self.gain = {}, 1
        """The raw value at each second, as it must be stored, and what it is multiplied by."""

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

    async def findings(self, client):
        for job in await client.mending.apply_retention(AGING):
            await client.mending.wait(job)
        [usage] = await client.mending.retention(AGING)
        if usage.intervals["rows"] or not usage.intervals["retired"]:
            yield f"vehicle {AGING} has rows that were not retired"
        expected = [(second * S, raw * self.gain) for second, raw in sorted(self.raw.items())]
        if [(e.beg, e.val) for e in await client.fetch_samples(AGING, "A")] != expected:
            yield f"the retired samples of vehicle {AGING} are not those that were sent"
        if (await client.archive.values(AGING, "A"))["A"].to_pylist() != [v for _, v in expected]:
            yield f"the archive disagrees with the retired samples of vehicle {AGING}"
