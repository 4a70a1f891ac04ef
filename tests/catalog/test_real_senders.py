"""Files as F Prime sends them: in several attempts, and not all of them products."""

import hashlib
import random
import struct

import pytest

from tests.catalog.making import cfdp, flipped, noise, packets, product
from tests.seeds import seeds

LOG = noise(1_000, 1)
PRODUCT = product(noise(935, 2))


def partial(content, destination, begin=0, end=None, size=97):
    """As `SendPartial`: the whole file's size, and the checksum of only what is sent."""
    end, made = end or len(content), packets(content, destination)[:1]
    for at in range(begin, end, size):
        part = content[at : min(at + size, end)]
        made.append(struct.pack(">BIIH", 1, len(made), at, len(part)) + part)
    return [*made, struct.pack(">BII", 2, len(made), cfdp(bytes(begin) + content[begin:end]))]


def without(bodies, *places):
    return [each for at, each in enumerate(bodies) if at not in places]


class Ground:
    def __init__(self, craft, station=None):
        """A link says that its packets are in order. With a `station`, nobody does."""
        self._craft, self._station, self._top = craft, station, f"/vehicles/{craft.id}"

    async def send(self, *attempts):
        bodies, key = [each for attempt in attempts for each in attempt], str(self._craft.id)
        if not self._station:
            return (await self._craft.client.publish_file_packets(self._craft.id, bodies))[-1:]
        for each in bodies[:-1]:
            await self._station.send(key, each, "downrange.downlink")
        return [await self._station.ask(key, bodies[-1], exchange="downrange.downlink")]

    async def files(self):
        store = self._craft.client.store
        await store.mkdir(self._top)
        nodes = [each for each in await store.ls(self._top, recursive=True) if each.kind == "data"]
        return {
            each.path.removeprefix(f"{self._top}/"): await store.read(each.path) for each in nodes
        }

    async def partial(self):
        found = await self._craft.catalog.partial(self._craft.id)
        return {each["file"]: each["missing"] for each in found}

    async def events(self):
        """The kinds of all so far."""
        await self.send(packets(b"mark", b"mark"))
        while (await self._craft.event("file_received"))["file"] != "mark":
            pass
        return [kind for kind, _ in self._craft.seen[:-1] if not kind.endswith("ingested")]


@pytest.fixture(params=["link", pytest.param("station", marks=pytest.mark.slow)])
def ground(craft, station, request):
    return Ground(craft, station if request.param == "station" else None)


@pytest.mark.parametrize(("content", "path"), [(LOG, "files/a"), (PRODUCT, "products/a")], ids="lp")
@pytest.mark.parametrize(
    ("lost", "missing", "resent"),
    [
        pytest.param(range(5, 13), [[388, 1000]], [(388, None)], id="cut"),
        pytest.param([3], [[194, 291]], [(194, 291)], id="holed"),
        pytest.param([2, 6], [[97, 194], [485, 582]], [(485, 582), (97, 194)], id="two holes"),
        pytest.param([3], [[194, 291]], [(150, 701)], id="more than is missing"),
        pytest.param([1, 11], [[0, 97], [970, 1000]], [(0, 97), (970, None)], id="both ends"),
        pytest.param([2, 12], [[97, 194]], [(97, 194)], id="a hole and the end"),
    ],
)
async def test_send_partial_completes_a_file(ground, content, path, lost, missing, resent):
    await ground.send(without(packets(content, b"a"), *lost))
    assert await ground.partial() == {"a": missing}
    await ground.send(packets(b"between", b"b"))
    for begin, end in resent:
        [last] = await ground.send(partial(content, b"a", begin, end))
    assert last["state"] == "stored"
    await ground.send(packets(after := noise(1_000, 3), b"c"))
    assert await ground.files() == {path: content, "files/b": b"between", "files/c": after}
    assert await ground.partial() == {}
    events = await ground.events()
    assert "product_corrupt" not in events
    assert events[:2] == ["product_incomplete", "file_received"]


async def test_a_file_sent_only_in_ranges_is_stored_and_another_range_changes_nothing(ground):
    await ground.send(partial(LOG, b"a", 500), partial(LOG, b"a", 1, 333))
    assert await ground.partial() == {"a": [[0, 1], [333, 500]]}
    await ground.send(partial(LOG, b"a", 0, 501), partial(LOG, b"a", 77, 88))
    assert (await ground.files(), await ground.partial()) == ({"files/a": LOG}, {})


async def test_a_range_of_another_file_or_with_a_wrong_checksum_completes_nothing(ground):
    await ground.send(without(packets(LOG, b"a"), 3), partial(noise(1_000, 9), b"a", 194, 291))
    *resent, end = partial(LOG, b"b", 388)
    await ground.send(packets(LOG, b"b")[:5], resent, [flipped(end, 8)])
    await ground.send(packets(PRODUCT, b"c.fdp")[:5], partial(product(bytes(935)), b"c.fdp", 388))
    assert await ground.files() == {}
    assert (await ground.partial())["a"] == [[0, 194], [291, 1000]]


async def test_the_rest_of_a_file_that_lost_its_start_spoils_no_other(ground):
    await ground.send(packets(LOG[:990], b"a")[1:], packets(other := noise(1_000, 4), b"b"))
    await ground.send(
        packets(noise(1_000, 5), b"c")[2:], without(packets(noise(1_000, 6), b"d"), 4)
    )
    assert (await ground.files(), await ground.partial()) == (
        {"files/b": other},
        {"d": [[291, 388]]},
    )
    assert "product_corrupt" not in await ground.events()


def named(seconds):
    content = product(noise(300, seconds), id=7, seconds=seconds)
    return f"products/Dp_00000007_{seconds:08d}_00000000.fdp", content


async def test_a_lost_start_gives_no_product_the_name_of_the_next(ground):
    (first, one), (second, two) = named(1), named(2)
    await ground.send(packets(one)[1:], packets(two, second.encode()))
    found = await ground.files()
    assert (found.pop(second), found.pop(first, one), found) == (two, one, {})


async def test_on_a_link_no_file_gets_the_name_of_its_neighbour(craft):
    ground, (a, b, c, d) = Ground(craft), (noise(500, seed) for seed in range(4))
    path, content = named(1)
    await ground.send(packets(a, b"a")[:-2], packets(b, b"b")[1:], packets(c, b"c"))
    await ground.send(packets(content)[1:], packets(d, b"d")[:4], packets(d, b"d")[2:])
    assert await ground.files() == {"files/c": c, "files/d": d, path: content}
    assert await ground.partial() == {"a": [[485, 500]]}


@pytest.mark.parametrize("seed", seeds(12))
async def test_asking_for_what_is_listed_as_missing_gets_every_file(ground, seed):
    chance, common = random.Random(seed), noise(300, seed)
    files = {f"{n}": common * (n % 2) + chance.randbytes(chance.choice([9, 700])) for n in range(8)}

    def lossy(bodies):
        return [bodies[0], *(each for each in bodies[1:] if chance.random() > 0.25)]

    await ground.send(*(lossy(packets(each, name.encode())) for name, each in files.items()))
    for _ in range(12):
        for name, holes in (await ground.partial()).items():
            for begin, end in holes or [(0, 1)]:
                await ground.send(lossy(partial(files[name], name.encode(), begin, end)))
    assert await ground.files() == {f"files/{name}": each for name, each in files.items()}
    assert "product_corrupt" not in await ground.events()


async def test_an_ordinary_file_stays_inside_its_vehicles_folder(ground, craft):
    await craft.client.store.mkdir("/elsewhere")
    await craft.client.store.link(f"/vehicles/{craft.id}/files/out", "/elsewhere")
    places = {
        b"/var/log/boot.log": "var/log/boot.log",
        b"../../../../up": "up",
        b"C:\\a\\..\\b\x01\xff": "C:/a/b_\ufffd",
        b"..": "src",
        b"up/below": "below~{}",
        b"var": "var~{}",
        b"out/x": "x~{}",
        b"d/" * 100 + b"deep": "d/" * 32 + "deep",
    }
    await ground.send(*(packets(each, each) for each in places), packets(b"", b"empty"))
    tags = {each: hashlib.sha256(each).hexdigest()[:12] for each in places}
    wanted = {f"files/{path.format(tags[each])}": each for each, path in places.items()}
    assert await ground.files() == wanted | {"files/empty": b""}


async def test_a_name_leads_to_the_latest_file_and_no_earlier_one_is_lost(ground):
    await ground.send(*(packets(each, b"boot.log") for each in (b"one", b"two", b"two", b"three")))
    files = await ground.files()
    assert files.pop("files/boot.log") == b"three"
    assert sorted(files.values()) == [b"one", b"two"]


async def test_a_damaged_product_does_not_pass_for_an_ordinary_file(ground):
    await ground.send(packets(flipped(PRODUCT, 99), b"no suffix"), packets(LOG, b"a.FDP"))
    assert (await ground.files(), await ground.events()) == ({}, 2 * ["product_corrupt"])
