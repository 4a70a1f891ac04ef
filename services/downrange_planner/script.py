"""The events that a play publishes, and when. No clock is read here."""

from bisect import bisect_left
from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import orjson

from downrange.plan_messages import Playback
from downrange_plans.plan_store import wall_time

MOST_BENDS = 1_000


class Script:
    """A revision's cues, one JSON line each, read as they are needed."""

    def __init__(self, lines: bytes) -> None:
        self._lines = lines.splitlines()
        # Only the cue that finishes a pass has a reason.
        self._ends = [at for at, line in enumerate(self._lines) if b'"reason":' in line]
        self._earlier = [0, *accumulate(self[at]["volume"] for at in self._ends)]

    def __len__(self) -> int:
        return len(self._lines)

    def __getitem__(self, index: int) -> dict[str, Any]:
        return dict(orjson.loads(self._lines[index]))

    def told(self, index: int) -> dict[str, Any]:
        """A cue, with what the downlink needs to follow the pass without running ahead."""
        cue, place = self[index], bisect_left(self._ends, index)
        ahead = []
        for at in range(index + 1, min(self._ends[place], index + MOST_BENDS) + 1):
            ahead.append(((following := self[at])["t"], following["volume"]))
            if following["kind"] != "shared":
                break
        if cue["kind"] == "started":
            last = self[self._ends[place]]
            cue["planned"] = {each["bin"]: each["volume"] for each in last["bins"]}
            cue["lasts"] = last["t"] - cue["t"]
        return cue | {"earlier": self._earlier[place], "ahead": ahead}

    @property
    def joins(self) -> bool:
        """Whether it begins in the middle of a pass."""
        return bool(self._lines) and "joined" in self[0]

    def due(self, first: int, t: float, most: int) -> int:
        """The index after the last cue whose time has come, at most `most` on from `first`."""
        end = min(first + most, len(self))
        return next((index for index in range(first, end) if self[index]["t"] > t), end)

    def stopped(self, sent: int, t: float) -> tuple[float, dict[str, Any] | None]:
        """Where a play ends if it is stopped at `t`, and the cue that closes its open pass.

        It stops after every cue that was sent and before any that was not, wherever the clock is.
        """
        t = min(t, self[sent]["t"]) if sent < len(self) else t
        if not sent:
            return t, None
        last = self[sent - 1]
        t = max(t, last["t"])
        if last["kind"] == "finished":
            return t, None
        bins = [
            each | {"rate": 0, "volume": each["volume"] + each["rate"] * (t - last["t"])}
            for each in last["bins"]
        ]
        volume = sum(each["volume"] for each in bins)
        closing = {"kind": "finished", "reason": "stopped", "t": t, "volume": volume, "bins": bins}
        earlier = self._earlier[bisect_left(self._ends, sent - 1)]
        return t, last | closing | {"earlier": earlier, "name": "", "bin_names": {}, "joined": None}


def playback(play: Mapping[str, Any], cue: Mapping[str, Any]) -> Playback:
    successor = play.get("successor") if cue.get("reason") == "stopped" else None
    return Playback(
        vehicle=play["vehicle"],
        plan=play["name"],
        revision=play["revision"],
        play=play["_id"],
        speed=play["speed"],
        plan_time=play["start"] + round(cue["t"] * 1e6),
        live=play.get("live", False),
        # A play that takes over was simulated a moment before it began.
        wall_time=max(wall_time(play, cue["t"]), play["started"]),
        replanned=successor is not None,
        continued=bool(successor and successor["joins"]),
        bin_count=play.get("bins") if cue["kind"] == "started" else None,
        **{key: value for key, value in cue.items() if key != "kind"},
    )
