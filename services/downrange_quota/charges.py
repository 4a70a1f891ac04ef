"""Checking and charging quotas within a transaction.

A container with a quota also has `used`: the length of all artifacts below it, changed in the same
transaction as they are. So a check never waits for sizes to propagate.
"""

from collections.abc import Iterable

from downrange.store_messages import QuotaState
from downrange_files.layout import HAS_QUOTA
from downrange_files.quotas import state_of
from downrange_quota import rules
from downrange_quota.transaction import TreeTransaction
from downrange_runtime.database import Document


def _limited(nodes: Iterable[Document]) -> list[Document]:
    return [each for each in nodes if "quota" in each]


async def state(txn: TreeTransaction, container: Document) -> QuotaState:
    reservations = await txn.reservations()
    return state_of(container, txn.view.path_of(container) or "", reservations.values())


async def admit(
    txn: TreeTransaction, ancestors: list[Document], path: str, growth: int, *, is_new: bool
) -> None:
    """Refuse a write that would pass a quota, naming the one that lacks the most."""
    short = []
    for container in _limited(ancestors):
        found = await state(txn, container)
        if missing := rules.shortfall(found, growth, is_new=is_new):
            short.append(found.model_copy(update={"missing": missing}))
            await review(txn, container, missing)
    if short:
        raise rules.refusal(max(reversed(short), key=lambda each: each.missing), path, growth)


async def charge(txn: TreeTransaction, ancestors: list[Document], growth: int) -> None:
    for container in _limited(ancestors):
        txn.update(container, used=max(0, container["used"] + growth))
        await review(txn, container)


async def review(txn: TreeTransaction, container: Document, missing: int = 0) -> None:
    before = rules.Alarm(container.get("warned", False), container.get("room"))
    alarm, events = rules.review(before, await state(txn, container), refused=missing > 0)
    txn.update(container, warned=alarm.warned, room=alarm.room)
    for kind in events:
        data = (await state(txn, container)).model_dump()
        txn.emit(kind, data | {"missing": missing or data["missing"]})


async def lift(txn: TreeTransaction, container: Document) -> None:
    """Announce that an exceeded quota is gone from its path, so that waiting senders go on."""
    if container.get("room") is not None:
        txn.update(container, room=None)
        data = (await state(txn, container)).model_dump()
        txn.emit("quota.cleared", data | {"quota": None, "missing": 0, "state": "ok"})


async def exceeded_within(txn: TreeTransaction, top: Document) -> list[Document]:
    found = await txn.view.find(HAS_QUOTA | {"room": {"$exists": True}})
    await txn.view.load_ancestors(found)
    return [each for each in found if any(node is top for node in txn.view.lineage(each))]
