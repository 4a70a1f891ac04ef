"""What a play says and when. No clock is read here."""

from collections.abc import Mapping
from typing import Any

import orjson

from downrange.plan_messages import Playback


class Script:
    """A revision's cues, one JSON line each, read as they are needed."""

    def __init__(self, lines: bytes) -> None:
        self._lines = lines.splitlines()

    def __len__(self) -> int:
        return len(self._lines)

    def __getitem__(self, index: int) -> dict[str, Any]:
        return dict(orjson.loads(self._lines[index]))

    def due(self, first: int, t: float, most: int) -> int:
        """The index after the last cue whose time has come, at most `most` on from `first`."""
        end = min(first + most, len(self))
        return next((index for index in range(first, end) if self[index]["t"] > t), end)

    def stopped(self, sent: int, t: float) -> tuple[float, dict[str, Any] | None]:
        """Where a play stops that was told to at `t`, and the cue that closes its open pass.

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
        return t, last | closing


def playback(play: Mapping[str, Any], cue: Mapping[str, Any]) -> Playback:
    return Playback(
        vehicle=play["vehicle"],
        plan=play["name"],
        revision=play["revision"],
        play=play["_id"],
        speed=play["speed"],
        plan_time=play["start"] + round(cue["t"] * 1e6),
        **{key: value for key, value in cue.items() if key != "kind"},
    )
