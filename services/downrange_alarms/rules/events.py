"""The flight software's events that raise alarms."""

from collections import defaultdict

import numpy as np

from downrange_alarms.rules.excursions import Excursions
from downrange_formats.limits import MAX_NAME_CHARS, NOTIFICATION
from downrange_formats.monitoring import LEVELS
from downrange_telemetry.samples import Samples

LEVEL_OF = {"WARNING_HI": LEVELS.index("warning"), "FATAL": LEVELS.index("critical")}


def alarming_events(samples: Samples) -> dict[str, Excursions]:
    """Of sorted samples, by the events' names. Each is an excursion of one instant."""
    notes, found = samples[samples.among({NOTIFICATION})], defaultdict(list)
    for beg, note in zip(notes.beg.tolist(), notes.values(), strict=True):
        if isinstance(note, dict) and (level := LEVEL_OF.get(str(note.get("severity")))):
            source = str(note.get("source") or NOTIFICATION)[:MAX_NAME_CHARS]
            found[source].append((beg, level, str(note.get("text"))))
    events = {}
    for name, own in found.items():
        begs, levels, texts = zip(*own, strict=True)
        worst = Samples.of([name], [len(own)], begs, begs, texts)
        times = worst.beg, worst.beg, worst.beg
        events[name] = Excursions(*times, np.array(levels, np.int8), np.zeros(len(own)), worst)
    return events
