"""A revision for each interval of a vehicle's data, by which a copy of it is known to be stale."""

import numpy as np
from pymongo import UpdateOne

from downrange.messages import IntervalRevision
from downrange_formats.limits import INTERNAL
from downrange_ingest.storage.edit import Edit
from downrange_telemetry.layout import INTERVAL_US
from downrange_telemetry.samples import run_starts


async def revise(edit: Edit, stream: str, now_us: int) -> list[IntervalRevision]:
    newest: dict[int, int] = {}
    for samples in edit.changed:
        beg = samples.beg[~samples.among(INTERNAL)]
        for last in np.maximum.reduceat(beg, run_starts(beg // INTERVAL_US)).tolist():
            newest[last // INTERVAL_US] = max(last, newest.get(last // INTERVAL_US, last))
    if not newest:
        return []
    collection = edit.database["intervals"]
    query = {"veh": edit.vehicle, "idx": {"$in": list(newest)}}
    found = await collection.find(query, session=edit.session).to_list(None)
    revisions = dict.fromkeys(sorted(newest), 1) | {each["idx"]: each["rev"] + 1 for each in found}
    writes = [
        UpdateOne(
            {"veh": edit.vehicle, "idx": index},
            {
                "$set": {
                    "rev": revision,
                    f"streams.{stream}": {"rev": revision, "data": newest[index], "at": now_us},
                }
            },
            upsert=True,
        )
        for index, revision in revisions.items()
    ]
    await collection.bulk_write(writes, session=edit.session)
    return [IntervalRevision(index=index, revision=each) for index, each in revisions.items()]
