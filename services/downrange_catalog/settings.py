"""The `catalog:` section of the settings."""

import shlex
from datetime import date
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from downrange.catalog_messages import Unsigned
from downrange.messages import Duration, Time, Vehicle
from downrange_buckets.plan import MAX_BINS
from downrange_runtime.validation import Strict

Period = Annotated[Duration, Field(gt=0)]


def _rising(bins: dict[int, int]) -> dict[int, int]:
    bins = dict(sorted(bins.items()))
    if list(bins.values()) != sorted(bins.values()):
        raise ValueError(
            "a higher priority number cannot have a lower bin: both go down lowest first"
        )
    return bins


def _date_as_text(value: Any) -> Any:
    """YAML reads a bare date as a date."""
    return value.isoformat() if isinstance(value, date) else value


def _as_words(command: Any) -> Any:
    return shlex.split(command) if isinstance(command, str) else command


def _named(words: list[Any]) -> list[Any]:
    if not words or not isinstance(words[0], str) or not words[0]:
        raise ValueError("a command begins with its name")
    return words


Commands = Annotated[
    tuple[Annotated[list[Any], BeforeValidator(_as_words), AfterValidator(_named)], ...],
    Field(max_length=100),
]


class VehicleSettings(Strict):
    """A relative path starts at `DOWNRANGE_HOME`."""

    directories: tuple[Path, ...] = ()
    """By default `products/N`."""
    dictionary: Path | None = None
    """By default the one of `telemetry register`. Without any, records are not decoded."""
    bins: Annotated[
        dict[Unsigned, Annotated[int, Field(ge=0, lt=MAX_BINS)]], AfterValidator(_rising)
    ] = Field(default_factory=dict)
    """The bin from each priority on. Before the first, it is bin 0."""
    follow_plans: bool = True
    epoch: Annotated[Time, BeforeValidator(_date_as_text)] = 0
    """What a product's time counts from."""
    period: Period = 1
    """The time between an array's elements, and between the repeats of a record."""
    periods: dict[str, Period] = Field(default_factory=dict)
    """The same for single records or channels."""
    on_pass_open: Commands = ()
    """What a live play sends as a pass opens, in order: each a name and its arguments."""
    on_pass_close: Commands = ()
    command_window: Period = 10 * 10**6
    """How long after its moment a command may still be sent, as when the link connects late."""


class CatalogSettings(Strict):
    vehicles: dict[Vehicle, VehicleSettings] = Field(default_factory=dict)
    max_directories: Annotated[int, Field(ge=1)] = 64
    max_files: Annotated[int, Field(ge=1)] = 1_000_000
    packet_bytes: Annotated[int, Field(ge=1, le=65_535)] = 65_532
    """The most file bytes in a DATA packet."""
    watch_interval: Duration = 500_000
    """How often the directories of a built catalog are polled. 0 is never."""
    pass_grace: Duration = 5 * 10**6
    """How long after a pass its data may still be on the way, before the pass is judged."""
