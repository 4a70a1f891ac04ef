"""The `ingest:` section of the settings."""

from typing import Annotated

from pydantic import Field

from downrange.messages import DUMP, REALTIME, Duration, Stream
from downrange_runtime.validation import Strict


class IngestSettings(Strict):
    streams: tuple[Stream, ...] = (REALTIME, DUMP)
    """The streams to accept. All but `realtime` share the dump queue."""
    head: Annotated[Duration, Field(le=240 * 10**6)] = 240 * 10**6
    """How long live samples wait in the head. With 0 they go straight to the rows."""
