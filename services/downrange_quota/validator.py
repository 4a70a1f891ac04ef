"""Validation of a live store.

The scans take no locks and only raise suspicions. Each suspect is judged again on one snapshot, in
which a change is either whole or absent, and a repair judges it inside its own transaction. An
upload has neither node nor artifact until it commits, so it is never seen here.
"""

from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import Any

from downrange.store_messages import Discrepancy, Report
from downrange_files.layout import CONTAINER, HAS_QUOTA, bucket_ranges
from downrange_quota import charges
from downrange_quota.editor import Editor, Job
from downrange_quota.rules import HARMLESS, Finding, compare_container, compare_file
from downrange_quota.storage import BATCH, Storage, pages
from downrange_quota.transaction import TreeTransaction
from downrange_runtime.database import Document

MAX_LISTED = 10_000
_PAGE = 5_000

Check = Callable[[TreeTransaction, bool], Awaitable[list[Discrepancy]]]


async def _rows(cursor: Any) -> AsyncIterator[Document]:
    async for page in pages(cursor, _PAGE):
        for row in page:
            yield row


async def merge_join(
    artifacts: AsyncIterator[Document], nodes: AsyncIterator[Document]
) -> AsyncIterator[tuple[Document | None, Document | None]]:
    """Pairs from two streams in the order of bucket and URI."""
    artifact, node = await anext(artifacts, None), await anext(nodes, None)
    while artifact or node:
        left = (artifact["uriBucket"], artifact["_id"]) if artifact else None
        right = (node["storageBucket"], node["storageID"]) if node else None
        first = min(key for key in (left, right) if key)
        yield artifact if left == first else None, node if right == first else None
        if left == first:
            artifact = await anext(artifacts, None)
        if right == first:
            node = await anext(nodes, None)


def _compare(artifact: Document | None, node: Document | None, deleted: bool) -> Finding | None:
    return compare_file(
        node["nbytes"] if node else None,
        artifact["contentLength"] if artifact else None,
        harvested=bool(artifact and artifact.get("harvested", True)),
        was_deleted=deleted,
    )


class Validation:
    def __init__(self, storage: Storage, editor: Editor, *, repair: bool) -> None:
        self._storage, self._editor, self._repair = storage, editor, repair
        self._report = Report()

    async def run(self) -> Report:
        for first, last in bucket_ranges(16):
            await self._scan_files({"$gte": first, "$lte": last})
        # The index on `delta` lists all containers too, but its order changes during the scan.
        containers = self._storage.nodes.find({"kind": CONTAINER}, {"_id": 1}, hint="_id_")
        async for page in pages(containers, BATCH):
            self._report.containers += len(page)
            await self._judge(partial(_check_containers, [each["_id"] for each in page]))
        # Usage is checked against the sizes, so they must be right first.
        if self._report.found == self._report.repaired:
            await self._judge(_check_usage)
        return self._report

    async def _scan_files(self, buckets: Document) -> None:
        artifacts = self._storage.artifacts.records.find(
            {"uriBucket": buckets},
            {"uriBucket": 1, "contentLength": 1, "harvested": 1},
            sort=[("uriBucket", 1), ("_id", 1)],
        )
        nodes = self._storage.nodes.find(
            {"storageBucket": buckets},
            {"_id": 0, "storageBucket": 1, "storageID": 1, "nbytes": 1},
            sort=[("storageBucket", 1), ("storageID", 1)],
        )
        suspects: dict[str, None] = {}
        async for artifact, node in merge_join(_rows(artifacts), _rows(nodes)):
            self._report.data_nodes += node is not None
            if _compare(artifact, node, deleted=False):
                suspects[artifact["_id"] if artifact else (node or {})["storageID"]] = None
            if len(suspects) == BATCH:
                await self._judge(partial(_check_files, list(suspects)))
                suspects.clear()
        if suspects:
            await self._judge(partial(_check_files, list(suspects)))

    async def _judge(self, check: Check) -> None:
        async with self._storage.database.snapshot() as session:
            found = await check(TreeTransaction(self._storage, session, 0), False)
        if self._repair and any(each.kind not in HARMLESS for each in found):

            async def repair(txn: TreeTransaction) -> Document:
                return {"found": await check(txn, True)}

            found = (await self._editor.do(Job(repair)))["found"]
        report = self._report
        for each in found:
            if each.kind in HARMLESS:
                report.harmless[each.kind] = report.harmless.get(each.kind, 0) + 1
                continue
            each.repaired = self._repair
            report.found += 1
            report.repaired += self._repair
            if len(report.discrepancies) < MAX_LISTED:
                report.discrepancies.append(each)


async def _check_files(uris: list[str], txn: TreeTransaction, repair: bool) -> list[Discrepancy]:
    await txn.load([], uris, [])
    among, storage = {"_id": {"$in": uris}}, txn.storage
    deleted_nodes, deleted_artifacts = [
        set(await events.distinct("_id", among, session=txn.session))
        for events in (storage.database["deletedNodeEvents"], storage.artifacts.deletions)
    ]
    found = []
    for uri in uris:
        node, artifact = await txn.node_of(uri), await txn.artifact(uri)
        kind = _compare(artifact, node, uri in (deleted_artifacts if node else deleted_nodes))
        if not kind:
            continue
        path = txn.view.path_of(node) if node else (artifact or {}).get("path")
        actual = artifact["contentLength"] if artifact else None
        recorded = node["nbytes"] if node else None
        found.append(
            Discrepancy(path=path, kind=kind.value, recorded=recorded, actual=actual, uri=uri)
        )
        if repair and kind not in HARMLESS:
            if node:
                txn.resize(node, actual or 0)
            else:
                await txn.remove_artifact(uri, None)
    return found


async def _check_containers(
    keys: list[str], txn: TreeTransaction, repair: bool
) -> list[Discrepancy]:
    containers = await txn.view.find({"_id": {"$in": keys}})
    pipeline: list[Document] = [
        {"$match": {"parent": {"$in": keys}}},
        {"$group": {"_id": "$parent", "sum": {"$sum": "$nbytes"}}},
    ]
    rows = await txn.storage.nodes.aggregate(pipeline, session=txn.session).to_list(None)
    sums = {each["_id"]: each["sum"] for each in rows}
    found = []
    for each in containers:
        recorded, actual = each["nbytes"] + each["delta"], sums.get(each["_id"], 0)
        if not (kind := compare_container(each["nbytes"], each["delta"], actual)):
            continue
        path = None
        if kind not in HARMLESS:
            await txn.view.load_ancestors([each])
            path = txn.view.path_of(each)
            if repair:
                # The propagator then sets the size, and carries the correction to the root.
                txn.add_delta(each, actual - recorded)
        found.append(Discrepancy(path=path, kind=kind.value, recorded=recorded, actual=actual))
    return found


async def _check_usage(txn: TreeTransaction, repair: bool) -> list[Discrepancy]:
    if not (limited := await txn.view.find(HAS_QUOTA)):
        return []
    await txn.view.load_ancestors(limited)
    under_way, found = await txn.storage.under_way(txn.session), []
    for each in limited:
        path, actual = txn.view.path_of(each), each["nbytes"] + under_way[each["_id"]]
        if path and each["used"] != actual:
            kind = Finding.WRONG_USAGE.value
            found.append(Discrepancy(path=path, kind=kind, recorded=each["used"], actual=actual))
            if repair:
                await charges.charge(txn, [each], actual - each["used"])
    return found
