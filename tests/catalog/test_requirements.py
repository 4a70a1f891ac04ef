"""SVC-DPCAT-001 to 013, on the running stack."""

import os

import pytest

from benchmarks import fprime_peer
from downrange_formats.fprime.dictionary import Dictionary
from downrange_formats.fprime.listing import listing_dictionary
from downrange_formats.fprime.products import read_product
from tests.catalog.conftest import data_bytes, refusal, until
from tests.catalog.making import flipped, noise, product

TOP = 2**32 - 1


def listed(content):
    header, data = read_product(content)
    return [each.value for each in Dictionary(listing_dictionary()).decode(data, header.layout)]


async def test_the_real_products_go_down_in_order_and_whole(craft, real, expected):
    files = {name: craft.write(name, (real / name).read_bytes()) for name in expected}
    headers = {name: each["header"] for name, each in expected.items()}
    order = sorted(files, key=lambda name: (headers[name]["seconds"], headers[name]["useconds"]))
    await craft.build()
    assert await craft.send() == order
    assert [(await craft.event("product_received"))["file"] for _ in order] == order
    stored = await craft.stored()
    assert stored == files
    dictionary = Dictionary.parse((real / "dictionary.json").read_bytes())
    for name, content in stored.items():
        header, data = read_product(content)
        records = dictionary.decode(data, header.layout)
        assert [each._asdict() for each in records] == expected[name]["records"]


async def test_fprime_gds_reassembles_our_packets(craft, tap, tmp_path):
    sizes = 0, 1, 2, 70_002
    files = {f"{n}.fdp": craft.write(f"{n}.fdp", product(noise(n), seconds=n)) for n in sizes}
    await craft.build()
    assert await craft.send() == list(files)
    bodies = await tap()
    checksums = fprime_peer.ask("reassemble", [each.hex() for each in bodies], tmp_path)
    assert {name: (tmp_path / name).read_bytes() for name in files} == files
    ends = [int.from_bytes(each[5:]) for each in bodies if each[0] == 2]
    assert ends == [checksums[name] for name in files]
    assert await craft.stored() == files


async def test_svc_dpcat_001_builds_from_directories_and_rejects_the_rest(craft, tmp_path):
    for layout in "v4", "v3.5", "v3.4":
        craft.write(f"{layout} é", layout=layout)
    craft.write(os.fsdecode(b"\xff.bin"), product(b"odd name"))
    whole = product(noise(100))
    causes = {
        "empty": (b"", "empty"),
        "cut": (whole[:-1], "cut short"),
        "header": (flipped(whole, 7), "header CRC"),
        "data": (flipped(whole, 99), "data CRC"),
        "notes.fdp": (b"shopping list", "not an F Prime data product"),
    }
    for name, (content, _) in causes.items():
        craft.write(name, content)
    (tmp_path / "outside").write_bytes(whole)
    (craft.folder / "link").symlink_to(tmp_path / "outside")
    os.mkfifo(craft.folder / "pipe")
    (craft.folder / "inner").mkdir()
    craft.write("inner/deep")
    causes |= {"link": (None, "symbolic link"), "pipe": (None, "not a regular file")}

    with (craft.folder / "huge").open("wb") as sparse:
        sparse.truncate(2**32)
    causes["huge"] = None, "4 GiB"

    await craft.build()
    rejected = await craft.rejected()
    assert rejected.keys() == causes.keys()
    assert all(cause in rejected[name] for name, (_, cause) in causes.items())
    assert await craft.send() == ["v3.4 é", "v3.5 é", "v4 é", "\ufffd.bin"]
    for name in "\ufffd.bin", "huge":
        await craft.catalog.delete(craft.id, name)
    assert b"\xff.bin" not in os.listdir(bytes(craft.folder))  # noqa: PTH208


@pytest.mark.parametrize(
    "fields",
    [
        pytest.param(
            [{"priority": p, "seconds": TOP - p} for p in (0, 9, 10, 2**31, TOP)],
            id="svc_dpcat_002_priority_first",
        ),
        pytest.param(
            [
                {"seconds": s, "useconds": us, "id": TOP - s}
                for s, us in ((9, 5), (9, 999_999), (10, 0), (2**31, 0), (TOP, 0))
            ],
            id="svc_dpcat_003_then_time",
        ),
        pytest.param([{"id": n} for n in (0, 9, 10, 2**31, TOP)], id="svc_dpcat_004_then_id"),
    ],
)
async def test_order(craft, fields):
    for name, each in zip("edcba", fields, strict=True):
        craft.write(name, **each)
    await craft.build()
    assert await craft.order() == await craft.send() == list("edcba")


async def test_svc_dpcat_005_nothing_goes_down_twice(craft, tap):
    first = craft.write("a")
    craft.write("copy", first)
    craft.write("flagged", state=2)
    craft.write("flagged in v3.4", state=1, layout="v3.4")
    craft.write("partial in v4", state=1)
    await craft.build()
    assert await craft.send() == ["a", "partial in v4"]
    await tap()
    (craft.folder / "a").rename(craft.folder / "renamed")
    await craft.build()
    assert set((await craft.states()).values()) == {"sent"}
    assert await craft.send() == await tap() == []

    await craft.catalog.clear(craft.id)
    assert await craft.order() == []
    await craft.build()
    assert await craft.send() == ["copy", "partial in v4"]
    assert sorted(await craft.stored()) == ["a", "copy", "partial in v4"]


async def test_svc_dpcat_006_builds_on_command_and_not_while_sending(craft):
    craft.write("a")
    assert await craft.order() == []
    assert (await refusal(craft.send())).code == "not_built"
    assert (await craft.event("command_refused"))["code"] == "not_built"
    await craft.begin_endless()
    assert (await craft.event("built"))["products"] == 2
    assert (await refusal(craft.build())).code == "busy"
    assert (await refusal(craft.send())).code == "busy"


async def test_svc_dpcat_007_starts_with_and_without_wait(craft):
    craft.write("a")
    await craft.build()
    started = await craft.catalog.start(craft.id, transmission="once")
    assert started["total_bytes"] == 66
    finished = await craft.event("finished")
    assert (finished["ending"], finished["products"], finished["bytes"]) == ("complete", 1, 66)
    steps = "directory_read built started product_sending product_received product_sent finished"
    assert sorted(kind for kind, _ in craft.seen) == sorted(steps.split())
    craft.write("b")
    assert await craft.send(transmission="once") == ["a"]
    assert await craft.send() == ["b"]


async def test_svc_dpcat_008_filters_by_id_priority_and_size(craft):
    for name, container, priority, size in (
        ("a", 1, 0, 35),
        ("b", 2, 1, 35),
        ("c", 3, 2, 35),
        ("d", 1, 3, 35),
        ("large", 4, 4, 935),
        ("small", 4, 5, 0),
    ):
        craft.write(name, product(noise(size), id=container, priority=priority))
    await craft.build()
    assert await craft.send(max_bytes=0) == []
    assert await craft.send(max_priority=0) == ["a"]
    assert await craft.send(ids=[1, 3], max_priority=2) == ["c"]
    assert await craft.send(max_bytes=1199) == ["b", "d"]
    assert await craft.send(max_bytes="1kB") == ["large"]


async def test_svc_dpcat_009_new_products_take_their_place_in_mid_pass(craft):
    craft.write("b", priority=2)
    craft.write("d", priority=4)
    transmission = await craft.begin_endless()
    craft.write("c", priority=3)
    assert (await craft.catalog.add(craft.id, "c"))["priority"] == 3
    watched = product(priority=1)
    with (craft.folder / "a").open("wb", buffering=0) as growing:
        growing.write(watched[:-3])
        await until(craft.rejected)
        growing.write(watched[-3:])
    await until(lambda: craft.has_state("a", "pending"))
    assert await craft.rejected() == {}
    await craft.catalog.delete(craft.id, "endless")
    assert (await craft.catalog.wait(craft.id, transmission))["sent"] == list("abcd")
    assert [(await craft.event("product_added"))["file"] for _ in "ca"] == ["c", "a"]


async def test_only_configured_directories_are_read_or_changed(craft, tmp_path):
    (outside := tmp_path / "outside").write_bytes(product())
    await craft.build()
    for file in str(outside), os.path.relpath(outside, craft.folder), "..":
        for command in craft.catalog.add, craft.catalog.delete:
            assert (await refusal(command(craft.id, file))).code == "invalid"
    assert outside.exists()
    assert (await refusal(craft.catalog.add(craft.id, "absent"))).code == "not_found"
    craft.write("bad", b"bad")
    assert "not an F Prime" in str(await refusal(craft.catalog.add(craft.id, "bad")))


async def test_svc_dpcat_010_a_changed_priority_lasts(craft):
    files = {name: craft.write(name, priority=5) for name in "abc"}
    await craft.build()
    await craft.catalog.set_priority(craft.id, "c", 0)
    await craft.catalog.set_priority(craft.id, "a", 2**64 - 1)
    assert await craft.order() == list("cba")
    await craft.build()
    assert await craft.send() == list("cba")
    assert await craft.stored() == files
    assert (await craft.event("priority_changed"))["file"] == "c"


async def test_svc_dpcat_011_deletes_on_board_only(craft):
    craft.write("a"), craft.write("b", id=2), craft.write("bad", b"")
    await craft.build()
    await craft.send(ids=[1])
    for name in "a", "b", "bad":
        await craft.catalog.delete(craft.id, name)
    assert await craft.catalog.list(craft.id) == {"products": [], "rejected": []}
    assert not list(craft.folder.iterdir())
    assert list(await craft.stored()) == ["a"]
    assert (await refusal(craft.catalog.delete(craft.id, "a"))).code == "not_found"


async def test_svc_dpcat_012_the_listing_is_a_product_that_fprime_gds_reads(craft):
    craft.write("a", id=7, priority=1, seconds=TOP), craft.write("b", priority=2)
    await craft.build()
    await craft.send(ids=[7])
    [part] = (await craft.catalog.write_listing(craft.id))["products"]
    assert await craft.send() == [part["file"], "b"]
    entries = [
        {"id": 7, "priority": 1, "time": TOP * 10**6, "size": 66, "state": "sent", "file": "a"},
        {"id": 1, "priority": 2, "time": 10**8, "size": 66, "state": "pending", "file": "b"},
    ]
    assert listed((await craft.stored())[part["file"]]) == entries
    [theirs] = fprime_peer.ask("decode", listing_dictionary(), [craft.folder / part["file"]])
    assert [{k: v["value"] for k, v in r["Data"].items()} for r in theirs["Records"]] == entries


async def test_svc_dpcat_013_the_listing_is_filtered(craft):
    for number, name in enumerate("abcd"):
        craft.write(name, id=number % 2, priority=number, seconds=number)
    await craft.build()
    for filters, files in (
        ({"max_priority": 1}, "ab"),
        ({"ids": [1]}, "bd"),
        ({"begin": 10**6, "end": "1970-01-01T00:00:03Z"}, "bc"),
        ({"ids": [9]}, ""),
    ):
        [part] = (await craft.catalog.write_listing(craft.id, priority=9, **filters))["products"]
        entries = listed((craft.folder / part["file"]).read_bytes())
        assert [each["file"] for each in entries] == list(files)


async def test_stop_waits_for_the_current_file(craft):
    for number in range(300):
        craft.write(f"{number:03}", product(noise(1000, number)))
    await craft.build()
    await craft.catalog.start(craft.id, rate=30_000)
    await craft.event("product_sending")
    stopped = (await craft.catalog.stop(craft.id))["stopped"]
    states, count = list((await craft.states()).values()), stopped["products"]
    assert 0 < count < 300
    assert states == ["sent"] * count + ["pending"] * (300 - count)
    assert await craft.catalog.stop(craft.id) == {"stopped": None}


async def test_stop_at_once_and_resume_where_it_stopped(craft, tap):
    await craft.begin_endless()
    await craft.catalog.stop(craft.id, now=True)
    before = await tap()
    [listed] = (await craft.catalog.list(craft.id))["products"]
    assert before[-1][0] == 3
    assert (listed["state"], listed["sent_bytes"]) == ("partial", data_bytes(before))
    assert await craft.stored() == {}
    await craft.build()
    assert await craft.send(max_bytes=listed["size"] - listed["sent_bytes"]) == ["endless"]
    assert data_bytes(before + await tap()) == listed["size"]
    assert await craft.stored() == {"endless": (craft.folder / "endless").read_bytes()}


async def test_clear_ends_a_pass(craft):
    transmission = await craft.begin_endless()
    await craft.catalog.clear(craft.id)
    assert (await craft.catalog.wait(craft.id, transmission))["ending"] == "cleared"
    await craft.build()
    assert await craft.states() == {"endless": "pending"}


async def test_files_that_change_in_mid_pass_do_not_stop_it(craft):
    for name in "abcd":
        craft.write(name)
    transmission = await craft.begin_endless()
    (craft.folder / "a").unlink()
    craft.write("b", b"spoilt")
    other = craft.write("c", product(b"other"))
    await craft.catalog.delete(craft.id, "endless")
    assert (await craft.catalog.wait(craft.id, transmission))["sent"] == ["c", "d"]
    assert (await craft.stored())["c"] == other
    assert list(await craft.rejected()) == ["b"]


async def test_two_products_with_one_name_are_both_kept(craft):
    first = craft.write("a.fdp", product(b"one"))
    await craft.build()
    started = await craft.catalog.start(craft.id, remain_active=True)
    await craft.event("product_sent")
    second = craft.write("a.fdp", product(b"two"))
    await craft.event("product_sent")
    await craft.catalog.stop(craft.id)
    assert (await craft.catalog.wait(craft.id, started["transmission"]))["sent"] == ["a.fdp"] * 2
    stored = await craft.stored()
    assert stored.pop("a.fdp") == first
    assert list(stored.values()) == [second]


async def test_a_full_quota_loses_nothing_and_keeps_the_order(craft, tap):
    sizes = {"a": 935, "b": 935, "c": 935, "d": 1, "e": 1}
    files = {name: craft.write(name, product(noise(n, name))) for name, n in sizes.items()}
    await craft.client.store.mkdir(craft.store)
    await craft.client.store.set_quota(craft.store, 2500)
    await craft.build()
    ended = await craft.catalog.start(craft.id, wait=True)
    assert ended["sent"] == list(await craft.stored()) == ["a", "b"]
    assert (ended["ending"], ended["code"]) == ("refused", "quota_exceeded")
    assert [name for name, state in (await craft.states()).items() if state == "sent"] == ["a", "b"]
    await craft.client.store.set_quota(craft.store, 10_000)
    assert await craft.send() == list("cde")
    assert await craft.stored() == files
    assert data_bytes(await tap()) == sum(map(len, files.values()))
