"""The way back to the head for a channel whose clock once jumped far ahead.

Its samples are no longer newer than all that it has. So we look once for the next stored sample,
and up to that one nothing needs looking up.
"""

import numpy as np

from downrange_formats.limits import MAX_TIME_US
from downrange_telemetry.channels import Channel
from downrange_telemetry.layout import BUCKET_US, REAL, TOP
from downrange_telemetry.rows import RowFinder
from downrange_telemetry.samples import Samples


async def next_begin(finder: RowFinder, channel: Channel, unsettled: Samples) -> int:
    """A time up to which no sample begins after the channel's latest."""
    found, name = [unsettled.beg], channel.name
    for level in channel.real_levels():
        bucket, far = channel.latest // BUCKET_US[level], MAX_TIME_US // BUCKET_US[level] + 1
        near = range(bucket, far if level == TOP else bucket + 1)
        found.append((await finder.real(level, {name: near})).samples.beg)
        if level != TOP:
            later = await finder.bucket_after(REAL[level], {name: range(bucket + 1, far)}, 0)
            found.append(np.array([] if later is None else [later * BUCKET_US[level]], np.int64))
    cold = [name] if channel.cold else []
    for each in await finder.cold.stretches(cold, channel.latest + 1, MAX_TIME_US + 1, 1):
        found.append(np.array([max(each["first"], channel.latest + 1)]))
    begins = np.concatenate(found)
    return int(begins[begins > channel.latest].min(initial=MAX_TIME_US))
