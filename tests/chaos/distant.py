"""A distant vehicle that sends files into one long live pass, which is replanned now and then."""

import asyncio
from contextlib import suppress

from downrange_runtime.errors import RefusedError
from tests.catalog.making import noise, product
from tests.loop.conftest import playback
from tests.loop.craft import soon

DISTANT = 7010


class Distant:
    def __init__(self, folder):
        self._folder, self.sizes = folder, {}

    async def round(self, client, insist, index):
        # A play or a replan whose answer was lost has happened all the same.
        with suppress(RefusedError):
            if not index:
                file, _ = soon(playback(0, duration="9d"), seconds=-1, duration="10d")
                await insist(client.plans.submit, DISTANT, "live", file)
                await insist(client.plans.play, DISTANT, "live", live=True)
            elif index % 4 == 0:
                await insist(client.plans.replan, DISTANT)
        path = self._folder / f"distant-{index}.fdp"
        self.sizes[path.name] = path.write_bytes(product(noise(70_000 + index), seconds=index))
        await insist(client.send_file, DISTANT, path)
        await asyncio.sleep(2)

    async def findings(self, client):
        found = await client.catalog.passes(DISTANT, limit=10_000)
        if (await client.plans.status(DISTANT))["state"] != "playing":
            yield f"vehicle {DISTANT}'s live play has ended"
        if "unplanned" in found:
            yield f"{len(found['unplanned'])} files of vehicle {DISTANT} fell outside its pass"
        actual, sent = sum(each["actual"] for each in found["passes"]), sum(self.sizes.values())
        if actual != sent:
            yield f"vehicle {DISTANT}'s passes count {actual} bytes, and {sent} were sent"
