"""A quota as it stands, from its container's document and the reservations."""

from collections.abc import Iterable

from downrange.store_messages import QuotaState
from downrange.store_paths import is_within, vehicle_of
from downrange_runtime.database import Document


def state_of(container: Document, path: str, reservations: Iterable[Document]) -> QuotaState:
    is_exceeded = container.get("room") is not None
    return QuotaState(
        path=path,
        quota=container["quota"],
        used=container["used"],
        reserved=sum(each["held"] for each in reservations if is_within(each["path"], path)),
        missing=max(0, container["used"] - container["quota"]),
        warn_percent=container["warnPercent"],
        state="exceeded" if is_exceeded else "warning" if container.get("warned") else "ok",
        vehicle=vehicle_of(path),
    )
