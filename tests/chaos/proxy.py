"""A TCP proxy on loopback, whose connections can be cut or stalled."""

import asyncio
from contextlib import suppress


class Proxy:
    def __init__(self, target_port):
        self.changes = {}
        """Bytes to replace in what the server sends."""
        self._target_port = target_port
        self._flowing, self._stalled = {}, set()
        self._is_stalling = False

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()
        for writer in self._stalled:
            writer.transport.abort()

    def cut(self):
        """Bytes on their way are lost."""
        for writers in list(self._flowing.values()):
            for writer in writers:
                writer.transport.abort()

    async def stall(self, seconds):
        """As a firewall that forgets: what is open, or opened meanwhile, is silent for good.

        Neither end is told, not even when the other closes.
        """
        self._is_stalling = True
        for task, writers in list(self._flowing.items()):
            self._stalled.update(writers)
            task.cancel()
        await asyncio.sleep(seconds)
        self._is_stalling = False

    async def _serve(self, near_reader, near):
        task = asyncio.current_task()
        writers = self._flowing[task] = [near]
        if self._is_stalling:
            self._stalled.add(near)
        else:
            with suppress(OSError, asyncio.CancelledError):
                far_reader, far = await asyncio.open_connection("127.0.0.1", self._target_port)
                writers.append(far)
                await asyncio.gather(
                    _pump(near_reader, far, {}), _pump(far_reader, near, self.changes)
                )
        del self._flowing[task]
        for writer in set(writers) - self._stalled:
            writer.close()


async def _pump(reader, writer, changes):
    with suppress(OSError):
        while data := await reader.read(2**18):
            for old, new in changes.items():
                data = data.replace(old, new)
            writer.write(data)
            await writer.drain()
    writer.close()
