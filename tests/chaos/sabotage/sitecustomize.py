"""With this folder on PYTHONPATH, every handler has a bug that the header `sabotage` sets off.

And while the home has a file `die-settling`, the next ingest to settle removes it and is killed.
"""

import os
import signal
import sys
from pathlib import Path

DIED = 70


def _plant_bug():
    from downrange_runtime.consumer import Consumer

    make = Consumer.__init__

    def make_with_bug(self, *arguments, **options):
        make(self, *arguments, **options)
        handler = self.handler

        async def buggy(messages):
            wishes = {each.headers.get("sabotage") for each in messages}
            if "die" in wishes:
                os._exit(DIED)
            if "raise" in wishes:
                raise ZeroDivisionError("sabotage")
            return await handler(messages)

        object.__setattr__(self, "handler", buggy)

    Consumer.__init__ = make_with_bug


def _plant_death_in_settling():
    from downrange_ingest.storage import settling
    from downrange_telemetry.channels import Directory

    # One channel in each transaction.
    settling.WEIGHT_PER_CHANNEL = 10**9
    drop_head, wish = Directory.drop_head, Path(os.environ["DOWNRANGE_HOME"], "die-settling")

    async def dying(self, until):
        await drop_head(self, until)
        # The slices before are committed, and this one is written and not committed.
        if wish.exists():
            wish.unlink(missing_ok=True)
            os.kill(os.getpid(), signal.SIGKILL)

    Directory.drop_head = dying


if "serve" in sys.orig_argv:
    _plant_bug()
    if "ingest" in sys.orig_argv:
        _plant_death_in_settling()
