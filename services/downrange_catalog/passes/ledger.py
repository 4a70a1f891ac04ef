"""What a pass has spent its volume on. No I/O."""

from pydantic import BaseModel

from downrange.pass_messages import bin_of


class Ledger(BaseModel):
    bin_from: dict[int, int] = {}
    """Maps the lowest priority number of each bin to that bin."""
    bins: dict[int, int] = {}
    """Bytes by bin."""
    unstored: dict[str, dict[int, int]] = {}
    """The same for each product that is not stored yet, by its key."""

    def charge(self, key: str, priority: int, size: int) -> None:
        at = bin_of(priority, self.bin_from)
        for account in self.bins, self.unstored.setdefault(key, {}):
            account[at] = account.get(at, 0) + size

    def refund(self, key: str, most: int) -> int:
        """Give back bytes that the receiver lost, up to what this pass was charged for them."""
        account, left = self.unstored.get(key, {}), most
        for at in reversed(account):
            size = min(account[at], left)
            account[at] -= size
            self.bins[at] -= size
            left -= size
        return most - left
