"""The `_schema` channel, and each channel's current description in the `schemas` collection.

A description has two layers: what ingest inferred, and over it what users declared.
"""

import json
from collections.abc import Collection, Iterable, Mapping

import numpy as np
from pymongo import InsertOne, ReplaceOne

from downrange.messages import ChannelSchema
from downrange_formats.limits import INTERNAL, MAX_TIME_US, SCHEMA
from downrange_ingest.rules.descriptions import ERA_US, about, describe, fingerprint
from downrange_ingest.storage.changeset import Changeset
from downrange_runtime.database import Document
from downrange_telemetry.layout import buckets_overlapping
from downrange_telemetry.real_rows import Rows
from downrange_telemetry.samples import Samples
from downrange_telemetry.values import from_bson, to_bson


async def declare(changes: Changeset, samples: Samples) -> None:
    """Take note of users' new `_schema` samples."""
    said = samples[samples.among({SCHEMA})].values()
    documents = await _load(changes, {each["channelName"] for each in said})
    for each in said:
        documents[each["channelName"]]["declared"] |= each
    await _save(changes, documents)


async def withdraw(changes: Changeset, removed: Samples) -> None:
    """After `_schema` samples were replaced, what is left of it is all that holds."""
    names = {each["channelName"] for each in removed[removed.among({SCHEMA})].values()}
    if not names:
        return
    documents = await _load(changes, names)
    for name, document in documents.items():
        document["declared"], changes.directory.keep(name).eras = {}, []
    left = [rows.samples for rows in await _all_rows(changes)]
    for each in Samples.join(left).sorted().values():
        if (own := documents.get(each["channelName"])) and each != own["inferred"]:
            own["declared"] |= each
    await _save(changes, documents)


async def forget(changes: Changeset, names: Collection[str]) -> None:
    """Remove all that describes these channels."""
    await changes.remove([(rows, about(rows.samples, names)) for rows in await _all_rows(changes)])
    query = {"veh": changes.vehicle, "chn": {"$in": list(names)}}
    await changes.database["schemas"].delete_many(query, session=changes.session)


async def copy(changes: Changeset, name: str, to: str) -> None:
    """Describe a new channel as another one is."""
    documents = await _load(changes, [name, to])
    for layer in "inferred", "declared":
        said = documents[name][layer]
        documents[to][layer] = said and said | {"channelName": to}
    await _save(changes, {to: documents[to]})
    source, target = changes.directory[name], changes.directory.keep(to)
    target.steps, target.eras, target.described = source.steps, source.eras, source.described
    every = Samples.join([rows.samples for rows in await _all_rows(changes)])
    own = every[about(every, {name})]
    renamed = [each | {"channelName": to} for each in own.values()]
    await changes.store(Samples.of([SCHEMA], [len(own)], own.beg, own.end, renamed).sorted())


async def _all_rows(changes: Changeset) -> list[Rows]:
    found = []
    for level in changes.directory[SCHEMA].real_levels():
        everything = buckets_overlapping(level, -MAX_TIME_US, MAX_TIME_US + 1)
        found.append(await changes.finder.real(level, {SCHEMA: everything}))
    return found


async def infer(changes: Changeset, added: Samples, hints: Mapping[str, bytes]) -> None:
    """Describe channels that are new, that changed, or that have data in a new era."""
    due = {}
    for name, span in added.spans():
        channel, first = changes.directory[name], int(added.beg[span.start])
        eras = [first // ERA_US]
        if added.beg[span.stop - 1] // ERA_US != eras[0]:
            eras = np.unique(added.beg[span] // ERA_US).tolist()
        said = fingerprint(hints.get(name, b""), channel.kinds)
        if name not in INTERNAL and (said != channel.described or not {*eras} <= {*channel.eras}):
            changes.directory.keep(name).described, due[name] = said, (first, eras)
    if not due:
        return
    documents = await _load(changes, due)
    beg, end, val = [], [], []
    for name, (first, eras) in due.items():
        channel, document = changes.directory[name], documents[name]
        before = document["inferred"]
        schema = describe(name, channel.kinds, before | json.loads(hints.get(name, "{}")))
        document["inferred"] = schema
        for era in () if document["declared"] else eras:
            if era not in channel.eras or schema != before:
                start = max(first, era * ERA_US) if era in channel.eras else era * ERA_US
                beg.append(max(start, -MAX_TIME_US))
                end.append(min((era + 1) * ERA_US, MAX_TIME_US))
                val.append(schema)
        channel.eras = sorted({*channel.eras, *eras})
    await _save(changes, documents)
    await changes.store(Samples.of([SCHEMA], [len(val)], beg, end, val).sorted())


async def _load(changes: Changeset, names: Iterable[str]) -> dict[str, Document]:
    documents: dict[str, Document] = {
        name: {"veh": changes.vehicle, "chn": name, "inferred": {}, "declared": {}}
        for name in names
    }
    if documents:
        await changes.directory.load(documents)
        query = {"veh": changes.vehicle, "chn": {"$in": list(documents)}}
        for found in (
            await changes.database["schemas"].find(query, session=changes.session).to_list(None)
        ):
            documents[found["chn"]] = from_bson(found)
    return documents


async def _save(changes: Changeset, documents: Mapping[str, Document]) -> None:
    writes: list[InsertOne[Document] | ReplaceOne[Document]] = []
    for name, document in documents.items():
        channel = changes.directory.keep(name)
        channel.merge, channel.period = False, None
        if document["declared"]:
            declared = ChannelSchema.model_validate({"channelName": name} | document["declared"])
            channel.merge, channel.period = bool(declared.merge), declared.period
        key, stored = {"veh": changes.vehicle, "chn": name}, to_bson(document)
        # A vehicle's first message may bring thousands, and an upsert takes four times as long.
        writes.append(ReplaceOne(key, stored) if "_id" in document else InsertOne(stored))
    if writes:
        await changes.database["schemas"].bulk_write(writes, session=changes.session)
