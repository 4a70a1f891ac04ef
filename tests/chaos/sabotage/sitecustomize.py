"""With this folder on PYTHONPATH, every handler has a bug that the header `sabotage` sets off."""

import os
import sys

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


if "serve" in sys.orig_argv:
    _plant_bug()
