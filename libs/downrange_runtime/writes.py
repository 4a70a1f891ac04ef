"""Writes as values, so that those of many callers can go to MongoDB in one request."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from pymongo import InsertOne, UpdateOne


class Write(NamedTuple):
    collection: str
    document: dict[str, Any]
    """What to insert or, with `where`, the update."""
    where: dict[str, Any] | None = None
    upsert: bool = False

    def operation(self, database: str | None = None) -> InsertOne[Any] | UpdateOne:
        namespace = database and f"{database}.{self.collection}"
        if self.where is None:
            return InsertOne(self.document, namespace)
        return UpdateOne(self.where, self.document, self.upsert, namespace=namespace)


def by_collection(writes: Iterable[Write]) -> dict[str, list[Write]]:
    grouped = defaultdict(list)
    for each in writes:
        grouped[each.collection].append(each)
    return grouped
