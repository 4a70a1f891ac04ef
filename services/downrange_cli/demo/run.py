"""Play the mission, check that it comes back, and say what was measured."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from downrange import Client, DownrangeError, Receipt
from downrange_cli.demo import mission
from downrange_cli.fetching import Fetch
from downrange_cli.output import print_json, print_table, say

CHANNEL = "BUS_VOLTAGE"
RESOLUTIONS = ("0", "10s", "1m", "10m", "1h", "1d")
_BARS = "▁▂▃▄▅▆▇█"


async def run_demo(client: Client, vehicle: int, plot: Path, as_json: bool) -> None:
    day = mission.packets()
    await client.register_xtce(vehicle, mission.xtce())
    await client.name_vehicle(vehicle, "Demo satellite")

    say(f"Publishing a day of vehicle {vehicle} as CCSDS packets: 4 passes live, then the dump ...")
    started = time.perf_counter()
    live, dump = Receipt(), Receipt()
    for each in mission.PASSES:
        live += await client.publish_packets(vehicle, day[each].tobytes())
    for part in np.array_split(day, 4):
        dump += await client.publish_packets(vehicle, part.tobytes(), stream="dump")
    seconds = time.perf_counter() - started

    fetched = []
    for resolution in RESOLUTIONS:
        started = time.perf_counter()
        table = await client.fetch(vehicle, CHANNEL, min_duration=resolution, min_max=True)
        lowest = np.nanmin([table["val"].to_numpy(), table["min"].to_numpy()])
        fetched.append(
            {
                "min_duration": resolution,
                "samples": len(table),
                "ms": round(1000 * (time.perf_counter() - started), 1),
                "lowest": round(float(lowest), 3),
                "shape": _sparkline(table["val"].to_numpy()),
            }
        )
        sent = day["voltage"] * mission.VOLTS_PER_COUNT
        if resolution == "0" and not np.array_equal(table["val"].to_numpy(), sent):
            raise DownrangeError(
                f"{CHANNEL} of vehicle {vehicle} is not what was sent. "
                "If that vehicle has other data, choose a free one with --vehicle."
            )
    await Fetch(client, vehicle, CHANNEL, None, None, None, True).plot(plot)

    streams = {"realtime": live, "dump": dump}
    if as_json:
        counts = {k: v.model_dump(include={"stored", "duplicates"}) for k, v in streams.items()}
        print_json({"vehicle": vehicle, **counts, "seconds": seconds, "fetched": fetched})
        return
    print(f"\n{len(day):,} packets went through RabbitMQ into MongoDB in {seconds:.1f} s:\n")
    rows = ([name, f"{r.stored:,}", f"{r.duplicates:,}"] for name, r in streams.items())
    print_table(("stream", "samples stored", "duplicates"), rows)
    print(f"\n{CHANNEL} came back value for value, and at every resolution:\n")
    header = "min duration", "samples", "ms", "lowest V", "the day"
    print_table(header, (list(each.values()) for each in fetched))
    print(f"\nIts plot is in {plot}. The stack stays up; next, try:\n")
    print(f"  downrange telemetry channels --vehicle {vehicle}")
    print(f"  downrange telemetry fetch PANEL_TEMP --vehicle {vehicle} --min-duration 1h --min-max")
    print("  downrange down")


def _sparkline(values: Any, width: int = 48) -> str:
    shown = values[np.linspace(0, len(values) - 1, min(width, len(values))).astype(int)]
    heights = (shown - shown.min()) / (np.ptp(shown) or 1) * (len(_BARS) - 1)
    return "".join(_BARS[round(height)] for height in heights)
