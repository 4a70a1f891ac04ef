"""A vehicle's settings, its directories and its dictionary, read again when their files change."""

import asyncio
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from downrange_catalog.dictionaries import Registered, Registrations
from downrange_catalog.settings import CatalogSettings, VehicleSettings
from downrange_formats.errors import FormatError
from downrange_formats.fprime.dictionary import MAX_DICTIONARY_BYTES, Dictionary
from downrange_formats.fprime.products import STANDARD, ProductLayout
from downrange_runtime.errors import RefusedError
from downrange_runtime.settings import read_settings
from downrange_runtime.validation import validate


class Config:
    def __init__(
        self, settings: CatalogSettings, home: Path, registrations: Registrations | None = None
    ) -> None:
        self._vehicles, self._home, self._registrations = settings.vehicles, home, registrations
        self._good = dict(settings.vehicles)

    def settings(self, vehicle: int) -> VehicleSettings:
        """The keys of `products/N.yaml` override those of the settings file."""
        found, path = self._given(vehicle), self._home / "products" / f"{vehicle}.yaml"
        try:
            own = _own_settings(path, _signature(path))
            found = found.model_copy(
                update={key: getattr(own, key) for key in own.model_fields_set}
            )
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, FormatError) as error:
            raise _unreadable(f"vehicle {vehicle}'s settings", path, error) from None
        self._good[vehicle] = found
        return found

    def last_good(self, vehicle: int) -> VehicleSettings:
        """Falls back on the last valid settings, so that a typing error cannot lose a pass."""
        with suppress(RefusedError):
            return self.settings(vehicle)
        return self._good.get(vehicle) or self._given(vehicle)

    def directories(self, vehicle: int) -> list[Path]:
        given = self.settings(vehicle).directories
        paths = [self._home / each.expanduser() for each in given or [self.default(vehicle)]]
        return list(dict.fromkeys(each.resolve() for each in paths))

    def default(self, vehicle: int) -> Path:
        return (self._home / "products" / str(vehicle)).resolve()

    async def registered(self, vehicle: int) -> Registered | None:
        """None also if the settings name a dictionary, which comes first."""
        if self.settings(vehicle).dictionary or not self._registrations:
            return None
        return await self._registrations.of(vehicle)

    async def dictionary(self, vehicle: int) -> Dictionary | None:
        if not (given := self.settings(vehicle).dictionary):
            return registered.dictionary if (registered := await self.registered(vehicle)) else None
        path = self._home / given.expanduser()
        try:
            return await asyncio.to_thread(_dictionary, path, _signature(path))
        except (OSError, FormatError) as error:
            raise _unreadable(f"vehicle {vehicle}'s dictionary", path, error) from None

    async def layouts(self, vehicle: int) -> tuple[ProductLayout, ...]:
        dictionary = await self.dictionary(vehicle)
        return dictionary.layouts if dictionary else STANDARD

    def _given(self, vehicle: int) -> VehicleSettings:
        return self._vehicles.get(vehicle) or VehicleSettings()


def _signature(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_ctime_ns, status.st_size


def _unreadable(what: str, path: Path, error: Exception) -> RefusedError:
    cause = error.strerror if isinstance(error, OSError) else error
    return RefusedError(f"Cannot read {what}, {path}: {cause}", code="invalid")


@lru_cache(maxsize=4096)
def _own_settings(path: Path, _signature: object) -> VehicleSettings:
    return validate(VehicleSettings, read_settings(path), str(path))


@lru_cache(maxsize=64)
def _dictionary(path: Path, _signature: object) -> Dictionary:
    with path.open("rb") as file:
        return Dictionary.parse(file.read(MAX_DICTIONARY_BYTES + 1))
