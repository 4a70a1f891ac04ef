"""A service whose handler kills its process over a message that says so."""

import asyncio
import os
import subprocess
import sys
from contextlib import asynccontextmanager

from downrange_runtime.consumer import Consumer
from downrange_runtime.environment import Environment
from downrange_runtime.service import run
from downrange_runtime.settings import Settings
from downrange_runtime.topology import Queue


async def serve(service):
    async def handler(messages):
        if any(each.body.startswith(b"die") for each in messages):
            os._exit(70)
        return [{}] * len(messages)

    service.database("toy")
    await Consumer(service.bus, Queue(sys.argv[1]), handler, batch=10, batch_bytes=1_000).run()


@asynccontextmanager
async def toy(stack, queue):
    """Gives a function that starts it again if it has died, and says whether it had."""

    def start():
        return subprocess.Popen([sys.executable, "-P", __file__, queue], env=stack.variables)

    async def restart():
        nonlocal process
        if has_died := process.poll() is not None:
            process = start()
        return has_died

    process = start()
    try:
        yield restart
    finally:
        process.terminate()
        process.wait()


if __name__ == "__main__":
    asyncio.run(run(serve, "toy", Environment(), Settings(database_prefix="test-")))
