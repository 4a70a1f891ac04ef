"""Play the mission, check that it comes back, and say what was measured."""

import asyncio
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import numpy as np

from downrange import Client, DownrangeError
from downrange.alarm_messages import Alarm
from downrange.whereabouts import is_remote
from downrange_cli.commands.alarms import print_alarms
from downrange_cli.commands.console import console_link
from downrange_cli.demo import mission, science
from downrange_cli.demo.day import PLAN, Day
from downrange_cli.demo.radio import Radio
from downrange_cli.demo.recorder import Recorder
from downrange_cli.fetching import Fetch, plot_all
from downrange_cli.output import print_json, print_table, say
from downrange_cli.plans import play_views
from downrange_runtime.environment import Environment

CHANNEL = "BUS_VOLTAGE"
RESOLUTIONS = ("0", "10s", "1m", "10m", "1h", "1d")
SHOWN = (CHANNEL, "PANEL_TEMP", science.FIELD, "MODE")
# `demo --live` adds samples of the present.
THE_DAY = mission.START_S * 10**6, (mission.START_S + mission.DAY_S) * 10**6
INGEST_TIMEOUT_S = 120
_BARS = "▁▂▃▄▅▆▇█"


async def run_demo(client: Client, vehicle: int, plot: Path, as_json: bool, speed: float) -> None:
    channels = (await client.register_xtce(vehicle, mission.xtce()))["channels"]
    await client.name_vehicle(vehicle, "Demo satellite")
    radio = None if is_remote(Environment()) else Radio(client, vehicle, "demo")
    day = Day(client, vehicle, speed, channels, radio)
    recorder = Recorder(client, vehicle, Environment().home)
    async with radio.ground_station() if radio else nullcontext():
        started, downlink = time.perf_counter(), None
        if reason := await recorder.reset():
            say(f"Only the housekeeping is played, because {reason}.")
            await day.housekeep()
        else:
            say(f"Playing a day of vehicle {vehicle} in {mission.DAY_S / speed:,.0f} s.")
            downlink = await day.play(recorder)
            await _until_ingested(client, vehicle, downlink["stored"])
    job = await client.archive.wait(await client.archive.rebuild(vehicle))
    seconds = time.perf_counter() - started
    if downlink:
        downlink["trace"] = await client.catalog.trace(downlink["stored"][0], vehicle)
    fetched = [await _fetch(client, vehicle, each) for each in RESOLUTIONS]
    await plot_all([Fetch(client, vehicle, CHANNEL, *THE_DAY, None, True)], plot)

    found = {
        "vehicle": vehicle,
        "realtime": day.live.model_dump(include={"stored", "duplicates"}),
        "dump": day.dump.model_dump(include={"stored", "duplicates"}),
        "seconds": seconds,
        "fetched": fetched,
        "alarms": [each.model_dump() for each in (await client.alarms.list(vehicle)).alarms],
        "downlink": downlink,
        "archive": job.model_dump(include={"samples", "bytes", "intervals"}),
        "console": f"{console_link()}&{urlencode({'vehicle': vehicle, 'channel': SHOWN}, True)}",
    }
    if as_json:
        print_json(found)
    else:
        _show(found, plot)


async def _until_ingested(client: Client, vehicle: int, files: list[str]) -> None:
    deadline = time.monotonic() + INGEST_TIMEOUT_S
    for file in files:
        while not (found := (await client.catalog.locate(file, vehicle))["ingested"]):
            if time.monotonic() > deadline:
                raise DownrangeError(f"{file} does not get ingested. See `downrange status`.")
            await asyncio.sleep(0.1)
        if found["problem"]:
            raise DownrangeError(f"{file} is not ingested: {found['problem']}")


async def _fetch(client: Client, vehicle: int, resolution: str) -> dict[str, Any]:
    started = time.perf_counter()
    table = await client.fetch(
        vehicle, CHANNEL, begin=THE_DAY[0], end=THE_DAY[1], min_duration=resolution, min_max=True
    )
    elapsed_s, values = time.perf_counter() - started, table["val"].to_numpy()
    if resolution == "0" and not np.array_equal(
        values, mission.packets()["voltage"] * mission.VOLTS_PER_COUNT
    ):
        raise DownrangeError(
            f"{CHANNEL} of vehicle {vehicle} is not what was sent. "
            "If that vehicle has other data, choose a free one with --vehicle."
        )
    return {
        "min_duration": resolution,
        "samples": len(table),
        "ms": round(1000 * elapsed_s, 1),
        "lowest": round(float(np.nanmin([values, table["min"].to_numpy()])), 3),
        "shape": _sparkline(values),
    }


def _show(found: dict[str, Any], plot: Path) -> None:
    vehicle, archive = found["vehicle"], found["archive"]
    print(f"\nThe day went from plan to archive in {found['seconds']:.1f} s.\n")
    if downlink := found["downlink"]:
        play_views.passes(downlink)
        surveys = [each for each in downlink["stored"] if each.startswith("survey")]
        verdict = "exactly" if surveys == downlink["forecast"] else "NOT"
        trace = downlink["trace"]
        print(
            f"\n{len(downlink['stored'])} products are in the store. "
            f"The {len(surveys)} surveys among them are {verdict} those of the forecast.\n"
            f"{trace['file']} is {trace['stage']}: {trace['ingested']['samples']:,} samples "
            f"in {len(trace['ingested']['channels'])} channels.\n"
        )
    streams = "realtime", "dump"
    rows = ([name, *(f"{count:,}" for count in found[name].values())] for name in streams)
    print_table(("housekeeping", "samples stored", "duplicates"), rows)
    print(f"\n{CHANNEL} came back value for value, and at every resolution:\n")
    header = "min duration", "samples", "ms", "lowest V", "the day"
    print_table(header, (list(each.values()) for each in found["fetched"]))
    if alarms := found["alarms"]:
        print("\nThe XTCE's limits caught what happened out of sight:\n")
        print_alarms([Alarm(**each) for each in alarms])
    each = archive["bytes"] / max(archive["samples"], 1)
    print(f"\nThe archive holds {archive['samples']:,} samples in {each:.2f} bytes each.")
    print(f"A plot is in {plot}. The stack stays up; next, try:\n")
    if downlink:
        print(f"  downrange plan forecast {PLAN} --vehicle {vehicle}")
        print(f"  downrange product trace {downlink['trace']['file']} --vehicle {vehicle}")
        print(f"  downrange telemetry fetch {science.FIELD} --vehicle {vehicle} --min-duration 10m")
    for alarm in alarms[:1]:
        print(f"  downrange alarms ack {alarm['id']} --vehicle {vehicle} --comment 'A latch-up'")
    print("  downrange demo --live")
    print("  downrange down")
    print(f"\nThe console: {found['console']}")


def _sparkline(values: Any, width: int = 48) -> str:
    shown = values[np.linspace(0, len(values) - 1, min(width, len(values))).astype(int)]
    heights = (shown - shown.min()) / (np.ptp(shown) or 1) * (len(_BARS) - 1)
    return "".join(_BARS[round(height)] for height in heights)
