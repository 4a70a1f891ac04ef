import random

import pytest

from downrange_telemetry.neighbours import Lookup, Neighbours
from tests.alarms.making import S
from tests.seeds import seeds


@pytest.mark.parametrize("seed", seeds(6))
async def test_neighbours_are_found_at_any_level_and_distance(rig, seed):
    chance, times = random.Random(seed), {"A": [0], "B": [5]}
    for own in times.values():
        for _ in range(40):
            own.append(own[-1] + chance.choice([S] * 6 + [1, 40 * S, 10**5 * S]))
    for start in range(0, 41, 7):
        lasts = chance.choice([None, 0, 10**5 * S])
        part = {
            name: [(t, None if lasts is None else t + lasts, t) for t in own[start : start + 7]]
            for name, own in times.items()
        }
        await rig.write(part, stream=chance.choice(["dump", "realtime"]))
    async with Neighbours.open(rig.database, rig.vehicle, None) as store:
        for _ in range(15):
            lookups, expected = [], set()
            for name in chance.choices("AB", k=3):
                time = chance.choice(times[name]) + chance.choice([-1, 0, 1])
                count, span = chance.choice([(1, 0), (3, 0), (1, 2 * S), (-1, 0), (-3, 0)])
                lookups.append(Lookup(name, time, count, span))
                older = [t for t in times[name] if t < time - span][-count:]
                before = older + [t for t in times[name] if time - span <= t < time]
                after = [t for t in times[name] if t > time][:-count]
                expected |= {(name, t) for t in (before if count > 0 else after)}
            found = await store.find(lookups)
            pairs = zip((found.names[n] for n in found.chn), found.values(), strict=True)
            assert sorted(pairs) == sorted(expected)
