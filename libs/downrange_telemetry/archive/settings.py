"""The `archive:` section of the settings, spelled as Yamcs spells its parameter archive's."""

import os
import zlib
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, FiniteFloat, model_validator
from pydantic.alias_generators import to_camel

from downrange.messages import REALTIME, ChannelName, Duration, Stream, Vehicle
from downrange_runtime.validation import Strict

Seconds = Annotated[float, Field(ge=-(10**9), le=10**9)]
Positive = Annotated[float, Field(gt=0, le=10**9)]
NotNegative = Annotated[float, Field(ge=0, le=10**9)]
Count = Annotated[int, Field(ge=1, le=10**6)]


class _Section(Strict):
    model_config = ConfigDict(alias_generator=to_camel)

    @model_validator(mode="before")
    @classmethod
    def _blank_is_unset(cls, given: Any) -> Any:
        if isinstance(given, dict):
            return {key: value for key, value in given.items() if value is not None}
        return given


class PolicyEntry(_Section):
    data_age: Annotated[float, Field(ge=-(10**7), le=10**7)]
    """Hours."""
    fill_frequency: Seconds = 3600
    quiet_threshold: Seconds = 60


def _entry(data_age: float, fill_frequency: float, quiet_threshold: float) -> PolicyEntry:
    return PolicyEntry.model_validate(
        {"dataAge": data_age, "fillFrequency": fill_frequency, "quietThreshold": quiet_threshold}
    )


class ScheduleEntry(_Section):
    start_interval: Annotated[int, Field(ge=-(10**6), le=10**6)]
    num_intervals: Count
    frequency: Seconds = -1


class BackFiller(_Section):
    enabled: bool = True
    automatic_backfilling: bool | None = None
    # At most an interval, so that an interval depends on no other than the one before it.
    warmup_time: Annotated[float, Field(ge=0, le=8_388)] = 60
    monitor_streams: tuple[Stream, ...] | None = None
    stream_update_fill_frequency: Seconds | None = None
    stream_update_fill_policy: tuple[PolicyEntry, ...] | None = None
    schedule: tuple[ScheduleEntry, ...] = ()
    compact_frequency: int = -1

    @property
    def policy(self) -> list[PolicyEntry]:
        if self.stream_update_fill_policy is not None:
            return sorted(self.stream_update_fill_policy, key=lambda entry: entry.data_age)
        if self.stream_update_fill_frequency is not None:
            return [_entry(-1, self.stream_update_fill_frequency, -1)]
        return [_entry(-1, 600, 10), _entry(2, -1, 60)]


class RealtimeFiller(_Section):
    enabled: bool = True
    processor_name: Stream = REALTIME
    sorting_threshold: NotNegative = 1000
    """Milliseconds."""
    past_jump_threshold: NotNegative = 86_400
    num_threads: Annotated[int, Field(ge=1, le=256)] = max(1, (os.cpu_count() or 1) - 1)
    flush_interval: Positive | None = None
    flush_frequency: Positive | None = None

    @property
    def flush_after_s(self) -> float:
        return self.flush_interval or self.flush_frequency or 60


class Derived(_Section):
    name: ChannelName
    source: ChannelName
    function: Literal["mean", "min", "max", "rate", "polynomial"]
    window: Annotated[Duration, Field(gt=0)] | None = None
    coefficients: Annotated[tuple[FiniteFloat, ...], Field(min_length=1, max_length=32)] | None = (
        None
    )
    vehicles: tuple[Vehicle, ...] | None = None

    @model_validator(mode="after")
    def _has_its_arguments(self) -> Self:
        moving = self.function in ("mean", "min", "max")
        if self.function != "rate" and moving != (self.window is not None):
            raise ValueError(f"{self.function} {'needs a' if moving else 'takes no'} window")
        if (self.function == "polynomial") != (self.coefficients is not None):
            raise ValueError("a polynomial needs coefficients, and no other function takes any")
        if self.name.startswith("_") or self.source.startswith("_"):
            raise ValueError("names that start with '_' are reserved")
        return self

    @property
    def column(self) -> str:
        """Its name in the archive, where it must not meet a real channel's."""
        return f"_derived/{self.name}"


class ArchiveSettings(_Section):
    max_segment_size: Count = 500
    sparse_groups: bool = True
    minimum_group_overlap: Annotated[float, Field(ge=0, le=1)] = 0.5
    coverage_end_delta: Seconds = 60
    back_filler: BackFiller = BackFiller()
    realtime_filler: RealtimeFiller = RealtimeFiller()
    derived: tuple[Derived, ...] = ()

    @model_validator(mode="after")
    def _derived_can_be_made(self) -> Self:
        names = [each.name for each in self.derived]
        for each in self.derived:
            if names.count(each.name) > 1:
                raise ValueError(f"the derived channel {each.name!r} is defined twice")
            if each.source in names:
                raise ValueError(f"the source of {each.name!r} is itself a derived channel")
            if (each.window or 0) > self.warmup_us:
                raise ValueError(
                    f"the window of {each.name!r}, {(each.window or 0) / 1e6:g} s, is longer than "
                    f"backFiller.warmupTime, {self.back_filler.warmup_time:g} s"
                )
        return self

    @property
    def warmup_us(self) -> int:
        return round(self.back_filler.warmup_time * 1e6)

    @property
    def automatic(self) -> bool:
        """Until it is switched at run time."""
        if self.back_filler.automatic_backfilling is not None:
            return self.back_filler.automatic_backfilling
        return not ("realtime_filler" in self.model_fields_set and self.realtime_filler.enabled)

    @property
    def slack_s(self) -> float:
        """A change may go unnoticed for so long without making any timer late."""
        timers = [t for e in self.back_filler.policy for t in (e.fill_frequency, e.quiet_threshold)]
        return min(10, self.realtime_filler.flush_after_s / 4, *(t / 2 for t in timers if t >= 0))

    def derived_for(self, vehicle: int) -> list[Derived]:
        """Each with its window filled in: a rate looks back as far as the warm-up by default."""
        return [
            each.model_copy(update={"window": each.window or self.warmup_us})
            if each.function == "rate"
            else each
            for each in self.derived
            if each.vehicles is None or vehicle in each.vehicles
        ]

    def recipe(self, vehicle: int) -> int:
        """Changes with the vehicle's derived channels, and is 0 if it has none."""
        said = [each.model_dump_json(exclude={"vehicles"}) for each in self.derived_for(vehicle)]
        return zlib.crc32("".join(sorted(said)).encode()) + bool(said)
