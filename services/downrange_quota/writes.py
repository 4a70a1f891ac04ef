"""Jobs that bring in artifacts: uploads, and announcements from outside stores."""

from downrange.store_messages import Announce, Announcement, Release, Reserve, Written
from downrange.store_paths import join, split
from downrange_files.artifacts import describe, new_artifact
from downrange_files.layout import CONTAINER, DATA, OWN_SCHEME
from downrange_quota import charges
from downrange_quota.edit import Edit
from downrange_quota.editor import Job
from downrange_runtime.database import Document
from downrange_runtime.errors import RefusedError

_NOUNS = {"container": "a container", "data": "a file", "link": "a link"}


def conflict(path: str, node: Document, consequence: str) -> RefusedError:
    return RefusedError(f"{path} is {_NOUNS[node['kind']]}{consequence}.", code="conflict")


async def place_for(edit: Edit, path: str) -> tuple[list[Document], Document | None]:
    """A path's existing ancestors, and the node at it, if any. No link is followed."""
    parts = split(path)
    chain = await edit.view.walk(parts)
    if len(chain) > len(parts):
        return chain[:-1], chain[-1]
    if chain[-1]["kind"] != CONTAINER:
        raise conflict(join(parts[: len(chain) - 1]), chain[-1], ", so nothing can go below it")
    return chain, None


async def _place_for_file(edit: Edit, path: str) -> tuple[list[Document], Document | None]:
    ancestors, node = await place_for(edit, path)
    if node and node["kind"] != DATA:
        raise conflict(path, node, ", and a file cannot replace it")
    return ancestors, node


def _create_file(
    edit: Edit, ancestors: list[Document], path: str, uri: str | None = None
) -> Document:
    *parents, name = split(path)
    parent = edit.make_containers(ancestors, tuple(parents))
    return edit.create(parent["_id"], name, DATA, storageID=uri)


async def store_file(edit: Edit, path: str, size: int, sha256: str, file: str) -> Document:
    ancestors, node = await _place_for_file(edit, path)
    growth, is_new = size - (await edit.exact_size(node) if node else 0), node is None
    await charges.admit(edit, ancestors, path, growth, is_new=is_new)
    if node and not node["storageID"].startswith(OWN_SCHEME):
        await edit.remove(node)
        node = None
    node = node or _create_file(edit, ancestors, path)
    artifact = new_artifact(node["storageID"], path, size, sha256, edit.now_us, file)
    await edit.put_artifact(artifact)
    stored = describe(artifact, path).model_dump() | {"created": is_new}
    edit.tell("artifact.stored", stored)
    await charges.charge(edit, ancestors, growth)
    return stored


async def _give_back(edit: Edit, upload: str) -> None:
    if reservation := (await edit.reservations()).get(upload):
        await edit.set_reservation(upload, None)
        await charges.charge(edit, await edit.view.walk(split(reservation["path"])), 0)


def reserve(request: Reserve, lasts_us: int) -> Job:
    async def apply(edit: Edit) -> Document:
        earlier = (await edit.reservations()).get(request.id)
        if earlier and earlier["size"] >= request.size:
            # A renewal asks for nothing new. If the quota has shrunk, the commit will say so.
            await edit.set_reservation(request.id, earlier | {"expires": edit.now_us + lasts_us})
            return {"lasts_s": lasts_us / 1e6}
        await edit.set_reservation(request.id, None)
        try:
            ancestors, node = await _place_for_file(edit, request.path)
            growth = request.size - (await edit.exact_size(node) if node else 0)
            await charges.admit(edit, ancestors, request.path, growth, is_new=not node)
        except RefusedError:
            await _end_refused(edit, request.id, request.path)
            raise
        fields = {"path": request.path, "size": request.size, "held": max(0, growth)}
        await edit.set_reservation(request.id, fields | {"expires": edit.now_us + lasts_us})
        return {"lasts_s": lasts_us / 1e6}

    return Job(apply, request.id, [request.path], shares=True, is_final=False)


async def _end_refused(edit: Edit, upload: str, path: str) -> None:
    edit.ended_uploads.append(upload)
    # Its reservation is gone, and others may have been waiting for that room.
    await charges.charge(edit, await edit.view.walk(split(path)), 0)


def commit(request: Written) -> Job:
    async def apply(edit: Edit) -> Document:
        await edit.set_reservation(request.id, None)
        try:
            if not (file := edit.uploads.get(request.id)):
                raise RefusedError(
                    f"The upload to {request.path} is unfinished or has expired. Send it again.",
                    code="upload_expired",
                )
            sha256 = file["metadata"]["sha256"]
            stored = await store_file(edit, request.path, int(file["length"]), sha256, request.id)
        except RefusedError:
            await _end_refused(edit, request.id, request.path)
            raise
        edit.ended_uploads.append(request.id)
        return stored

    return Job(apply, request.id, [request.path], upload=request.id, shares=True)


def release(request: Release) -> Job:
    async def apply(edit: Edit) -> Document:
        await _give_back(edit, request.id)
        edit.ended_uploads.append(request.id)
        return {"released": True}

    return Job(apply, request.id, shares=True)


def expire_reservations() -> Job:
    """An upload that is alive after all may still reserve again, or commit."""

    async def apply(edit: Edit) -> Document:
        for upload, reservation in list((await edit.reservations()).items()):
            if reservation["expires"] <= edit.now_us:
                await _give_back(edit, upload)
        return {}

    return Job(apply, shares=True)


def announce(request: Announce) -> Job:
    async def apply(edit: Edit) -> Document:
        refused = []
        for index, each in enumerate(request.artifacts):
            try:
                await (_withdraw if each.deleted else _record)(edit, each)
            except RefusedError as error:
                refused.append({"index": index, "reason": str(error), "code": error.code})
        return {"recorded": len(request.artifacts) - len(refused), "refused": refused}

    paths = [each.path for each in request.artifacts if each.path]
    uris = [each.uri for each in request.artifacts if each.uri]
    return Job(apply, request.id, paths, uris, shares=True)


async def _require_outside(edit: Edit, node: Document) -> None:
    if "file" in (await edit.artifact(node["storageID"]) or {}):
        raise RefusedError(
            f"The bytes of {edit.view.path_of(node) or node['storageID']} are stored here, so an "
            "outside store cannot replace or delete them. Delete the file first.",
            code="conflict",
        )


async def _record(edit: Edit, said: Announcement) -> None:
    """The artifact exists already, so no quota can refuse it. A known URI keeps its node."""
    node = await edit.node_of(said.uri) if said.uri else None
    if node:
        await _require_outside(edit, node)
    old_size = 0
    if said.path and not (node and edit.view.path_of(node)):
        ancestors, at_path = await _place_for_file(edit, said.path)
        if at_path:
            await _require_outside(edit, at_path)
            old_size = await edit.exact_size(at_path)
        if node:
            # Its container was deleted, and the purge has yet to reach it.
            await edit.remove(node)
        if at_path and said.uri:
            await edit.remove(at_path)
            at_path = None
        node = at_path or _create_file(edit, ancestors, said.path, said.uri)
    elif node:
        old_size = await edit.exact_size(node)
    uri = node["storageID"] if node else said.uri
    assert uri and said.size is not None
    path = edit.view.path_of(node) if node else None
    time_us = edit.now_us if said.last_modified is None else said.last_modified
    await edit.put_artifact(new_artifact(uri, path, said.size, said.sha256, time_us, None))
    if node and path:
        await charges.charge(edit, edit.view.lineage(node), said.size - old_size)


async def _withdraw(edit: Edit, said: Announcement) -> None:
    """Remove the artifact. Its node stays, with a size of 0, until a user deletes it."""
    if said.uri:
        node = await edit.node_of(said.uri)
    else:
        _, node = await _place_for_file(edit, said.path or "")
    if node:
        await _require_outside(edit, node)
        if edit.view.path_of(node):
            await charges.charge(edit, edit.view.lineage(node), -await edit.exact_size(node))
        edit.resize(node, 0)
    if uri := node["storageID"] if node else said.uri:
        await edit.remove_artifact(uri, None, tell=False)
