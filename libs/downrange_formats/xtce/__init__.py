"""Space packets to frames, as an XTCE document defines them. `docs/packets.md` is the manual.

Loading: `document` parses the XML of a `bundle`; `expressions`, `parameter_types` and `containers`
turn it into the `model`; `survey` checks that as a whole, and `pruning` takes out what is not
supported. Decoding: `screening` sets bad packets aside, `layout` finds where the fields lie, `raw`
reads their bits, `values` and `clock` give them meaning, and `decoder` builds the frames.
"""

from downrange_formats.xtce.decoder import DecodeOptions, Decoder
from downrange_formats.xtce.report import Gap, PacketReport

__all__ = ["DecodeOptions", "Decoder", "Gap", "PacketReport"]
