"""The satellite's instruments, their data products, and the day's plan for them."""

import struct
from typing import Any, NamedTuple

import numpy as np

from downrange_cli.demo.mission import DAY_S, ORBIT_S, PASSES, START_S
from downrange_formats.fprime.products import write_product
from downrange_formats.times import format_time

S = 10**6
PRODUCT_S, PRODUCTS_AN_ORBIT = 280, 8
FIELD_SAMPLES = 1_750
SURVEYS, RECORDER_PRODUCTS = 20, 24
SCIENCE_STARTS = tuple(orbit * ORBIT_S + ORBIT_S // 10 for orbit in range(1, DAY_S // ORBIT_S, 3))
STATIONS = "Svalbard", "Troll", "Fairbanks", "Kiruna"
FIELD = "magnetometer.field_nT"

_U8, _U16 = ({"kind": "integer", "size": bits, "signed": False} for bits in (8, 16))
_F32 = {"kind": "float", "size": 32}
_GAIN = {
    "kind": "enum",
    "qualifiedName": "Gain",
    "representationType": _U8,
    "enumeratedConstants": [{"name": "LOW", "value": 0}, {"name": "HIGH", "value": 1}],
}
_STATUS = {
    "kind": "struct",
    "qualifiedName": "Status",
    "members": {
        "temperature_degC": {"index": 0, "type": _F32},
        "gain": {"index": 1, "type": {"kind": "qualifiedIdentifier", "name": "Gain"}},
    },
}
DICTIONARY = {
    "typeDefinitions": [_GAIN, _STATUS],
    "containers": [{"id": 1, "name": "magnetometer"}, {"id": 2, "name": "camera"}],
    "records": [
        {"id": 1, "name": FIELD, "array": True, "type": _F32},
        {"id": 2, "name": "camera.brightness", "array": True, "type": _U16},
        {"id": 3, "name": "payload", "type": {"kind": "qualifiedIdentifier", "name": "Status"}},
    ],
}
SETTINGS = {
    "bins": {0: 0, 100: 1},
    "periods": {"magnetometer": "160ms", "camera": "80ms", "payload": f"{PRODUCT_S}s"},
}


class Product(NamedTuple):
    name: str
    content: bytes


def surveys() -> list[Product]:
    """What the camera left on board the evening before."""
    made = []
    for number in range(SURVEYS):
        start_s = (number - SURVEYS) * PRODUCT_S
        t = np.linspace(start_s, start_s + PRODUCT_S, 2 * FIELD_SAMPLES, endpoint=False)
        clouds = 1_800 + 900 * np.sin(t / 130) * np.sin(t / 17) + _noise(number, len(t), 60)
        made.append(Product(f"survey-{number:02}.fdp", _product(2, 100, start_s, clouds, ">u2")))
    return made


def magnetometry(orbit_start_s: int) -> list[Product]:
    made = []
    for start_s in range(orbit_start_s, orbit_start_s + PRODUCTS_AN_ORBIT * PRODUCT_S, PRODUCT_S):
        t = np.linspace(start_s, start_s + PRODUCT_S, FIELD_SAMPLES, endpoint=False)
        field = 38_000 + 11_000 * np.sin(4 * np.pi * t / ORBIT_S) + _noise(start_s, len(t), 150)
        made.append(Product(f"field-{start_s:05}.fdp", _product(1, 10, start_s, field, ">f4")))
    return made


def plan(product_bytes: int) -> dict[str, Any]:
    """The first orbit of science does not fit beside the surveys, so the recorder overflows."""
    bits = 8 * product_bytes
    activities: list[dict[str, Any]] = [
        {
            "at": f"{start_s}s",
            "type": "generate",
            "bin": "science",
            "volume": PRODUCTS_AN_ORBIT * bits,
            "duration": f"{PRODUCTS_AN_ORBIT * PRODUCT_S}s",
        }
        for start_s in SCIENCE_STARTS
    ]
    for station, each in zip(STATIONS, PASSES, strict=True):
        length = f"{each.stop - each.start}s"
        activities.append(
            {"at": f"{each.start}s", "type": "playback", "duration": length, "name": station}
        )
        activities += (
            {"after": station, "at": "10m", "type": "delete", "bin": own, "volume": "all"}
            for own in ("science", "survey")
        )
    activities += [
        {"with": STATIONS[2], "at": "270s", "type": "data_rate", "rate": 900},
        {"with": STATIONS[3], "at": "-1m", "type": "data_rate", "rate": 1_800},
    ]
    return {
        "name": "A day of four passes",
        "start": format_time(START_S * S),
        "duration": f"{DAY_S}s",
        "max_volume": RECORDER_PRODUCTS * bits,
        "data_rate": 1_200,
        "bins": ["science", "survey"],
        "activities": activities,
    }


def _noise(seed: int, count: int, size: float) -> Any:
    return np.random.default_rng(seed).normal(0, size, count)


def _product(container: int, priority: int, start_s: int, values: Any, kind: str) -> bytes:
    array = struct.pack(">IH", container, len(values)) + values.astype(kind).tobytes()
    status = struct.pack(">IfB", 3, 12 + 6 * np.sin(2 * np.pi * start_s / ORBIT_S), container == 1)
    time = (START_S + start_s) * S
    return write_product(array + status, id=container, priority=priority, time=time)
