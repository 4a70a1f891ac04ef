"""`demo --live`: the satellite keeps flying, on the clock."""

import asyncio
import signal
import time
from urllib.parse import urlencode

from downrange import Client, RefusedError
from downrange.whereabouts import is_remote
from downrange_cli.commands.console import console_link
from downrange_cli.demo import mission
from downrange_cli.demo.radio import Radio
from downrange_cli.output import print_json, say
from downrange_runtime.environment import Environment
from downrange_runtime.tasks import pause


async def fly(client: Client, vehicle: int, as_json: bool) -> None:
    if is_remote(Environment()):
        cause = "`demo --live` runs a link, which needs an account in DOWNRANGE_AMQP_URL."
        raise RefusedError(cause, code="needs_broker")
    await client.register_xtce(vehicle, mission.xtce())
    await client.name_vehicle(vehicle, "Demo satellite")
    landing, radio, day = asyncio.Event(), Radio(client, vehicle, "demo-live"), mission.packets()
    async with radio.ground_station():
        for number in signal.SIGINT, signal.SIGTERM:
            asyncio.get_running_loop().add_signal_handler(number, landing.set)
        console = f"{console_link()}&{urlencode({'vehicle': vehicle})}"
        if as_json:
            print_json({"vehicle": vehicle, "port": radio.port, "console": console})
        else:
            print(
                f"Vehicle {vehicle} sends a frame a second to port {radio.port}. Meanwhile, try:\n"
            )
            print(f"  downrange telemetry watch BUS_VOLTAGE --vehicle {vehicle}")
            print(f"  downrange link list\n\nThe console: {console}")
        say("Ctrl-C stops it.")
        async with radio.contact() as send:
            while not landing.is_set():
                send(mission.at_time(day, int(time.time())))
                await pause(1 - time.time() % 1 + 0.001, landing)
