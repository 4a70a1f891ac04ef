"""An F Prime vehicle on a link, which never waits for the ground, and an operator who commands it.

Only a kill of the link ends a connection. So nothing may be lost but what came just before one.
"""

import asyncio
import itertools
import time
from collections import Counter
from contextlib import asynccontextmanager, suppress

from downrange import RefusedError, UnavailableError
from tests.catalog.conftest import until
from tests.catalog.making import noise
from tests.link import making
from tests.link.flight import Flight

VEHICLE = 7006
# What the link has not read yet is lost with it, and on a busy machine it reads late.
LAST_MOMENTS_S = 2
LATEST_S = 10


class Radio(Flight):
    def __init__(self):
        super().__init__()
        self.connections = []
        """For each, the number of each sample that was sent on it, and when."""
        self.files, self.issued, self.obeyed, self.refused = {}, {}, [], set()
        self.figures, self._writer = Counter(), None

    @asynccontextmanager
    async def listening(self):
        async with await asyncio.start_server(self._serve, "127.0.0.1", 0) as server:
            address = f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            self.link = {"vehicle": VEHICLE, "connect": address, "framing": "tm", "uplink": True}
            yield self
            if self._writer:
                self._writer.close()

    @asynccontextmanager
    async def flying(self, client):
        await client.register_xtce(VEHICLE, making.dictionary())
        tasks = [asyncio.create_task(each) for each in (self._transmit(), self._command(client))]

        async def works():
            stored = self.obeyed and await client.fetch_samples(VEHICLE, "eps.Volts")
            return any(int(each.val) in self.files for each in stored)

        try:
            # Or faults that follow each other closely might leave nothing to check.
            await until(works)
            yield
        finally:
            for each in tasks:
                each.cancel()
            for each in tasks:
                with suppress(asyncio.CancelledError):
                    await each

    async def _serve(self, reader, writer):
        self._writer = writer
        self.connections.append([])
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            await self._listen(reader)
        writer.close()

    async def _transmit(self):
        for number in itertools.count():
            await asyncio.sleep(0.2)
            if self._writer and not self._writer.is_closing():
                if number % 20 == 0:
                    self.files[number] = noise(2_000, number)
                    self.file(f"{number}.bin", self.files[number])
                self.volts(making.NOW_S + number, number)
                self.connections[-1].append((number, time.monotonic()))

    async def _command(self, client):
        for name in map(str, itertools.count()):
            self.issued[name] = time.monotonic()
            try:
                await client.commands.send(VEHICLE, "sat.SET", "RUN", 0, name)
            except RefusedError:
                self.refused.add(name)
            except UnavailableError:
                pass
            await asyncio.sleep(1)

    def obey(self, opcode, arguments):
        self.obeyed.append((arguments[4:].decode(), time.monotonic()))
        return super().obey(opcode, arguments)

    async def check(self, client):
        stored = [int(each.val) for each in await client.fetch_samples(VEHICLE, "eps.Volts")]
        if len(kept := set(stored)) < len(stored):
            yield "the link doubled samples"
        for sent in self.connections:
            last_s = (
                sent[-1][1] - LAST_MOMENTS_S if sent and sent is not self.connections[-1] else None
            )
            if lost := [n for n, at in sent if n not in kept and (last_s is None or at < last_s)]:
                yield f"the link lost the samples {lost[:9]}, and not in its last moments"
        # A file's packets go just before the sample of its number.
        whole = kept & self.files.keys()
        for number in whole:
            if (
                await client.store.read(f"/vehicles/{VEHICLE}/files/{number}.bin")
                != self.files[number]
            ):
                yield f"the link's file {number} is not whole"
        states = {e["arguments"][2]: e["state"] for e in await client.commands.history(VEHICLE)}
        counts = Counter(name for name, _ in self.obeyed)
        for name, at in self.obeyed:
            if counts[name] > 1:
                yield f"the command {name} went out {counts[name]} times"
            if at > self.issued[name] + LATEST_S + LAST_MOMENTS_S:
                yield f"the command {name} went out late"
            if name in self.refused or states.get(name, "refused") == "refused":
                yield f"the command {name} went out, but was refused or is not in the history"
        if still_open := [
            name for name, state in states.items() if state in ("sent", "dispatched")
        ]:
            yield f"the commands {still_open} have no outcome"
        self.figures = {
            "samples": len(kept),
            "lost at its kills": sum(map(len, self.connections)) - len(kept),
            "files": len(whole),
            "commands obeyed": len(counts),
            "commands refused": len(self.refused),
        }
