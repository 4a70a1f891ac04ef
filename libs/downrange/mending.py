"""`client.mending`: reprocessing, deleting, renaming, retention, and a vehicle's definitions."""

import base64
import gzip
from collections.abc import Callable
from typing import Any

from downrange.commands import ingest, mending
from downrange.mending_messages import Definition, Mending, Usage
from downrange.names import Names, listed
from downrange.polling import wait_until
from downrange.transport import Transport
from downrange.whereabouts import local_user
from downrange_formats.times import AnyTime
from downrange_runtime.commands import Command

_OUTAGE_S = 60


class Mender:
    """Each change starts a job, which `wait` follows. A dry run only says what it would do."""

    def __init__(self, transport: Transport) -> None:
        self._ask = transport.ask

    async def _start(self, command: Command[Any, Mending], **fields: Any) -> Mending:
        return await self._ask(command, **fields, by=local_user())

    async def reprocess(
        self,
        vehicle: int,
        *,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
        dry_run: bool = False,
    ) -> Mending:
        """Decode the kept packets again, with the current definition."""
        return await self._start(
            mending.REPROCESS, vehicle=vehicle, begin=begin, end=end, run=run, dry_run=dry_run
        )

    async def delete(
        self,
        vehicle: int,
        channels: Names = (),
        *,
        begin: AnyTime | None = None,
        end: AnyTime | None = None,
        run: str | None = None,
        dry_run: bool = False,
    ) -> Mending:
        """The samples that begin in the range. Without channels: of all, and the packets too."""
        names = listed(channels)
        request = {"vehicle": vehicle, "channels": names, "begin": begin, "end": end, "run": run}
        return await self._start(mending.DELETE_SAMPLES, **request, dry_run=dry_run)

    async def rename(
        self, vehicle: int, channel: str, to: str, *, merge: bool = False, dry_run: bool = False
    ) -> Mending:
        request = {"vehicle": vehicle, "channel": channel, "to": to, "merge": merge}
        return await self._start(mending.RENAME_CHANNEL, **request, dry_run=dry_run)

    async def delete_vehicle(self, vehicle: int, *, dry_run: bool = False) -> Mending:
        return await self._start(mending.DELETE_VEHICLE, vehicle=vehicle, dry_run=dry_run)

    async def apply_retention(self, vehicle: int | None = None) -> list[Mending]:
        """A job for that vehicle, or for each."""
        return (await self._ask(mending.APPLY_RETENTION, vehicle=vehicle)).jobs

    async def retention(self, vehicle: int | None = None) -> list[Usage]:
        """Bytes by stage, and what `apply_retention` would free."""
        return (await self._ask(mending.RETENTION, vehicle=vehicle)).vehicles

    async def jobs(self, vehicle: int) -> list[Mending]:
        return (await self._ask(mending.LIST_JOBS, vehicle=vehicle)).jobs

    async def job(self, vehicle: int, job: str) -> Mending:
        return await self._ask(mending.JOB, vehicle=vehicle, job=job)

    async def cancel(self, vehicle: int, job: str) -> Mending:
        return await self._ask(mending.CANCEL_JOB, vehicle=vehicle, job=job)

    async def wait(
        self, job: Mending, progress: Callable[[Mending], None] = lambda _: None
    ) -> Mending:
        """The job once it is done, has failed or was cancelled."""
        return await wait_until(
            lambda found: not found.is_active,
            job,
            lambda: self.job(job.vehicle, job.job),
            outage_s=_OUTAGE_S,
            on_progress=progress,
        )

    async def definitions(self, vehicle: int) -> list[Definition]:
        """The XTCEs and dictionaries that the vehicle has had, oldest first."""
        return (await self._ask(mending.LIST_DEFINITIONS, vehicle=vehicle)).definitions

    async def definition(self, vehicle: int, version: str) -> tuple[bytes, dict[str, Any]]:
        """The file, and the options that it was registered with."""
        found = await self._ask(mending.DEFINITION, vehicle=vehicle, version=version)
        return gzip.decompress(base64.b64decode(found.xtce)), found.options

    async def use_definition(self, vehicle: int, version: str) -> ingest.Registered:
        """Decode with it from now on. `reprocess` applies it to what is stored."""
        return await self._ask(mending.USE_DEFINITION, vehicle=vehicle, version=version)
