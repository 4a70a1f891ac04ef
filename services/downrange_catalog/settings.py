"""The `catalog:` section of the settings."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from downrange.messages import Duration, Vehicle
from downrange_runtime.validation import Strict


class VehicleSettings(Strict):
    """A relative path starts at the home."""

    directories: tuple[Path, ...] = ()
    """By default `products/N`."""
    dictionary: Path | None = None
    """Needed only where it declares widths of its own."""


class CatalogSettings(Strict):
    vehicles: dict[Vehicle, VehicleSettings] = Field(default_factory=dict)
    max_directories: Annotated[int, Field(ge=1)] = 64
    max_files: Annotated[int, Field(ge=1)] = 1_000_000
    packet_bytes: Annotated[int, Field(ge=1, le=65_535)] = 65_532
    """The most file bytes in a DATA packet."""
    watch_interval: Duration = 500_000
    """How often the directories of a built catalog are looked at. 0 is never."""
