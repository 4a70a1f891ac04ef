"""What the planner asks of the catalog. Plans also work without one."""

from contextlib import suppress

from downrange.catalog_messages import ForVehicle
from downrange.pass_messages import Backlog, HoldPlay
from downrange_runtime.errors import DownrangeError
from downrange_runtime.logs import get_logger
from downrange_runtime.requests import Requester

BACKLOG_TIMEOUT_S = 15
HOLD_TIMEOUT_S = 3

log = get_logger(__name__)


class Downlink:
    def __init__(self, requester: Requester) -> None:
        self._requester = requester

    async def pending(self, vehicle: int) -> list[float] | None:
        """Bits that wait on board, by bin. None if a catalog runs but fails to answer."""
        try:
            answer = await self._requester.command(
                "catalog.backlog", ForVehicle(vehicle=vehicle), timeout_s=BACKLOG_TIMEOUT_S
            )
        except DownrangeError as error:
            if error.code == "unroutable":
                return []
            log.warning("backlog_unknown", vehicle=vehicle, cause=str(error))
            return None
        return list(map(float, Backlog.model_validate(answer).pending))

    async def hold(self, vehicle: int, play: str) -> None:
        """Halt the downlink before a stop's time is set, or it would send on past that time."""
        with suppress(DownrangeError):
            request = HoldPlay(vehicle=vehicle, play=play)
            await self._requester.command("catalog.hold", request, timeout_s=HOLD_TIMEOUT_S)
