"""Noticing that a vehicle's clock has gone back, so that its live samples count as recorded."""

from dataclasses import dataclass, field

from downrange.messages import Notification
from downrange_formats.errors import quote
from downrange_formats.times import format_time
from downrange_telemetry.channels import Channel
from downrange_telemetry.clocks import FUTURE_US

BEHIND_US, REMIND_US = 5 * 10**6, 3_600 * 10**6
# A station that catches up on the live stream sends old samples much faster than a clock runs.
_FASTEST_PACE = 10


@dataclass
class ResetWatch:
    """Of one vehicle. It is kept in memory only, because it finds the same again in seconds."""

    _behind: dict[str, tuple[int, int]] = field(default_factory=dict)
    """For channels whose live samples are late: since when, and the first one's time."""
    _told_at: int | None = None

    def see(self, channel: Channel, now_us: int) -> Notification | None:
        """After a commit of live samples. Gives the note for the log, when one is due."""
        if not channel.latest < channel.last <= now_us + FUTURE_US:
            if self._behind.pop(channel.name, None) and not self._behind:
                self._told_at = None
            return None
        since, first = self._behind.setdefault(channel.name, (now_us, channel.latest))
        if now_us - since < BEHIND_US:
            return None
        self._behind[channel.name] = now_us, channel.latest
        is_told = self._told_at is not None and now_us - self._told_at < REMIND_US
        if is_told or not 0 < channel.latest - first <= _FASTEST_PACE * (now_us - since):
            return None
        self._told_at = now_us
        text = (
            f"The clock seems to have gone back: {quote(channel.name)} comes live with the time "
            f"{format_time(channel.latest)}, and has samples up to {format_time(channel.last)}. "
            "Until it passes those, current values stand still and alarms are only recorded ones. "
            "Set the clock, or if the later times were wrong, remove them with "
            "`downrange telemetry delete --begin`."
        )
        # As for flight software's events, this severity raises an alarm.
        return Notification(severity="WARNING_HI", source="clock", text=text)
