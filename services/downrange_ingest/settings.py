"""The sections `ingest:` and `retention:` of the settings."""

from typing import Annotated

from pydantic import Field

from downrange.messages import DUMP, REALTIME, Duration, Stream, Vehicle
from downrange_runtime.validation import Strict


class IngestSettings(Strict):
    streams: tuple[Stream, ...] = (REALTIME, DUMP)
    """The streams to accept. All but `realtime` share the dump queue."""
    head: Annotated[Duration, Field(le=240 * 10**6)] = 240 * 10**6
    """How long live samples wait in the head. With 0 they go straight to the rows."""


class Ages(Strict):
    """Unset is for ever. Age counts from the later of the data's time and its last change."""

    packets: Duration | None = None
    """After so long the raw packets go."""
    rows: Duration | None = None
    """After so long the samples lie in the archive alone, and no answer changes."""
    samples: Duration | None = None
    """After so long only means of a minute and longer are left."""


class RetentionSettings(Ages):
    vehicles: dict[Vehicle, Ages] = Field({})
    """What is not given for a vehicle is as for all. Null keeps its data for ever."""

    def of(self, vehicle: int) -> Ages:
        own = self.vehicles.get(vehicle, Ages()).model_dump(exclude_unset=True)
        return Ages(**self.model_dump(exclude={"vehicles"}) | own)
