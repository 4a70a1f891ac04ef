"""The satellite's recorder: a folder that the catalog reads."""

import json
from contextlib import suppress
from pathlib import Path

import yaml

from downrange import Client, RefusedError
from downrange_cli.demo import science

_MARK = "# Written by `downrange demo`.\n"


class Recorder:
    def __init__(self, client: Client, vehicle: int, home: Path) -> None:
        self._client, self._vehicle = client, vehicle
        self._folder = home / "products" / str(vehicle)
        self._settings = self._folder.with_suffix(".yaml")
        self._dictionary = self._folder.with_suffix(".demo.json")
        self.store = f"/vehicles/{vehicle}/products"
        self.surveys = science.surveys()
        self.orbits = {start: science.magnetometry(start) for start in science.SCIENCE_STARTS}
        self._names = {p.name for own in (self.surveys, *self.orbits.values()) for p in own}

    async def reset(self) -> str | None:
        """Back to the day's start. Or the reason why not, with nobody's products touched."""
        catalog, vehicle = self._client.catalog, self._vehicle
        if await self._has_others():
            return f"vehicle {vehicle} has products or settings of its own"
        with suppress(RefusedError):
            await self._client.plans.stop(vehicle)
        await catalog.clear(vehicle)
        self._empty()
        self._folder.mkdir(parents=True, exist_ok=True)
        self._dictionary.write_text(json.dumps(science.DICTIONARY))
        settings = science.SETTINGS | {"dictionary": f"products/{self._dictionary.name}"}
        self._settings.write_text(_MARK + yaml.safe_dump(settings | {"follow_plans": True}))
        self.record(self.surveys)
        built = await catalog.build(vehicle)
        if built["directories"] != [str(self._folder)] or not built["products"]:
            await catalog.clear(vehicle)
            self._empty()
            return f"the catalog service does not read {self._folder}"
        with suppress(RefusedError):
            await self._client.store.rm(self.store, recursive=True)
        await self._client.store.mkdir(self.store)
        return None

    def record(self, products: list[science.Product]) -> None:
        # Whole or not at all, so that the catalog never sees one that is cut short.
        for name, content in products:
            (draft := self._folder.with_suffix(".part")).write_bytes(content)
            draft.replace(self._folder / name)

    def overwrite(self, count: int) -> list[str]:
        """The least important products give way."""
        lost = [each.name for each in self.surveys[len(self.surveys) - count :]]
        for name in lost:
            (self._folder / name).unlink()
        return lost

    async def stored(self) -> list[str]:
        with suppress(RefusedError):
            return [each.name for each in await self._client.store.ls(self.store)]
        return []

    async def _has_others(self) -> bool:
        found = {each.name for each in self._folder.glob("*")} | {*await self.stored()}
        is_ours = self._settings.exists() and self._settings.read_bytes().startswith(_MARK.encode())
        if self._settings.exists() and not is_ours:
            return True
        status = await self._client.catalog.status(self._vehicle)
        return bool(found - self._names) or status["directories"] not in ([], [str(self._folder)])

    def _empty(self) -> None:
        for path in self._settings, self._dictionary, *(self._folder / n for n in self._names):
            path.unlink(missing_ok=True)
