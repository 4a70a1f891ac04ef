"""A small F Prime 4 vehicle on a socket. It has `making.DICTIONARY`, and answers its commands."""

import asyncio
import struct
from binascii import crc_hqx
from collections import Counter
from contextlib import asynccontextmanager, suppress

from downrange_formats.times import now_us
from tests.catalog.making import packets
from tests.link import making
from tests.link.making import CHANNELS, EVENT, FILE


class Flight:
    def __init__(self):
        self.commands = []
        """The opcode and the arguments' bytes of each that has come."""
        self.framer, self._counts = making.Framer("tm", 256), Counter()

    @asynccontextmanager
    async def connected(self, port):
        reader, self._writer = await asyncio.open_connection("127.0.0.1", port)
        obeying = asyncio.create_task(self._listen(reader))
        try:
            yield self
        finally:
            obeying.cancel()
            self._writer.close()
            with suppress(asyncio.CancelledError, asyncio.IncompleteReadError, ConnectionError):
                await obeying

    def frames(self, descriptor, *bodies):
        made = []
        for each in bodies:
            made.append(making.fprime(descriptor, each, count=self._counts[descriptor]))
            self._counts[descriptor] += 1
        return self.framer.stream(made)

    def send(self, descriptor, *bodies):
        self._writer.write(self.frames(descriptor, *bodies))

    def volts(self, seconds, volts):
        self.send(
            CHANNELS, making.value(making.VOLTS, struct.pack(">f", volts), making.time(seconds))
        )

    def event(self, id, arguments):
        self.send(EVENT, making.value(id, arguments, making.time(*divmod(now_us(), 10**6))))

    def file(self, destination, content):
        self.send(FILE, *packets(content, destination.encode(), 200))

    def obey(self, opcode, arguments):
        """The events that answer it."""
        if opcode == making.IGNORE:
            return []
        last = {making.HANG: [], making.FAIL: [making.FAILED]}.get(opcode, [making.COMPLETED])
        return [making.DISPATCHED, *last]

    async def _listen(self, reader):
        while True:
            header = await reader.readexactly(5)
            frame = header + await reader.readexactly((int.from_bytes(header[2:4]) & 0x3FF) - 4)
            assert (header[:2], crc_hqx(frame, 0xFFFF)) == (b"\x20\x7b", 0)
            opcode, arguments = int.from_bytes(frame[13:17]), frame[17:-2]
            self.commands.append((opcode, arguments))
            for each in self.obey(opcode, arguments):
                self.event(each, opcode.to_bytes(4))
