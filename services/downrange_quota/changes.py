"""Jobs that change the shape of the tree, or its quotas."""

from downrange.store_messages import Delete, MakeContainer, MakeLink, Move, QuotaState, SetQuota
from downrange.store_paths import MAX_DEPTH, MAX_PATH_BYTES, is_within, split
from downrange_files.layout import CONTAINER, DATA, LINK, ROOT, TRASH
from downrange_quota import charges
from downrange_quota.editor import Job
from downrange_quota.storage import BATCH, Storage
from downrange_quota.transaction import TreeTransaction
from downrange_quota.writes import conflict, place_for
from downrange_runtime.database import Document
from downrange_runtime.errors import RefusedError


async def _container_at(txn: TreeTransaction, path: str) -> tuple[Document, bool]:
    """The container, which is created if missing, and whether it was."""
    ancestors, node = await place_for(txn, path)
    if node and node["kind"] != CONTAINER:
        raise conflict(path, node, ", not a container")
    return node or txn.make_containers(ancestors, split(path)), node is None


def make_container(request: MakeContainer) -> Job:
    async def apply(txn: TreeTransaction) -> Document:
        _, created = await _container_at(txn, request.path)
        return {"path": request.path, "created": created}

    return Job(apply, request.id, [request.path], shares=True)


def make_link(request: MakeLink) -> Job:
    async def apply(txn: TreeTransaction) -> Document:
        ancestors, node = await place_for(txn, request.path)
        if node:
            raise conflict(request.path, node, " already")
        *parents, name = split(request.path)
        parent = txn.make_containers(ancestors, tuple(parents))
        txn.create(parent["_id"], name, LINK, target=request.target)
        return {"path": request.path, "target": request.target}

    return Job(apply, request.id, [request.path], shares=True)


def set_quota(request: SetQuota, default_percent: int) -> Job:
    async def apply(txn: TreeTransaction) -> Document:
        if request.quota is None:
            await txn.view.require(split(request.path))
        container, _ = await _container_at(txn, request.path)
        used = await txn.exact_size(container)
        if request.quota is None:
            await charges.lift(txn, container)
            txn.update(container, quota=None, used=None, warnPercent=None, warned=None)
            return QuotaState(path=request.path, quota=None, used=used).model_dump()
        percent = request.warn_percent or container.get("warnPercent", default_percent)
        txn.update(container, quota=request.quota, used=used, warnPercent=percent)
        await charges.review(txn, container)
        return (await charges.state(txn, container)).model_dump()

    return Job(apply, request.id, [request.path])


def delete(request: Delete) -> Job:
    """A container leaves the tree at once, whatever its size. `purge` then takes it apart."""

    async def apply(txn: TreeTransaction) -> Document:
        node = await txn.view.require(split(request.path))
        if node["_id"] == ROOT:
            raise RefusedError("The root cannot be deleted.", code="conflict")
        is_full = node["kind"] == CONTAINER and bool(
            await txn.storage.tree.children(node["_id"], "", 1, txn.session)
        )
        if is_full and not request.recursive:
            raise conflict(request.path, node, " that is not empty. Delete it recursively")
        size, ancestors = await txn.exact_size(node), txn.view.lineage(node)[:-1]
        if node["kind"] == CONTAINER:
            for each in await charges.exceeded_within(txn, node):
                await charges.lift(txn, each)
        if is_full:
            txn.relocate(node, TRASH, node["_id"])
        else:
            await txn.remove(node)
        await charges.charge(txn, ancestors, -size)
        return {"path": request.path, "kind": node["kind"], "size": size}

    return Job(apply, request.id, [request.path])


def purge() -> Job:
    """One step of emptying the trash. The next step goes on with what is left."""

    async def apply(txn: TreeTransaction) -> Document:
        tree, budget = txn.storage.tree, BATCH
        for top in await tree.children(TRASH, "", BATCH // 10, txn.session):
            children = await tree.children(top["_id"], "", budget, txn.session)
            await txn.load_artifacts(n["storageID"] for n in children if n["kind"] == DATA)
            for node in children:
                if node["kind"] == CONTAINER:
                    txn.relocate(node, TRASH, node["_id"])
                else:
                    await txn.remove(node)
            if not (budget := budget - len(children)):
                break
            await txn.remove(top)
        return {}

    return Job(apply)


async def check_destination(
    txn: TreeTransaction, request: Move, node: Document
) -> tuple[list[Document], Document | None]:
    """The destination's existing ancestors, and the node that would be replaced."""
    if is_within(request.to, request.source):
        how = "onto" if request.to == request.source else "into"
        raise RefusedError(f"{request.source} cannot go {how} itself.", code="conflict")
    ancestors, replaced = await place_for(txn, request.to)
    if replaced and CONTAINER in (replaced["kind"], node["kind"]):
        raise conflict(request.to, replaced, " already")
    if replaced and not request.overwrite:
        raise conflict(request.to, replaced, " already. Ask to overwrite it")
    return ancestors, replaced


async def attach(txn: TreeTransaction, request: Move, node: Document) -> Document:
    """Move a node to `request.to`. Ancestors of both places are not charged for it."""
    new, replaced = await check_destination(txn, request, node)
    old = txn.view.lineage(node)[:-1]
    common = [each for each, other in zip(old, new, strict=False) if each is other]
    left, entered = old[len(common) :], new[len(common) :]
    size = await txn.exact_size(node)
    freed = await txn.exact_size(replaced) if replaced else 0
    is_new = not replaced and node["kind"] != LINK
    await charges.admit(txn, entered, request.to, size - freed, is_new=is_new)
    exceeded = await charges.exceeded_within(txn, node) if node["kind"] == CONTAINER else []
    for each in exceeded:
        await charges.lift(txn, each)
    if replaced:
        await txn.remove(replaced)
    *parents, name = split(request.to)
    txn.relocate(node, txn.make_containers(new, tuple(parents))["_id"], name)
    for containers, growth in (common, -freed), (left, -size), (entered, size - freed):
        await charges.charge(txn, containers, growth)
    await charges.charge(txn, exceeded, 0)
    return {"from": request.source, "to": request.to, "kind": node["kind"], "size": size}


def move(request: Move) -> Job:
    async def apply(txn: TreeTransaction) -> Document:
        return await attach(txn, request, await txn.view.require(split(request.source)))

    return Job(apply, request.id, [request.source, request.to])


async def check_reach(storage: Storage, request: Move) -> None:
    """Refuse a move or copy that would make a path in the subtree too long or too deep."""
    source, to = split(request.source), split(request.to)
    length = len(request.to.encode())
    if len(to) <= len(source) and length <= len(request.source.encode()):
        return
    chain = await storage.tree.view().walk(source)
    if len(chain) <= len(source) or chain[-1]["kind"] != CONTAINER or not source:
        return
    level, depth = {chain[-1]["_id"]: length}, len(to)
    while level:
        below, depth, parents = {}, depth + 1, list(level)
        for at in range(0, len(parents), BATCH):
            # All files of a container make one row, and each container one of its own.
            own = {"$cond": [{"$eq": ["$kind", CONTAINER]}, "$_id", None]}
            group = {"_id": ["$parent", own], "name": {"$max": {"$strLenBytes": "$name"}}}
            match = {"parent": {"$in": parents[at : at + BATCH]}}
            async for row in storage.nodes.aggregate([{"$match": match}, {"$group": group}]):
                parent, container = row["_id"]
                length = level[parent] + 1 + row["name"]
                if depth > MAX_DEPTH or length > MAX_PATH_BYTES:
                    raise RefusedError(
                        f"Under {request.to}, some paths of {request.source} would have more "
                        f"than {MAX_DEPTH} levels or {MAX_PATH_BYTES:,} bytes.",
                        code="invalid",
                    )
                if container:
                    below[container] = length
        level = below
