"""Copies. They share the original's bytes, and are charged in full.

A container's copy is built in staging, in many transactions, and then moved into place. So a
copy appears whole or not at all, and one that a kill left unfinished ends in the trash.
"""

import uuid
from collections import deque
from functools import partial

from downrange.store_messages import Copy
from downrange.store_paths import child, split
from downrange_files.artifacts import new_artifact
from downrange_files.layout import CONTAINER, DATA, LINK, STAGING, TRASH
from downrange_quota import changes, charges, writes
from downrange_quota.editor import Editor, Job
from downrange_quota.storage import BATCH, Storage
from downrange_quota.transaction import TreeTransaction
from downrange_runtime.database import Document
from downrange_runtime.errors import RefusedError, UnavailableError

STAGING_US = 120 * 10**6


async def copy(storage: Storage, editor: Editor, request: Copy) -> Document:
    await changes.check_reach(storage, request)
    paths = [request.source, request.to]
    first = Job(partial(_begin, request), request.id, paths, is_final=False)
    begun = await editor.do(first)
    if "staged" not in begun:
        return begun
    staged = begun["staged"]
    try:
        todo = deque([[begun["source"], staged, "", ""]] if staged else [])
        while todo:
            step = [todo.popleft() for _ in range(min(len(todo), BATCH // 10))]
            todo += (await editor.do(Job(partial(_copy_some, request, staged, step))))["todo"]
        return await editor.do(Job(partial(_finish, request, begun), request.id, paths))
    finally:
        if staged:
            await editor.do(discard_staged(staged))


def discard_staged(key: str | None = None) -> Job:
    """Discard that copy if it is still in staging; with no key, all copies that have expired."""

    async def apply(txn: TreeTransaction) -> Document:
        which = {"_id": key} if key else {"expires": {"$lt": txn.now_us}}
        for node in await txn.view.find({"parent": STAGING} | which):
            txn.relocate(node, TRASH, node["_id"])
        return {}

    return Job(apply)


async def _begin(request: Copy, txn: TreeTransaction) -> Document:
    source = await txn.view.require(split(request.source))
    ancestors, _ = await changes.check_destination(txn, request, source)
    if source["kind"] != CONTAINER:
        return {"staged": None}
    if not request.recursive:
        raise writes.conflict(request.source, source, ". Copy it recursively")
    await charges.admit(txn, ancestors, request.to, await txn.exact_size(source), is_new=True)
    top = txn.create(STAGING, uuid.uuid4().hex, CONTAINER, expires=txn.now_us + STAGING_US)
    return {"staged": top["_id"], "source": source["_id"]}


async def _staged(txn: TreeTransaction, key: str) -> Document:
    for top in await txn.view.find({"_id": key, "parent": STAGING}):
        return top
    raise UnavailableError("The copy was held up for too long, and starts again.")


async def _bytes_of(txn: TreeTransaction, node: Document, path: str) -> Document | None:
    artifact = await txn.artifact(node["storageID"])
    if artifact and "file" not in artifact:
        raise RefusedError(
            f"{path} cannot be copied, because its bytes lie in an outside store.", code="conflict"
        )
    return artifact


async def _copy_some(
    request: Copy, staged: str, todo: list[list[str]], txn: TreeTransaction
) -> Document:
    """Each item is a source's id, its copy's id, its path below the top, and the last name done."""
    top, budget = await _staged(txn, staged), BATCH
    left, planned = [], []
    for source, target, below, after in todo:
        tree = txn.storage.tree
        children = await tree.children(source, after, budget, txn.session) if budget else []
        if len(children) == budget:
            left.append([source, target, below, children[-1]["name"] if children else after])
        budget -= len(children)
        await txn.load_artifacts(each["storageID"] for each in children if each["kind"] == DATA)
        for node in children:
            path = child(below, node["name"])
            is_file = node["kind"] == DATA
            artifact = await _bytes_of(txn, node, request.source + path) if is_file else None
            planned.append((node, target, path, artifact))
    for node, target, path, artifact in planned:
        fields = {"target": node["target"]} if node["kind"] == LINK else {}
        made = txn.create(target, node["name"], node["kind"], **fields)
        if node["kind"] == CONTAINER:
            left.append([node["_id"], made["_id"], path, ""])
        elif artifact:
            content = artifact["contentLength"], artifact["sha256"], txn.now_us, artifact["file"]
            await txn.put_artifact(new_artifact(made["storageID"], request.to + path, *content))
    txn.update(top, expires=txn.now_us + STAGING_US)
    return {"todo": left}


async def _finish(request: Copy, begun: Document, txn: TreeTransaction) -> Document:
    source = await txn.view.require(split(request.source))
    if begun.get("source") != (source["_id"] if source["kind"] == CONTAINER else None):
        raise RefusedError(f"{request.source} was replaced during the copy.", code="conflict")
    if begun["staged"]:
        top = await _staged(txn, begun["staged"])
        answer = await changes.attach(txn, request, top)
        txn.update(top, expires=None)
        return answer
    ancestors, replaced = await changes.check_destination(txn, request, source)
    artifact = await _bytes_of(txn, source, request.source) if source["kind"] == DATA else None
    if source["kind"] == DATA and not artifact:
        raise RefusedError(f"The content of {request.source} was deleted or lost.", code="conflict")
    size = artifact["contentLength"] if artifact else 0
    if artifact:
        await writes.store_file(txn, request.to, size, artifact["sha256"], artifact["file"])
    elif replaced:
        raise writes.conflict(request.to, replaced, " already")
    else:
        *parents, name = split(request.to)
        parent = txn.make_containers(ancestors, tuple(parents))
        txn.create(parent["_id"], name, LINK, target=source["target"])
    return {"from": request.source, "to": request.to, "kind": source["kind"], "size": size}
