"""Random histories against plain models, with jobs that are killed, and raced by a replica."""

import asyncio
import random
from contextlib import suppress

import pytest

from downrange import Replace
from downrange.mending_messages import DeleteSamples, RenameChannel
from downrange_telemetry.latest import read_latest
from downrange_telemetry.neighbours import Neighbours
from tests.ingest.reference import Reference, S
from tests.ingest.test_store_property import assert_same
from tests.mending.rig import T0, Bench, definition
from tests.seeds import seeds

SPAN = 500


def rounds(count):
    """Each takes seconds, so only the first is quick."""
    first, *others = seeds(count)
    return [first, *(pytest.param(*each.values, marks=pytest.mark.slow) for each in others)]


async def roughly(rng, bench, job, may_revive=(), **ages):
    """A replica is killed in mid-job, and then two others carry on at once."""
    if rng.random() < 0.5:
        with suppress(TimeoutError):
            async with asyncio.timeout(rng.uniform(0.005, 0.15)):
                await bench.carry_out(job, bench.replica(), **ages)
        await bench.database.command({"ping": 1})
    writers = [bench.writer, bench.replica()][: rng.randint(1, 2)]
    await asyncio.gather(*(bench.carry_out(job, each, **ages) for each in writers))
    found = await bench.job(job)
    assert (found.outcome, found.error) == ("done", None)
    revived = tuple(f"'{name}' gets samples that you had deleted" for name in may_revive)
    others = [each for each in found.warnings if not each.startswith(revived)]
    assert others in ([], ["No packets are kept in that range."])


def some_range(rng):
    begin = rng.randrange(-20, SPAN)
    return (T0 + begin) * S, (T0 + begin + rng.choice([1, 7, 60, 400])) * S


async def assert_agrees(bench, reference, rng, names=None):
    """Every reader, at every resolution, and the list of channels."""
    listed = await bench.channels()
    for name in sorted({*listed, *reference.channels}) if names is None else names:
        expected = reference.channels[name]
        for duration in 0, rng.choice([1_000, S]), 10 * S, 60 * S, 3_600 * S:
            span = rng.choice([(None, None), some_range(rng)])
            assert_same(
                await bench.fetch(name, *span, duration), reference.fetch(name, *span, duration)
            )
        assert sorted(map(repr, await bench.read(name))) == sorted(map(repr, expected))
        entry = listed.get(name, {"samples": 0, "beg": None, "end": None})
        bounds = (
            (min(s[0] for s in expected), max(s[1] for s in expected)) if expected else (None, None)
        )
        assert (entry["samples"], entry["beg"], entry["end"]) == (len(expected), *bounds)
        async with Neighbours.open(bench.database, bench.vehicle, [name]) as store:
            time = some_range(rng)[0]
            later = sorted({s[0] for s in expected if s[0] > time})
            assert (await store.after(name, time, 3)).beg.tolist() == later[:3]
            latest = (await read_latest(store, [name], bench.now)).samples
            assert latest.beg.tolist() == sorted(s[0] for s in expected)[-1:]


@pytest.mark.parametrize("seed", rounds(4))
async def test_retired_rows_change_no_answer_whatever_follows(stack, vehicle, seed):
    rng, reference = random.Random(seed), Reference(merged={"state"})
    async with Bench(
        stack, vehicle, max_rows=rng.choice([300, 3_000]), weight=rng.choice([60, 9_000])
    ) as bench:
        said = {"channelName": "state", "merge": True}
        await bench.write({"_schema": [(T0 * S, (T0 + 1) * S, said)]})

        async def write(replace=None):
            channels = {}
            for name in rng.sample(["a", "b", "c", "state"], 3):
                start, step = some_range(rng)[0], rng.choice([S // 4, S, 7 * S, 40 * S])
                pool = ["on", "off"] if name == "state" else [1, 2.5, -3, 8, "text"]
                channels[name] = [
                    (
                        start + n * step,
                        start + (n + rng.choice([0, 1, 1, 1])) * step + (name == "state"),
                        rng.choice(pool),
                    )
                    for n in range(rng.randint(1, 25))
                ]
            stream = rng.choice(["dump", "realtime"])
            stored, _ = await bench.write(channels, replace, stream, received_us=bench.tick())
            assert stored == reference.write(channels, replace)
            return channels

        sent = [await write() for _ in range(3)]
        for act in ["retire", *rng.sample(ACTS, len(ACTS)), "retire"]:
            begin, end = some_range(rng)
            name = rng.choice(
                [n for n, own in reference.channels.items() if own and n != "state"] or [None]
            )
            if act == "retire":
                await roughly(rng, bench, await bench.start_retention(), rows=0)
                assert await bench.short_rows() == 0
            elif act == "late":
                sent.append(await write())
            elif act == "repeat":
                channels = rng.choice(sent)
                assert (await bench.write(channels))[0] == reference.write(channels)
            elif act == "replace":
                await write(Replace(begin=begin, end=end))
            elif act == "purge":
                await bench.builder.purge(vehicle)
            elif act == "rebuild":
                await bench.rebuild()
            elif act == "delete" and name:
                names = rng.choice([[name], []])
                request = DeleteSamples(vehicle=vehicle, channels=names, begin=begin, end=end)
                await roughly(rng, bench, await bench.start_edit(request))
                for each in names or reference.channels:
                    own = reference.channels[each]
                    reference.channels[each] = [s for s in own if not begin <= s[0] < end]
            elif act == "rename" and name:
                to = rng.choice([each for each in "abcd" if each != name])
                request = RenameChannel(vehicle=vehicle, channel=name, to=to, merge=True)
                await roughly(rng, bench, await bench.start_edit(request))
                reference.write({to: reference.channels.pop(name)})
                assert name not in await bench.channels()
            if act != "retire" or rng.random() < 0.5:
                await assert_agrees(bench, reference, rng)
        await assert_agrees(bench, reference, rng)
        assert not bench.corruptions


ACTS = ["retire", "late", "repeat", "replace", "purge", "rebuild", "delete", "rename"]


class Mission:
    """What must be stored: all that was ever done, done again in order, each packet decoded with
    the definition that it is now meant to have."""

    def __init__(self):
        self.history, self.definition = [], None

    def stored(self):
        found = set()
        for act, *what in self.history:
            if act == "packet":
                found |= decoded(*what)
            elif act == "table":
                found |= what[0]
            elif act == "rename":
                found = {(what[1] if n == what[0] else n, t, v) for n, t, v in found}
            else:
                names, begin, end = what
                found = {
                    s
                    for s in found
                    if not ((not names or s[0] in names) and begin <= s[1] * S < end)
                }
        return found

    def reprocess(self, begin, end):
        for entry in self.history:
            if entry[0] == "packet" and begin <= entry[1][1] * S < end:
                entry[2] = self.definition


def decoded(packet, said):
    apid, time, x, y = packet
    fields = {
        1: [("A", x * said["gain"]), (said["second"], y)],
        2: [("MODE", x), ("A", y * said["gain"])],
    }
    return {(name, time, value) for name, value in fields[apid]} if apid in said["apids"] else set()


@pytest.mark.parametrize("seed", rounds(4))
async def test_a_reprocess_gives_what_the_right_definition_would_have(stack, vehicle, seed):
    rng, mission, sent = random.Random(seed), Mission(), []
    async with Bench(stack, vehicle, max_rows=rng.choice([12, 3_000])) as bench:

        async def register():
            options = {
                "gain": [1, 2, 3],
                "second": ["B", "B", "C"],
                "apids": [(1,), (1, 2), (1, 2)],
            }
            mission.definition = {name: rng.choice(each) for name, each in options.items()}
            await bench.register(definition(**mission.definition))

        async def send(packets, replace=None):
            await bench.send(packets, stream=rng.choice(["dump", "realtime"]), replace=replace)
            names = {s[0] for each in packets for s in decoded(each, mission.definition)}
            if replace and names:
                mission.history.append(["clear", names, replace.begin, replace.end])
            sent.append((packets, bench.now, len(mission.history), mission.definition, replace))
            mission.history += [["packet", each, mission.definition] for each in packets]

        async def named():
            """The fields of the packets' headers are channels too."""
            return sorted({"A", "B", "C", "D", "MODE"}.intersection(await bench.channels()))

        def new_packets():
            start = T0 + rng.randrange(100, 300)
            return [
                (rng.randint(1, 2), start + n // 2 * 4, rng.randrange(4), rng.randrange(4))
                for n in range(24)
            ]

        await register()
        await send(new_packets())
        acts = ["send", "again", "reimport", "table", "delete", "rename", "retire", "redeliver"]
        for act in [*rng.sample(acts + ["reprocess"] * 2, 10), "reprocess all"]:
            (begin, end), names = some_range(rng), await named()
            if act == "send":
                await send(new_packets())
            elif act in ("again", "reimport"):
                await register()
                packets = rng.choice(sent)[0][rng.randrange(8) :]
                span = {"begin": packets[0][1] * S, "end": packets[-1][1] * S + 1}
                await send(packets, Replace(**span) if act == "reimport" else None)
            elif act == "redeliver":
                packets, received, place, said, replace = sent[-1]
                later = {entry[0] for entry in mission.history[place + len(packets) :]}
                now = {repr(entry[2]) for entry in mission.history[place : place + len(packets)]}
                if now == {repr(said)} == {repr(mission.definition)} and "clear" not in later:
                    await bench.send(packets, received, redelivered=True, replace=replace)
            elif act == "table":
                rows = {("A", begin // S + n, 100.5 + n) for n in range(0, 9, 2)}
                replace = rng.choice([None, Replace(begin=begin, end=end)])
                await bench.write(
                    {"A": [(t * S, t * S + S, v) for _, t, v in sorted(rows)]}, replace
                )
                mission.history += [["clear", {"A"}, begin, end]] * bool(replace) + [
                    ["table", rows]
                ]
            elif act == "delete" and names:
                chosen = rng.sample(names, rng.randint(0, 1))
                span = {"begin": begin, "end": end} if not chosen or rng.random() < 0.6 else {}
                request = DeleteSamples(vehicle=vehicle, channels=chosen, **span)
                await roughly(rng, bench, await bench.start_edit(request))
                mission.history.append(["delete", set(chosen), *(span.values() or (0, 2**53))])
            elif act == "rename" and names:
                name = rng.choice(names)
                to = rng.choice([each for each in ("C", "D") if each != name])
                request = RenameChannel(vehicle=vehicle, channel=name, to=to, merge=True)
                await roughly(rng, bench, await bench.start_edit(request))
                mission.history.append(["rename", name, to])
            elif act == "retire":
                await bench.retain(rows=0)
            elif act.startswith("reprocess"):
                await register()
                span = {"begin": begin, "end": end + 100 * S} if act == "reprocess" else {}
                # Only the second field changes its name from one definition to the next.
                has_removed = any(entry[0] in ("delete", "clear") for entry in mission.history)
                second = [mission.definition["second"]] * has_removed
                await roughly(rng, bench, await bench.start_reprocess(**span), second)
                mission.reprocess(*(span.values() or (0, 2**53)))
            found = [(n, T0 + t, v) for n in await named() for t, v in await bench.values(n)]
            assert sorted(found) == sorted(mission.stored()), act
        # Means, counts, bounds and the archive have followed.
        reference = Reference()
        reference.write({name: await bench.fetch(name) for name in await named()})
        await assert_agrees(bench, reference, rng, await named())
        assert (await bench.reprocess()).packets == 0
