"""A small satellite's day in low orbit: one housekeeping packet a second."""

from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import NDArray

START_S = 1_767_225_600  # 2026-01-01T00:00:00Z
DAY_S = 86_400
ORBIT_S = 5_600
PASSES = tuple(slice(start, start + 540) for start in (9_000, 31_400, 53_800, 76_200))
APID = 42
VOLTS_PER_COUNT = 2**-10

PACKET = np.dtype(
    [
        ("header", ">u2", 3),
        ("clock", ">u4"),
        ("voltage", ">u2"),
        ("current", ">i2"),
        ("temperature", ">f4"),
        ("state", "u1"),
    ]
)


def xtce() -> bytes:
    return files(__package__).joinpath("mission.xml").read_bytes()


def packets(seconds: int = DAY_S) -> NDArray[Any]:
    rng, tick = np.random.default_rng(42), np.arange(seconds)
    phase = tick % ORBIT_S / ORBIT_S
    sunlit = phase < 0.63
    mode = ((tick // ORBIT_S % 3 == 1) & (phase > 0.1) & (phase < 0.5)).astype(int)
    for each in PASSES:
        mode[each] = 2
    load_ma = np.array([600, 1_100, 2_400])[mode]
    charge = np.where(sunlit, 1 - np.exp(-5 * phase), 0.96 * (1 - phase) / 0.37)
    volts = 26.4 + 2 * charge - load_ma / 3_000 + rng.normal(0, 0.015, seconds)
    # A latch-up of three seconds, which an average hides and a minimum shows.
    volts[47_000:47_003] -= 2.5
    warmth = np.where(sunlit, 1 - np.exp(-9 * phase), np.exp(-12 * (phase - 0.63)))

    day = np.zeros(seconds, PACKET)
    day["header"] = (0x0800 | APID, 0, PACKET.itemsize - 7)
    day["header"][:, 1] = 0xC000 | tick % 0x4000
    day["clock"] = START_S + tick
    day["voltage"] = np.round(volts / VOLTS_PER_COUNT)
    day["current"] = np.round(2_000 * sunlit - load_ma + rng.normal(0, 12, seconds))
    day["temperature"] = -55 + 120 * warmth + rng.normal(0, 0.2, seconds)
    day["state"] = mode << 1 | sunlit
    return day


def at_time(day: NDArray[Any], second: int) -> NDArray[Any]:
    """The packet of this second since 1970, if the day repeats for ever."""
    packet = day[second % DAY_S :][:1].copy()
    packet["clock"], packet["header"][:, 1] = second, 0xC000 | second % 0x4000
    return packet
