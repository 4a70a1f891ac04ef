"""The `ingest:` section of the settings."""

from downrange.messages import DUMP, REALTIME, Stream
from downrange_runtime.validation import Strict


class IngestSettings(Strict):
    streams: tuple[Stream, ...] = (REALTIME, DUMP)
    """The streams to accept. All but `realtime` share the dump queue."""
