"""What the answers must be, worked out from the packets' bytes with numpy and none of our code."""

import csv
import io
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from math import fsum, isclose
from pathlib import Path
from typing import Any, Self

import numpy as np
import orjson
import pyarrow as pa
from numpy.typing import NDArray

from benchmarks.harness import PEER, Workload, peer_module, require
from downrange_cli.demo import mission

S = 10**6


@dataclass(frozen=True)
class Answers:
    beg: NDArray[np.int64]
    channels: Mapping[str, NDArray[Any]]
    """Those that count as samples, without the packet's header and time."""
    csv_channels: list[str]

    @classmethod
    def of(cls, workload: Workload) -> Self:
        path = workload.folder / "hk.ccsds"
        return cls._of_the_peer(path) if PEER.exists() else cls._of_the_demo(path)

    @classmethod
    def _of_the_peer(cls, path: Path) -> Self:
        peer = peer_module()
        packets = np.fromfile(path, peer.PACKET)
        kinds = {kind: packets[kind] for kind in peer.FORMATS} | {
            "MODE": np.array(peer.MODE_LABELS, object)[packets["MODE"]],
            "FLAG": np.unpackbits(packets["FLAG"], axis=1).astype(bool),
        }
        channels = {name: kinds[name[:-3]][:, int(name[-2:])] for name in peer.NAMES}
        return cls(packets["TIME"].astype(np.int64) * S, channels, peer.CSV_NAMES)

    @classmethod
    def _of_the_demo(cls, path: Path) -> Self:
        packets = np.fromfile(path, mission.PACKET)
        channels = {
            "BUS_VOLTAGE": packets["voltage"] * mission.VOLTS_PER_COUNT,
            "BATTERY_CURRENT": packets["current"],
            "PANEL_TEMP": packets["temperature"],
            "MODE": np.array(["CRUISE", "SCIENCE", "DOWNLINK"], object)[packets["state"] >> 1],
            "IN_SUNLIGHT": packets["state"] & 1 == 1,
        }
        return cls(packets["clock"].astype(np.int64) * S, channels, list(channels))

    @property
    def span(self) -> dict[str, int]:
        return {"begin": int(self.beg[0]), "end": int(self.beg[-1]) + S}

    def others_like(self, name: str) -> list[str]:
        """The other channels of floating-point numbers."""
        return [n for n, each in self.channels.items() if each.dtype.kind == "f" and n != name]

    def check_arrow(self, source: Any, names: list[str]) -> None:
        start = 0
        for batch in pa.ipc.open_stream(source):
            rows = slice(start, start := start + len(batch))
            expected = {"beg": self.beg[rows], "end": self.beg[rows] + S}
            for name, column in (expected | {n: self.channels[n][rows] for n in names}).items():
                found = batch[name].to_numpy(zero_copy_only=False)
                require(np.array_equal(found, column), f"the values of {name}")
        require(start == len(self.beg), "the number of rows")

    def check_csv(self, body: bytes) -> None:
        header, *rows = csv.reader(io.StringIO(body.decode()))
        expected = {"beg": self.beg, "end": self.beg + S}
        expected |= {name: self.channels[name] for name in self.csv_channels}
        require(header == list(expected), "the CSV's header")
        readers: Any = {"b": {"true": True, "false": False}.get, "f": float, "O": str}
        for (name, column), cells in zip(expected.items(), zip(*rows, strict=True), strict=True):
            found = list(map(readers.get(column.dtype.kind, int), cells))
            require(found == column.tolist(), f"the CSV's {name}")

    def check_downsample(self, body: bytes, name: str, count: int) -> None:
        begin, end = self.span.values()
        edges = [begin + (end - begin) * step // count for step in range(count + 1)]
        buckets = orjson.loads(body)["samples"]
        require(len(buckets) == count, "the number of buckets")
        for bucket, (low, high) in zip(buckets, pairwise(edges), strict=True):
            start, stop = np.searchsorted(self.beg, [low, high])
            held = self.channels[name][start:stop].tolist()
            exact = {"beg": low, "end": high, "min": min(held), "max": max(held)}
            mean = bucket.pop("val")
            require(bucket == exact | {"count": len(held)}, f"the bucket at {low}")
            require(isclose(mean, fsum(held) / len(held), abs_tol=1e-9), f"the mean at {low}")
