"""When each packet may leave. No I/O, and time is passed in."""

from dataclasses import dataclass

PACKETS_PER_S = 10
CATCH_UP_S = 0.5


@dataclass(slots=True)
class Pacer:
    rate: float | None
    """Bits of product a second."""
    due_s: float

    def packet_bytes(self, most: int) -> int:
        """Small packets at a low rate keep progress smooth, and a stop prompt."""
        return min(most, max(int(self.rate / 8 / PACKETS_PER_S), 1)) if self.rate else most

    def delay_s(self, size: int, now_s: float) -> float:
        """A packet is due when its last bit would be sent. Lateness is made up to `CATCH_UP_S`."""
        if not self.rate:
            return 0
        self.due_s = max(self.due_s, now_s - CATCH_UP_S) + 8 * size / self.rate
        return self.due_s - now_s
