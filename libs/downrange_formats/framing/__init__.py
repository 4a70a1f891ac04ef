"""From a link's bytes to space packets, and back. `docs/links.md` is the manual.

`stream` has what all deframers share. `bare`, `fprime_frames` and `transfer_frames` find their
units in a stream, and `virtual_channels` takes the packets out of transfer frames.
"""

from downrange_formats.framing.bare import BarePackets
from downrange_formats.framing.fprime_frames import FprimeFrames
from downrange_formats.framing.stream import Deframer, Lull, Tally
from downrange_formats.framing.transfer_frames import TransferFrames
from downrange_formats.framing_options import Framing, FramingKind

__all__ = ["Deframer", "Framing", "FramingKind", "Lull", "Tally", "new_deframer"]


def new_deframer(framing: Framing, tally: Tally) -> Deframer:
    """For one stream. Several may count into one tally."""
    if framing.kind == "packets":
        return BarePackets(tally, framing.prefix_bytes)
    return FprimeFrames(tally) if framing.kind == "fprime" else TransferFrames(tally, framing)
