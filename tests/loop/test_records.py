import json

import pytest

from tests.catalog.conftest import refusal, until
from tests.catalog.making import product
from tests.loop.conftest import DICTIONARY, S, configure, counts, fix


async def ingested(craft, name):
    async def found():
        return (await craft.catalog.trace(name, craft.id))["ingested"]

    return await until(found)


async def test_records_that_cannot_be_read_wait_in_the_store_for_a_mended_dictionary(client, craft):
    name = f"<b>{craft.id} ä?#.fdp"
    craft.write(name, product(counts([4, 4]) + fix(1.5), seconds=7))
    await craft.build()
    await craft.send()
    assert "has no dictionary" in (await ingested(craft, name))["problem"]
    assert (await craft.catalog.trace(name))["stage"] == "stored"

    configure(craft, dictionary=True)
    craft.folder.with_suffix(".json").write_text(
        json.dumps(DICTIONARY | {"records": DICTIONARY["records"][:1]})
    )
    assert "no record with the id 2" in str(await refusal(craft.catalog.ingest(craft.id, name)))
    assert (await craft.event("product_not_ingested"))["file"] == name
    assert await client.channels(craft.id) == []

    configure(craft, dictionary=True)
    assert (await craft.catalog.ingest(craft.id, name))["samples"] == 4
    assert await client.fetch_samples(craft.id, "cam.counts") == [
        (7 * S, 4, 7 * S + 1),
        (7 * S + 1, 4, 7 * S + 2),
    ]
    await craft.catalog.delete(craft.id, name)
    await client.store.rm(f"{craft.store}/{name}")
    trace = await craft.catalog.trace(name)
    assert (trace["stage"], trace["on_board"], trace["stored"]) == ("ingested", None, None)
    assert (await refusal(craft.catalog.trace("never.fdp"))).code == "not_found"


async def test_real_products_become_the_values_that_fprime_gds_reads(client, craft, real, expected):
    configure(craft, dictionary=str(real / "dictionary.json"), epoch=-3 * 10**15)
    for name in expected:
        craft.write(name, (real / name).read_bytes())
    await craft.build()
    await craft.send()
    for name, wanted in expected.items():
        found = await ingested(craft, name)
        values = {}
        for record in wanted["records"]:
            for channel, value in leaves(record["name"], record["value"]):
                values.setdefault(channel, []).append(value)
        time = wanted["header"]["seconds"] * S + wanted["header"]["useconds"] - 3 * 10**15
        assert (found["channels"], found["beg"]) == (sorted(values), time)
        for channel, own in values.items():
            stored = await client.fetch_samples(craft.id, channel, begin=time, end=time + len(own))
            assert [each.val for each in stored] == own


def leaves(name, value):
    if isinstance(value, dict):
        return [leaf for key, each in value.items() for leaf in leaves(f"{name}.{key}", each)]
    if isinstance(value, list):
        return [leaf for each in value for leaf in leaves(name, each)]
    return [(name, value)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("bins: {0: 1, 10: 0}", "cannot have a lower bin"),
        ("periode: 1ms", "nearest known one is 'period'"),
        ("period: 0", "greater than 0"),
        ("bins: [", "line 1"),
    ],
)
async def test_a_slip_in_a_vehicles_settings_is_named(craft, text, cause):
    craft.folder.with_suffix(".yaml").write_text(text)
    assert cause in str(await refusal(craft.build()))
