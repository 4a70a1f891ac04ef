"""Where a vehicle's products lie, and which layouts they may have."""

from functools import lru_cache
from pathlib import Path

from downrange_catalog.settings import CatalogSettings, VehicleSettings
from downrange_formats.errors import FormatError
from downrange_formats.fprime.dictionary import MAX_DICTIONARY_BYTES, Dictionary
from downrange_formats.fprime.products import STANDARD, Layout
from downrange_runtime.errors import RefusedError


class Places:
    def __init__(self, settings: CatalogSettings, home: Path) -> None:
        self._vehicles, self._home = settings.vehicles, home

    def directories(self, vehicle: int) -> list[Path]:
        given = self._vehicles.get(vehicle, VehicleSettings()).directories
        paths = [self._home / each.expanduser() for each in given or [self.default(vehicle)]]
        return list(dict.fromkeys(each.resolve() for each in paths))

    def default(self, vehicle: int) -> Path:
        return (self._home / "products" / str(vehicle)).resolve()

    def layouts(self, vehicle: int) -> tuple[Layout, ...]:
        if not (given := self._vehicles.get(vehicle, VehicleSettings()).dictionary):
            return STANDARD
        path = self._home / given.expanduser()
        try:
            return _layouts(path, path.stat().st_ctime_ns)
        except (OSError, FormatError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise RefusedError(
                f"Cannot read vehicle {vehicle}'s dictionary, {path}: {cause}", code="invalid"
            ) from None


@lru_cache(maxsize=1024)
def _layouts(path: Path, _changed: int) -> tuple[Layout, ...]:
    with path.open("rb") as file:
        return Dictionary.parse(file.read(MAX_DICTIONARY_BYTES + 1)).layouts
