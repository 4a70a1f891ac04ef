"""Jobs that bring in artifacts: uploads, and announcements from outside stores."""

from downrange.store_messages import Announce, Announcement, Release, Reserve, Written
from downrange.store_paths import join, split
from downrange_files.artifacts import describe, new_artifact
from downrange_files.layout import CONTAINER, DATA, OWN_SCHEME
from downrange_quota import charges
from downrange_quota.editor import Job
from downrange_quota.transaction import TreeTransaction
from downrange_runtime.database import Document
from downrange_runtime.errors import RefusedError

_NOUNS = {"container": "a container", "data": "a file", "link": "a link"}


def conflict(path: str, node: Document, consequence: str) -> RefusedError:
    return RefusedError(f"{path} is {_NOUNS[node['kind']]}{consequence}.", code="conflict")


async def place_for(txn: TreeTransaction, path: str) -> tuple[list[Document], Document | None]:
    """A path's existing ancestors, and the node at it, if any. No link is followed."""
    parts = split(path)
    chain = await txn.view.walk(parts)
    if len(chain) > len(parts):
        return chain[:-1], chain[-1]
    if chain[-1]["kind"] != CONTAINER:
        raise conflict(join(parts[: len(chain) - 1]), chain[-1], ", so nothing can go below it")
    return chain, None


async def _place_for_file(
    txn: TreeTransaction, path: str
) -> tuple[list[Document], Document | None]:
    ancestors, node = await place_for(txn, path)
    if node and node["kind"] != DATA:
        raise conflict(path, node, ", and a file cannot replace it")
    return ancestors, node


def _create_file(
    txn: TreeTransaction, ancestors: list[Document], path: str, uri: str | None = None
) -> Document:
    *parents, name = split(path)
    parent = txn.make_containers(ancestors, tuple(parents))
    return txn.create(parent["_id"], name, DATA, storageID=uri)


async def store_file(
    txn: TreeTransaction, path: str, size: int, sha256: str, file: str
) -> Document:
    ancestors, node = await _place_for_file(txn, path)
    growth, is_new = size - (await txn.exact_size(node) if node else 0), node is None
    await charges.admit(txn, ancestors, path, growth, is_new=is_new)
    if node and not node["storageID"].startswith(OWN_SCHEME):
        await txn.remove(node)
        node = None
    node = node or _create_file(txn, ancestors, path)
    artifact = new_artifact(node["storageID"], path, size, sha256, txn.now_us, file)
    await txn.put_artifact(artifact)
    stored = describe(artifact, path).model_dump() | {"created": is_new}
    txn.emit("artifact.stored", stored)
    await charges.charge(txn, ancestors, growth)
    return stored


async def _give_back(txn: TreeTransaction, upload: str) -> None:
    if reservation := (await txn.reservations()).get(upload):
        await txn.set_reservation(upload, None)
        await charges.charge(txn, await txn.view.walk(split(reservation["path"])), 0)


def reserve(request: Reserve, lasts_us: int) -> Job:
    async def apply(txn: TreeTransaction) -> Document:
        earlier = (await txn.reservations()).get(request.id)
        if earlier and earlier["size"] >= request.size:
            # A renewal asks for nothing new. If the quota has shrunk, the commit will say so.
            await txn.set_reservation(request.id, earlier | {"expires": txn.now_us + lasts_us})
            return {"lasts_s": lasts_us / 1e6}
        await txn.set_reservation(request.id, None)
        try:
            ancestors, node = await _place_for_file(txn, request.path)
            growth = request.size - (await txn.exact_size(node) if node else 0)
            await charges.admit(txn, ancestors, request.path, growth, is_new=not node)
        except RefusedError:
            await _end_refused(txn, request.id, request.path)
            raise
        fields = {"path": request.path, "size": request.size, "held": max(0, growth)}
        await txn.set_reservation(request.id, fields | {"expires": txn.now_us + lasts_us})
        return {"lasts_s": lasts_us / 1e6}

    return Job(apply, request.id, [request.path], shares=True, is_final=False)


async def _end_refused(txn: TreeTransaction, upload: str, path: str) -> None:
    txn.ended_uploads.append(upload)
    # Its reservation is gone, and others may have been waiting for that room.
    await charges.charge(txn, await txn.view.walk(split(path)), 0)


def commit(request: Written) -> Job:
    async def apply(txn: TreeTransaction) -> Document:
        await txn.set_reservation(request.id, None)
        try:
            if not (file := txn.uploads.get(request.id)):
                raise RefusedError(
                    f"The upload to {request.path} is unfinished or has expired. Send it again.",
                    code="upload_expired",
                )
            sha256 = file["metadata"]["sha256"]
            stored = await store_file(txn, request.path, int(file["length"]), sha256, request.id)
        except RefusedError:
            await _end_refused(txn, request.id, request.path)
            raise
        txn.ended_uploads.append(request.id)
        return stored

    return Job(apply, request.id, [request.path], upload=request.id, shares=True)


def release(request: Release) -> Job:
    async def apply(txn: TreeTransaction) -> Document:
        await _give_back(txn, request.id)
        txn.ended_uploads.append(request.id)
        return {"released": True}

    return Job(apply, request.id, shares=True)


def expire_reservations() -> Job:
    """An upload that is alive after all may still reserve again, or commit."""

    async def apply(txn: TreeTransaction) -> Document:
        for upload, reservation in list((await txn.reservations()).items()):
            if reservation["expires"] <= txn.now_us:
                await _give_back(txn, upload)
        return {}

    return Job(apply, shares=True)


def announce(request: Announce) -> Job:
    async def apply(txn: TreeTransaction) -> Document:
        refused = []
        for index, each in enumerate(request.artifacts):
            try:
                await (_withdraw if each.deleted else _record)(txn, each)
            except RefusedError as error:
                refused.append({"index": index, "reason": str(error), "code": error.code})
        return {"recorded": len(request.artifacts) - len(refused), "refused": refused}

    paths = [each.path for each in request.artifacts if each.path]
    uris = [each.uri for each in request.artifacts if each.uri]
    return Job(apply, request.id, paths, uris, shares=True)


async def _require_outside(txn: TreeTransaction, node: Document) -> None:
    if "file" in (await txn.artifact(node["storageID"]) or {}):
        raise RefusedError(
            f"The bytes of {txn.view.path_of(node) or node['storageID']} are stored here, so an "
            "outside store cannot replace or delete them. Delete the file first.",
            code="conflict",
        )


async def _record(txn: TreeTransaction, said: Announcement) -> None:
    """The artifact exists already, so no quota can refuse it. A known URI keeps its node."""
    node = await txn.node_of(said.uri) if said.uri else None
    if node:
        await _require_outside(txn, node)
    old_size = 0
    if said.path and not (node and txn.view.path_of(node)):
        ancestors, at_path = await _place_for_file(txn, said.path)
        if at_path:
            await _require_outside(txn, at_path)
            old_size = await txn.exact_size(at_path)
        if node:
            # Its container was deleted, and the purge has yet to reach it.
            await txn.remove(node)
        if at_path and said.uri:
            await txn.remove(at_path)
            at_path = None
        node = at_path or _create_file(txn, ancestors, said.path, said.uri)
    elif node:
        old_size = await txn.exact_size(node)
    uri = node["storageID"] if node else said.uri
    assert uri and said.size is not None
    path = txn.view.path_of(node) if node else None
    time_us = txn.now_us if said.last_modified is None else said.last_modified
    await txn.put_artifact(new_artifact(uri, path, said.size, said.sha256, time_us, None))
    if node and path:
        await charges.charge(txn, txn.view.lineage(node), said.size - old_size)


async def _withdraw(txn: TreeTransaction, said: Announcement) -> None:
    """Remove the artifact. Its node stays, with a size of 0, until a user deletes it."""
    if said.uri:
        node = await txn.node_of(said.uri)
    else:
        _, node = await _place_for_file(txn, said.path or "")
    if node:
        await _require_outside(txn, node)
        if txn.view.path_of(node):
            await charges.charge(txn, txn.view.lineage(node), -await txn.exact_size(node))
        txn.resize(node, 0)
    if uri := node["storageID"] if node else said.uri:
        await txn.remove_artifact(uri, None, emit=False)
