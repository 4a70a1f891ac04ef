"""Derived channels on the real store: every way of reading gives what the plain rule says."""

import random
from dataclasses import replace

import pytest

from downrange_runtime.errors import RefusedError
from downrange_telemetry.archive.settings import ArchiveSettings
from downrange_telemetry.derived.reading import near
from downrange_telemetry.latest import read_latest
from downrange_telemetry.neighbours import Lookup, Neighbours
from tests.archive.rig import INTERVAL, Rig, S, steady
from tests.derived.rig import Formulas, fetched
from tests.ingest.store import batch_of
from tests.mending.rig import T0, Bench, definition
from tests.seeds import seeds


def together(work, *signals):
    """The plain rule, on lists of (beg, end, value), where a value may be None."""
    found, times = [], sorted({beg for each in signals for beg, _, _ in each})
    for time, following in zip(times, [*times[1:], 2**62], strict=True):
        if all(last := [[e for e in each if e[0] <= time][-1:] for each in signals]):
            holds = all(v is not None and (end > time or beg == time) for [(beg, end, v)] in last)
            value = work(*(v for [(_, _, v)] in last)) if holds else None
            found.append((time, min(following, *(end for [(_, end, _)] in last)), value))
    return found


def highest(signal, window):
    def at(time):
        return max(v for beg, _, v in signal if time - window < beg <= time and v is not None)

    return [(beg, end, None if v is None else at(beg)) for beg, end, v in signal]


PLAIN = {
    "a * b": lambda a, b: together(lambda x, y: x * y, a, b),
    "2 * a": lambda a, b: [(beg, end, v and 2 * v) for beg, end, v in a],
    "max(a - b, 40s)": lambda a, b: highest(together(lambda x, y: x - y, a, b), 40 * S),
    "a + max(max(b, 70s), 9s)": lambda a, b: together(
        lambda x, y: x + y, a, highest(highest(b, 70 * S), 9 * S)
    ),
}


def ragged(rng, period):
    """Across the edge of an interval, with jitter, gaps, instants and text."""
    found, beg = [], INTERVAL - rng.randrange(100, 150) * S
    while beg < INTERVAL + 150 * S:
        length = rng.choice([period] * 6 + [0, period // 2, 3 * period])
        found.append((beg, beg + length, rng.choice([*range(1, 20), "ERR"])))
        beg += rng.choice([period] * 8 + [period + 7, 9 * period])
    return found


@pytest.fixture
async def rig(stack, vehicle):
    async with Rig(stack, vehicle) as opened:
        yield opened


@pytest.mark.parametrize("seed", seeds(6))
async def test_every_way_of_reading_follows_the_plain_rule(stack, vehicle, seed):
    rng = random.Random(seed)
    channels = {"a": ragged(rng, S), "b": ragged(rng, rng.choice([S, 7 * S, 31 * S]))}
    signals = [[(*e[:2], None if e[2] == "ERR" else e[2]) for e in c] for c in channels.values()]
    async with Rig(stack, vehicle, weight=rng.choice([400, 1_000])) as rig:
        await rig.write({name: own[: len(own) // 2] for name, own in channels.items()})
        await rig.write(channels, stream="realtime")
        for number, (text, plain) in enumerate(PLAIN.items()):
            await Formulas(rig).set(name := f"d{number}", text)
            expected = [(*e[:2], float(e[2])) for e in plain(*signals) if e[2] is not None]
            if number == rng.randrange(3):
                await rig.rebuild()
            assert await rig.read(name) == expected
            assert await rig.read(name, descending=True) == expected[::-1]
            await rig.write({f"copy{number}": expected})
            formulas = await rig.archive.formulary.of(vehicle)
            for resolution in 0, 10 * S, 60 * S:
                begin = INTERVAL + rng.randrange(-150 * S, 100 * S)
                span = begin, begin + rng.randrange(200 * S), resolution
                found = await fetched(rig.archived, vehicle, name, *span)
                stored = await rig.fetch(f"copy{number}", *span)
                assert [each[:2] for each in found] == [each[:2] for each in stored]
                assert [each[2:] for each in found] == [pytest.approx(e[2:]) for e in stored]
            before = [each[0] for each in expected if each[0] < begin][-3:]
            after = [each[0] for each in expected if each[0] > begin][:3]
            for count, begs in (3, before), (-3, after):
                found = await near(rig.database, vehicle, formulas[name], Lookup("", begin, count))
                assert found.beg.tolist() == begs
            async with Neighbours.open(rig.database, vehicle, None) as store:
                last = (await read_latest(store, [name], 0, formulas)).samples
            assert list(zip(last.beg, last.end, last.values(), strict=True)) == expected[-1:]


async def test_it_follows_late_data_a_reprocess_a_rename_a_delete_and_retention(stack, vehicle):
    async with Bench(stack, vehicle) as bench:
        formulas = Formulas(bench)

        async def values():
            return [each[2] for each in await fetched(bench.archived, vehicle, "twice")]

        await bench.register(definition())
        await bench.send([(2, T0 + second, 1, second) for second in (0, 1, 3)])
        await formulas.set("sum", "A + MODE")
        await formulas.set("twice", "2 * sum")
        assert await values() == [2, 4, 8]
        await bench.send([(2, T0 + 2, 1, 2)])
        assert await values() == [2, 4, 6, 8]
        await bench.retain(rows=0)
        await bench.register(definition(gain=10))
        await bench.reprocess()
        assert await values() == [2, 22, 42, 62]
        await bench.rename("A", "bus V")
        assert (await formulas.list())["sum"].expression == '"bus V" + MODE'
        await bench.delete("MODE", begin=(T0 + 1) * S, end=(T0 + 2) * S)
        assert await values() == [2, 42, 62]
        for edit in bench.delete("sum"), bench.rename("MODE", "sum"), bench.rename("sum", "x"):
            with pytest.raises(RefusedError, match="'sum' is a derived channel"):
                await edit
        await bench.delete("MODE")
        [warning] = (await formulas.list())["twice"].warnings
        assert (await values(), warning) == ([], "It has no samples, because 'MODE' has none.")
        await bench.delete_vehicle()
        assert await formulas.list() == {}


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("d", "bus_V * bus_a", r"column 9: there is no channel 'bus_a' \(the .* 'bus_A'\)"),
        ("d", "2 * mode", "column 5: 'mode' has no numbers. Compare it to a state"),
        ("d", "bus_V == '28'", "column 1: 'bus_V' has no text"),
        ("d", 'mode == "SAFE"', "column 9: .* A state goes in single quotes"),
        ("d", "power == 'x'", "is derived, and so has no text"),
        ("d", "2 * pi * bus_V", 'column 5: pi is a constant and also a channel.* "pi"'),
        ("d", "mean(fast, 2h)", "some 7,200,000 samples of 'fast'"),
        ("d", "_schema + 1", "no channel '_schema'"),
        ("power", "1 + kW", "column 5: .* itself: 'power' -> 'kW' -> 'power'"),
        ("power", "mean(bus_V, 1d)", "'kW' uses it, and would be refused: .* a day at most"),
        ("bus_V", "bus_A", "samples of its own"),
        ("smooth", "bus_A", "defined in the settings"),
    ],
)
async def test_what_cannot_work_is_refused_and_changes_nothing(rig, name, text, cause):
    values = {"bus_V": [28, 28], "bus_A": [2, 2], "mode": ["SAFE"], "pi": [1]}
    await rig.write({n: steady(v) for n, v in values.items()} | {"fast": steady([1, 2], 0, 1000)})
    smooth = {"name": "smooth", "source": "bus_V", "function": "mean", "window": "3s"}
    formulas = Formulas(rig, ArchiveSettings(derived=[smooth]))
    await formulas.set("power", "smooth * bus_A")
    await formulas.set("kW", "mean(power, 5s) / 1000")
    before = await formulas.list()
    with pytest.raises(RefusedError, match=cause):
        await formulas.set(name, text)
    assert await formulas.list() == before
    assert before["smooth"].expression == "mean(bus_V, 3s)"


async def test_a_formula_keeps_its_units_warns_and_is_not_deleted_from_under_another(rig):
    formulas = Formulas(rig)
    with pytest.raises(RefusedError, match="has no data"):
        await formulas.set("p", "a")
    await rig.write({"a": steady([1, 2]), "late": steady([1], 9 * S), "wide": steady([2**60])})
    assert (await formulas.set("p_W", "a")).units == "W"
    await formulas.set("p_W", "a", units="kW", description="Power")
    changed = await formulas.set("p_W", "2 * a")
    assert (changed.units, changed.description, changed.warnings) == ("kW", "Power", [])
    states = {"channelName": "mode", "labels": {"0": "SAFE", "1": "SCIENCE"}}
    await rig.write({"_schema": [(0, S, states)], "mode": steady(["SAFE"])})
    for text, warning in {
        "mode == 'SAEF' or mode == 'SAFE'": "no state 'SAEF' (the nearest known one is 'SAFE')",
        "p_W * late": "no time in common",
        "p_W + wide": "integers beyond 2^53",
        "rate(p_W, 1ms)": "no value at or shortly before",
    }.items():
        assert warning in (await formulas.set("q", text)).warnings[0]
    with pytest.raises(RefusedError, match="'p_W' is used by 'q'"):
        await formulas.delete("p_W")
    await formulas.delete("q")
    assert (await formulas.delete("p_W")).expression == "2 * a"
    with pytest.raises(RefusedError, match="no derived channel 'p_W'"):
        await formulas.delete("p_W")
    assert await rig.read("p_W") == []


async def test_a_name_that_needs_quotes_is_shown_with_them(rig):
    await rig.write({name: steady([1]) for name in ("Thrust (N)", "bus-V", "Tank P", "+5V", "2")})
    for text, said in {
        "2 * Thrust (N)": 'column 5: this channel\'s name goes in double quotes, as "Thrust (N)"',
        "bus-V / 2": 'column 1: this channel\'s name goes in double quotes, as "bus-V"',
        "1 + Tank P": 'column 5: this channel\'s name goes in double quotes, as "Tank P"',
        "+5V - 5": 'column 1: this channel\'s name goes in double quotes, as "+5V"',
        "Thrust * 2": """the nearest known one is '"Thrust (N)"'""",
        '"Tank P" 2': "column 10: an operator is missing",
    }.items():
        with pytest.raises(RefusedError) as refusal:
            await Formulas(rig).set("d", text)
        assert said in str(refusal.value)


@pytest.mark.parametrize("is_described", [False, True])
async def test_a_stored_channel_hides_a_derived_one(rig, is_described):
    formulas = Formulas(rig)
    await rig.write({"a": steady([1])})
    await formulas.set("p", "2 * a")
    await formulas.set("q", "p + 1")
    if is_described:
        await rig.write({"_schema": [(0, S, {"channelName": "p", "units": "W"})]})
    assert await rig.read("q") == [(0, S, 3)]
    for warned in 1, 0:
        [receipt] = await rig.writer.write(rig.vehicle, "dump", [batch_of({"p": steady([50])})])
        assert ["hide its formula" in each for each in receipt.warnings] == [True] * warned
    assert (await rig.read("p"), await rig.read("q")) == ([(0, S, 50)], [(0, S, 51)])
    assert "hides it" in (await formulas.list())["p"].warnings[0]


async def test_the_settings_channels_read_alike_and_are_listed_only_beside_their_source(rig):
    made = [{"name": f"of_{n}", "source": n, "function": "rate"} for n in ("a", "absent")]
    rig.restart(derived=made)
    await rig.write({"a": steady([1, 3, True, 9])})
    await Formulas(rig, rig.archive.settings).set("copy", "of_a")
    await rig.rebuild()
    expected = [(S, 2 * S, 2), (3 * S, 4 * S, 3)]
    reader = replace(rig.archived, weight=2)
    assert [await fetched(reader, rig.vehicle, n) for n in ("of_a", "copy")] == [expected] * 2
    listed = rig.reader.channels(rig.vehicle, await rig.archive.formulary.of(rig.vehicle))
    assert {each["name"]: each.get("derived") async for each in listed} == {
        "a": None,
        "copy": "of_a",
        "of_a": "rate(a, 60s)",
    }
