"""Reads are cut by bytes, with the same answers. `benchmarks/large_values.py` has the memory."""

import asyncio
import random

import pyarrow as pa
import pytest

from downrange import Sample
from downrange_formats.limits import SCHEMA
from downrange_telemetry import raw_rows, rows, samples
from downrange_telemetry.archive import bodies, pages, views
from downrange_telemetry.archive.reader import Chunk
from downrange_telemetry.archive.tables import TableWriter
from downrange_telemetry.reader import SampleReader
from downrange_telemetry.values import TEXT
from downrange_telemetry.windows import Windows
from tests.archive.rig import Rig, S, steady
from tests.ingest.store import samples_of

# The limits are made a hundred times smaller for these, so 10 kB stand for 1 MB.
SIZE, WEIGHT, LOT = 10_000, 3_000, 40_000
TEXTS = [f"{number:03}".ljust(SIZE, "x") for number in range(60)]
SHAPES = {
    "a bucket of fifty": steady(TEXTS),
    "instants": [(i, i, each) for i, each in enumerate(TEXTS)],
    "all overlapping": [(i * S, 3_000 * S, each) for i, each in enumerate(TEXTS)],
    "a row each": steady(TEXTS, step=86_400 * S),
    "among numbers": steady([each if i % 2 else i for i, each in enumerate(TEXTS)]),
}


@pytest.fixture
def decoded(monkeypatch):
    """The sizes of the batches that are decoded."""
    sizes, decode = [], raw_rows.decode
    monkeypatch.setattr("downrange_telemetry.real_rows.MAX_ROW_VALUE_BYTES", 2 * SIZE)
    monkeypatch.setattr(rows, "LARGE_BATCH_BYTES", 10 * SIZE)
    monkeypatch.setattr(rows, "PIECE_BYTES", 2 * SIZE)
    monkeypatch.setattr(samples, "LOT_BYTES", LOT)
    monkeypatch.setattr(views, "LOT_BYTES", LOT)
    monkeypatch.setattr(raw_rows, "decode", lambda *a: sizes.append(len(a[1])) or decode(*a))
    return sizes


def triples(found):
    return list(zip(found.beg.tolist(), found.end.tolist(), found.values(), strict=True))


def held_bytes(found):
    return sum(map(len, found.pool))


@pytest.mark.parametrize("shape", SHAPES)
async def test_the_store_is_read_in_light_parts_and_little_is_read_twice(
    stack, vehicle, decoded, shape
):
    sent = SHAPES[shape]
    async with Rig(stack, vehicle) as rig:
        await rig.write({"x": sent})
        reader, windows = (
            SampleReader(rig.database, weight=WEIGHT),
            Windows(rig.database, vehicle, ["x"], WEIGHT),
        )
        fetched = [part.samples async for part in reader.fetch(vehicle, "x")]
        forwards = [part async for _, part in windows.read(0, 2**53)]
        backwards = [part async for _, part in windows.read(0, 2**53, descending=True)]
        assert max(decoded) <= 10 * SIZE and sum(decoded) < 3 * 3 * SIZE * len(sent)
        for parts in fetched, forwards, backwards[::-1]:
            assert [each for part in parts for each in triples(part)] == sent
            assert max(map(held_bytes, parts)) <= 24 * WEIGHT
        holding = [part.samples async for part in reader.fetch(vehicle, "x", 99 * S, 100 * S)]
        assert sum(map(len, holding)) == sum(beg < 100 * S and end > 99 * S for beg, end, _ in sent)
        assert all(held_bytes(part) <= 24 * WEIGHT for part in holding)


async def test_samples_that_are_each_heavier_than_a_window_take_a_window_each(
    stack, vehicle, decoded
):
    async with Rig(stack, vehicle) as rig:
        await rig.write({"x": steady(TEXTS[:20])})
        parts = [p async for _, p in Windows(rig.database, vehicle, ["x"], 10).read(0, 99 * S)]
    assert [part.values() for part in parts] == [[each] for each in TEXTS[:20]]
    assert len(decoded) < 2 * len(parts)


@pytest.mark.usefixtures("decoded")
async def test_a_rebuild_takes_large_values_in_light_parts(stack, vehicle):
    async with Rig(stack, vehicle, weight=4 * WEIGHT) as rig:
        await rig.write({"x": steady(TEXTS)})
        await rig.rebuild()
        [interval] = await rig.intervals()
        assert max(part.weight for part in interval.manifest.parts) <= WEIGHT
        assert await rig.read("x") == steady(TEXTS)


@pytest.mark.parametrize("form", ["json", "csv", "arrow"])
@pytest.mark.usefixtures("decoded")
async def test_a_chunk_is_written_out_in_lots(form):
    found = samples_of({"x": steady(TEXTS)})
    if form == "json":
        parts = [p async for p in bodies.channels_json({"x": bodies.once(Chunk(found))}, False)]
    else:
        parts = list(TableWriter(form, {"x": 1 << TEXT}).batches(found))
    assert max(map(len, parts)) < LOT + 2 * SIZE < len(TEXTS) * SIZE < sum(map(len, parts))


@pytest.mark.usefixtures("decoded")
def test_a_downsample_and_ranges_shed_what_is_complete():
    found = samples_of(
        {"x": steady([n if n % 7 == 0 else TEXTS[n // 2] for n in range(2 * len(TEXTS))])}
    )

    def downsample():
        view = views.Downsample(0, 120 * S, 40)
        return view, lambda lot: view.add(Chunk(lot)), view.result

    def ranges():
        view = views.Ranges()
        return view, view.add, lambda: view.found

    for make in downsample, ranges:
        (_, add_all, whole), (view, add, rest), lots = make(), make(), []
        add_all(found)
        for lot in found.in_lots():
            add(lot)
            lots.append(view.shed())
        lots.append(rest())
        assert [each for lot in lots for each in lot] == whole()
        assert max(len(repr(lot)) for lot in lots) < 3 * LOT


@pytest.mark.parametrize("descending", [False, True])
async def test_a_page_that_is_read_again_equals_the_one_that_was_held(descending):
    rng, names = random.Random(1), ["a", "b", "c"]
    times = {name: sorted(rng.choices(range(5), k=9)) for name in names}
    found = samples_of({n: [(t, 9, f"{n}{i}") for i, t in enumerate(times[n])] for n in names})

    async def chunks(of, begin, end):
        for low in range(0, 6, 2)[:: -1 if descending else 1]:
            yield Chunk(of[of.beginning(max(low, begin), min(low + 2, end))])

    for limit in 1, 4, 11, 99:
        at, seen = None, 0
        while at or not seen:
            span = (0, 9) if not at else (0, at.time + 1) if descending else (at.time, 9)
            asked = names, limit, descending, at
            held, following = await pages.page(chunks(found, *span), *asked)
            outline, at = await pages.page(chunks(found, *span), *asked, most_weight=0)
            assert at == following
            for number, name in enumerate(names):
                own = samples_of({name: triples(found[found.among({name})])})
                again = [c.samples async for c in outline.cut(chunks(own, *outline.span), number)]
                values = sorted(value for each in again for value in each.values())
                assert values == held[held.among({name})].values()
            seen += len(held)
        assert seen == len(found)


async def test_every_route_gives_large_values_whole(client, http, vehicle):
    texts = [f"{number}".ljust(900_000, "x") for number in range(11)]
    sent = [Sample(n * S, each, (n + 1) * S) for n, each in enumerate(texts)]
    described = [Sample(0, {"channelName": "x", "description": texts[0]}, S)]
    await client.publish(vehicle, {"x": sent, "y": [Sample(0, 1, S)], SCHEMA: described})

    async def get(route, **query):
        asked = {"params": {"channel": "x"} | query}
        answer = await asyncio.to_thread(http.get, f"/vehicles/{vehicle}/{route}", **asked)
        return answer.raise_for_status()

    def in_arrow(answer, column="val"):
        return pa.ipc.open_stream(answer.content).read_all()[column].to_pylist()

    def in_json(listed):
        return [each["val"] for each in listed]

    assert in_json((await get("samples")).json()["samples"]) == texts
    assert in_json((await get("archive/downsample")).json()["samples"]) == texts
    assert in_arrow(await get("archive/ranges", format="arrow")) == texts
    lines = (await get("archive/ranges", format="csv")).text.splitlines()
    assert [each.split(",")[2] for each in lines] == ["val", *texts]
    page = (await get("archive/values", channel=["y", "x"], limit=11)).json()
    assert (in_json(page["channels"]["x"]), in_json(page["channels"]["y"])) == (texts[:10], [1])
    assert page["next"] == f"{10 * S}_0"
    latest = await get("archive/values", limit=10, order="desc", format="arrow")
    assert (in_arrow(latest, "x"), latest.headers["Downrange-Next"]) == (texts[:0:-1], "0_0")
    listed = (await get("channels")).json()["channels"]
    assert [each.get("description") for each in listed] == [texts[0], None]
