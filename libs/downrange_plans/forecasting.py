"""A plan's forecast for the products that a vehicle has pending."""

from collections.abc import Callable, Mapping
from typing import Any

from downrange.catalog import CatalogCommands
from downrange.catalog_answers import ListedProduct
from downrange.pass_messages import ENDED, MOST_PASSES, Backlog, bin_of
from downrange_buckets.plan import Present
from downrange_formats.plans import answers
from downrange_plans.plan_store import PlanReader
from downrange_plans.workers import PlanWorkers
from downrange_runtime.database import Document
from downrange_runtime.errors import RefusedError

_PROMISED = "pass", "name", "station", "arrives"


def present_of(start: int, backlog: Backlog | None, now_us: int) -> Present:
    """Where a plan that has begun stands now, as far as the catalog knows."""
    t = (now_us - start) / 1e6
    if not (backlog and backlog.built and backlog.follows_plans):
        return Present(t)
    known_at = None if backlog.listed is None else (backlog.listed - start) / 1e6
    return Present(t, backlog.pending, known_at)


class Forecaster:
    def __init__(
        self,
        reader: PlanReader,
        catalog: CatalogCommands,
        workers: PlanWorkers,
        now_us: Callable[[], int],
    ) -> None:
        self._reader, self._catalog, self._workers, self._now_us = reader, catalog, workers, now_us

    async def __call__(self, vehicle: int, name: str, number: int | None) -> Document:
        """For the rest of the play that runs, or else for one that would start now.

        While the vehicle plays live, that would be a replan.
        """
        active = await self._active(vehicle)
        is_it = active and active["name"] == name and number in (None, active["revision"])
        play, is_live = active if is_it else None, bool(active and active.get("live"))
        revision = await self._reader.revision(vehicle, name, play["revision"] if play else number)
        start, last_bin = revision["plan"]["start"], revision["plan"]["bins"] - 1
        backlog = await self._catalog.backlog(vehicle)
        pages = self._catalog.products(vehicle, states=("pending", "partial"), keys=True)
        queue = [each async for page in pages for each in page] if backlog.built else []
        bins = [min(bin_of(each["priority"], backlog.bins), last_bin) for each in queue]
        # Copies of a product go down once, with the first.
        firsts = {each["key"]: at for at, each in reversed(list(enumerate(queue)))}
        sizes = [
            each["size"] - each["sent_bytes"] if firsts[each["key"]] == at else 0
            for at, each in enumerate(queue)
        ]
        pending: list[int] | Present = backlog.pending
        is_real, spent, now = backlog.listed is not None, 0, self._now_us()
        # Our own downlink keeps to the play's volumes. A real vehicle sends what it has.
        if play and not (is_live and (is_real or not backlog.built)):
            pending = Present(**play["present"]) if "present" in play else play.get("pending", [])
            spent = await self._spent(play, backlog, sum(sizes))
        elif is_live and 0 < now - start < revision["plan"]["duration"] * 1e6:
            pending = present_of(start, backlog, now)
        source = answers.Source(await self._reader.part(revision, "file"), revision["options"])
        found = await self._workers.run(
            answers.forecast, source, pending, (bins, sizes), spent, is_real
        )

        def moment(t: float | None) -> int | None:
            return None if t is None else start + round(t * 1e6)

        def dated(each: Document) -> Document:
            return each | {key: moment(each[key]) for key in ("beg", "end")}

        passes = {each["id"]: dated(each) for each in found["passes"]}
        promises = await self._reader.promises(vehicle) if is_live else {}

        def product(at: int, each: ListedProduct) -> Document:
            first = firsts[each["key"]]
            t, activity, earliest, lost = (
                found[key][first] if backlog.follows_plans else None
                for key in ("t", "pass", "earliest", "lost")
            )
            return {
                "file": each["file"],
                "id": each["id"],
                "priority": each["priority"],
                "size": each["size"],
                "bin": bins[at],
                "remaining": each["size"] - each["sent_bytes"],
                "arrives": moment(t),
                "t": t,
                "pass": activity,
                "earliest": moment(earliest),
                "overwritten": moment(lost),
                "slipped_from": _slip(promises.get(each["file"]), passes.get(activity)),
            }

        return {
            "revision": revision["revision"],
            "play": play["_id"] if play else None,
            "live": is_live,
            "built": backlog.built,
            "listed": backlog.listed,
            "follows_plans": backlog.follows_plans,
            "products": [product(*each) for each in enumerate(queue)],
            "passes": list(passes.values()),
            "losses": list(map(dated, found["losses"])),
        }

    async def _active(self, vehicle: int) -> Document | None:
        try:
            play = await self._reader.play(vehicle)
        except RefusedError:
            return None
        return play if play["active"] else None

    async def _spent(self, play: Document, backlog: Backlog, queued: int) -> int:
        """The play's volume that was used up when the queue was read."""
        found = await self._catalog.passes(play["vehicle"], play=play["_id"], limit=MOST_PASSES)
        spent, sending = 0, backlog.sending
        for each in found["passes"]:
            if sending and sending.transmission == each["transmission"]:
                # The downlink ran on between the two readings, and its bytes must count once.
                return spent + sending.bytes + max(sum(backlog.pending) // 8 - queued, 0)
            # A pass that is over has spent its whole predicted volume, used or not.
            spent += each["predicted"] if each["state"] in ENDED else each["actual"]
        return spent


def promises_of(forecast: Mapping[str, Any]) -> list[Document]:
    passes = {each["id"]: each for each in forecast["passes"]}
    return [
        {key: each[key] for key in ("file", "pass", "arrives")}
        | {key: passes[each["pass"]][key] for key in ("name", "station", "end")}
        for each in forecast["products"]
        if each["pass"] is not None
    ]


def _slip(promise: Document | None, now_in: Document | None) -> Document | None:
    """Passes are compared by their times, since another revision may number them differently."""
    if not promise or (now_in and now_in["beg"] < promise["end"]):
        return None
    return {key: promise[key] for key in _PROMISED}
