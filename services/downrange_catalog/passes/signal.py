"""What the packets of a pass say of it: first and last signal, gaps and lost frames. No I/O."""

from collections.abc import Iterable

import numpy as np
from pydantic import BaseModel

from downrange.link_messages import LinkStatus
from downrange.pass_messages import MOST_GAPS, Gap, Signal
from downrange_telemetry.layout import Ints
from downrange_telemetry.packets import Packets, Source

_COUNTS, _IDLE = 2**14, 0x7FF
# Times within an APID need not be in order: an F Prime packet has that of its first channel.
GAP_SLACK_US = 2 * 10**6
# Links report every few seconds, so a baseline that is taken later than this may hide losses.
_BASELINE_US = 10 * 10**6


class Watch(BaseModel):
    """A pass's signal so far, and what it takes to go on from there."""

    signal: Signal = Signal()
    next_number: int = 0
    looked_at: int | None = None
    sampled: tuple[int, int] | None = None
    """When live samples were first and last seen to be stored, which need not come as packets."""
    latest: dict[str, tuple[int, int]] = {}
    """The count and the time of the last packet of each stream and APID."""
    frames: dict[str, tuple[int, int]] | None = {}
    """Each link's lost frames as the pass opened, and now. None if the first is not known."""

    @property
    def heard(self) -> Signal:
        if self.signal.packets or not self.sampled:
            return self.signal
        return self.signal.model_copy(update={"first": self.sampled[0], "last": self.sampled[1]})

    def anew(self, opened: int) -> "Watch":
        """To hear the packets again. The links' counts cannot be had a second time."""
        signal = Signal(lost_frames=self.signal.lost_frames)
        return Watch(signal=signal, frames=self.frames, sampled=self.sampled, looked_at=opened)

    def hear(self, packets: Packets, source: Source) -> None:
        """The next packets that were received in the pass."""
        if not len(packets := packets[packets.apid != _IDLE]):
            return
        signal, first, last = self.signal, int(packets.received.min()), int(packets.received.max())
        signal.first, signal.last = min(signal.first or first, first), max(signal.last or 0, last)
        signal.packets += len(packets)
        for apid in np.unique(packets.apid).tolist():
            own, key = packets[packets.apid == apid], f"{source.stream} {apid}"
            counts = sequence_counts(own, source)
            before = self.latest.get(key, (counts[0], own.time[0]))
            self.latest[key] = int(counts[-1]), int(own.time[-1])
            counts, times = np.append(before[0], counts), np.append(before[1], own.time)
            steps = np.diff(counts) % _COUNTS
            # A count that goes back is a repeat, and one that jumps to 0 a restart.
            is_later = (steps < _COUNTS // 2) | (own.timed & (np.diff(times) > GAP_SLACK_US))
            is_restart = (counts[1:] == 0) & (steps > MOST_GAPS)
            breaks = np.flatnonzero((steps > 1) & is_later & ~is_restart)
            signal.gap_count += len(breaks)
            signal.gaps += (
                Gap(
                    apid=apid,
                    beg=int(times[at]),
                    end=int(times[at + 1]),
                    first=int(counts[at] + 1) % _COUNTS,
                    missing=int(steps[at]) - 1,
                    recovered=0 if own.timed[at] else None,
                )
                for at in breaks[: MOST_GAPS - len(signal.gaps)].tolist()
            )

    def count_frames(self, links: Iterable[LinkStatus], opened: int, now: int) -> None:
        if self.looked_at is None and now - opened > _BASELINE_US:
            self.frames = None
        if self.frames is None:
            return
        for each in links:
            if each.framing in ("tm", "aos") and (each.running or each.time >= opened):
                baseline = 0 if each.started >= opened else each.lost_frames
                key = f"{each.name} {each.instance}"
                self.frames[key] = self.frames.get(key, (baseline,))[0], each.lost_frames
        if self.frames:
            self.signal.lost_frames = sum(now - before for before, now in self.frames.values())


def sequence_counts(packets: Packets, source: Source) -> Ints:
    at = source.prefix_bytes + 2
    pairs = b"".join(each[at : at + 2] for each in packets.raw)
    return np.frombuffer(pairs, ">u2").astype(np.int64) % _COUNTS


def found_of(gap: Gap, packets: Packets, source: Source) -> set[int]:
    """Which of a gap's missing packets are among these."""
    is_near = (packets.time >= gap.beg - GAP_SLACK_US) & (packets.time <= gap.end + GAP_SLACK_US)
    near = packets[is_near & packets.timed & (packets.apid == gap.apid)]
    if gap.first is None:
        between = near[(near.time > gap.beg) & (near.time < gap.end)]
        return set(sequence_counts(between, source)[: gap.missing].tolist())
    places = (sequence_counts(near, source) - gap.first) % _COUNTS
    # At a high rate, the counts come round again within the slack.
    period_us = (gap.end - gap.beg) * _COUNTS / (gap.missing + 1)
    if 0 < period_us < 4 * GAP_SLACK_US:
        places = places[(near.time >= gap.beg) & (near.time <= gap.end)]
    return set(places[places < gap.missing].tolist())


def joined(signals: Iterable[Signal]) -> Signal | None:
    """Of a link and of recordings. Those that overlap in time are copies, and count once."""
    if not (heard := [each for each in signals if each.packets or each.first or each.lost_frames]):
        return None
    packets = shared = until = 0
    for each in sorted(heard, key=lambda each: each.first or 0):
        shared = shared if (each.first or 0) <= until else 0
        packets += max(each.packets - shared, 0)
        shared, until = max(shared, each.packets), max(until, each.last or 0)
    lost = [each.lost_frames for each in heard if each.lost_frames is not None]
    return Signal(
        first=min((each.first for each in heard if each.first is not None), default=None),
        last=max((each.last for each in heard if each.last is not None), default=None),
        packets=packets,
        lost_frames=sum(lost) if lost else None,
        gap_count=sum(each.gap_count for each in heard),
        gaps=[gap for each in heard for gap in each.gaps][:MOST_GAPS],
    )
