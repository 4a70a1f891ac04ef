"""What the planner asks of the catalog. Plans also work without one."""

from contextlib import suppress
from dataclasses import replace

from downrange.commands import catalog
from downrange.pass_messages import Backlog
from downrange_runtime.errors import DownrangeError
from downrange_runtime.logs import get_logger
from downrange_runtime.requests import Requester

# A submit goes on without the backlog, and so waits less for it than a user would.
_BACKLOG = replace(catalog.BACKLOG, timeout_s=15)

log = get_logger(__name__)


class Downlink:
    def __init__(self, requester: Requester) -> None:
        self._requester = requester

    async def backlog(self, vehicle: int) -> Backlog | None:
        """What waits on board. None if a catalog runs but fails to answer."""
        try:
            return await self._requester.ask(_BACKLOG, vehicle=vehicle)
        except DownrangeError as error:
            if error.code == "unroutable":
                return Backlog()
            log.warning("backlog_unknown", vehicle=vehicle, cause=str(error))
            return None

    async def hold(self, vehicle: int, play: str) -> None:
        """Halt the downlink before a stop's time is set, or it would send on past that time."""
        with suppress(DownrangeError):
            await self._requester.ask(catalog.HOLD, vehicle=vehicle, play=play)
