"""The plugin in the real Open MCT, on the page that docs/openmct.md gives."""

import asyncio
import math
import re

import numpy as np
import pyarrow as pa
import pytest
from playwright.async_api import Error, expect

from downrange import Sample
from downrange_cli.demo import mission
from downrange_formats.times import now_us
from tests.console.visitor import DAY, START, S
from tests.docs.test_examples import blocks
from tests.openmct.package import VERSION

pytestmark = pytest.mark.slow
MS = START // 1000
ODD = "a/b:c.d ?#%&+~002e <img src=x onerror=alert(1)> é🛰"


def test_the_page_names_the_version_that_is_tested():
    assert f"openmct@{VERSION}\n" in blocks("docs/openmct.md", "sh")[0]


async def test_the_demo_s_plot_its_limits_and_its_live_values(viewer, stack, vehicle, tmp_path):
    page, first = viewer.page, mission.START_S * S
    stack.run("demo", "--vehicle", vehicle, "--speed", 10**6, "--plot", tmp_path / "demo.png")
    await viewer.open(vehicle, span_us=(first, first + DAY))
    await viewer.expand("Downrange", f"Demo satellite ({vehicle})")
    await viewer.tree_item("BUS_VOLTAGE").click()
    painted = await viewer.painted()
    # Only the latch-up, which lasts three seconds of the day, reaches so far down.
    lowest = np.flatnonzero(painted[np.flatnonzero(painted.any(axis=1))[-1]])
    assert lowest.mean() / painted.shape[1] == pytest.approx(47_000 / 86_400, abs=0.01)
    await expect(page.locator(".plot-series-name").first).to_have_text("BUS_VOLTAGE V")

    await viewer.tree_item("MODE").click()
    await expect(page.locator(".gl-plot-y-tick-label", has_text="DOWNLINK")).to_be_visible()
    await viewer.painted()

    await viewer.make(
        "telemetry.plot.overlay", (vehicle, "BUS_VOLTAGE"), series={"limitLines": True}
    )
    await expect(
        page.locator(".c-plot-limit-line--yellow.c-plot-limit-line--lwr")
    ).to_be_in_viewport()
    await expect(page.locator(".js-limit-line")).to_have_count(4)

    await viewer.open(vehicle)
    await viewer.make("LadTable", (vehicle, "CLOCK"), (vehicle, "MODE"), (vehicle, "IN_SUNLIGHT"))
    clock, mode, sunlit = (
        page.locator("tr", has_text=each).locator(".js-third-data")
        for each in ("CLOCK", "MODE", "IN_SUNLIGHT")
    )
    await expect(mode).to_have_text("CRUISE")
    await expect(sunlit).to_have_text("true")
    await expect(clock).to_have_text(re.compile(r"\d"))
    recorded = await clock.inner_text()
    with stack.start("demo", "--live", "--vehicle", vehicle) as flying:
        try:
            await expect(clock).not_to_have_text(recorded)
        finally:
            flying.terminate()
            flying.communicate()


async def test_live_values_share_a_stream_and_none_is_lost_with_it(
    viewer, site, client, new_vehicle
):
    page, vehicles, began = viewer.page, [new_vehicle() for _ in range(7)], now_us() - 60 * S

    async def send(vehicle, second, value):
        await client.publish(vehicle, {ODD: [Sample(began + second * S, value)]})

    for each in vehicles:
        await send(each, 0, 1.5)
    one = vehicles[0]
    await client.limits.set(one, ODD, warning=(0, 40), critical=(None, 50))
    await viewer.open(*vehicles)
    # With a stream for each, the browser would have no connection left for their history.
    await viewer.make("LadTable", *((each, ODD) for each in vehicles))
    values = page.locator(".js-third-data")
    await expect(values).to_have_text(["1.5"] * 7)
    await send(one, 1, 55.5)
    await send(vehicles[6], 1, 7.5)
    # The rows are in no fixed order.
    await expect(page.locator(".js-third-data.is-limit--red.is-limit--upr")).to_have_text("55.5")
    await expect(values.filter(has_text="7.5")).to_have_count(1)
    await expect(values.filter(has_text="1.5")).to_have_count(5)

    await viewer.make("table", (one, ODD))
    cells = page.locator(".js-telemetry-table__content td[aria-label^='value ']")
    await expect(cells).to_have_text(["55.5", "1.5"])
    await asyncio.to_thread(site.stop_gateway)
    warning = page.locator(".c-message-banner")
    await expect(warning).to_contain_text("Downrange: ")
    await send(one, 2, 2.5)
    await send(one, 3, 3.5)
    await asyncio.to_thread(site.start_gateway)
    await expect(cells).to_have_text(["3.5", "2.5", "55.5", "1.5"])
    await expect(warning).to_have_count(0)

    await client.limits.set(one, ODD, severe=(None, 3))
    async with asyncio.timeout(90):
        while await viewer.levels(one, ODD) != {ODD: "severe"}:
            await asyncio.sleep(0.3)
    await send(one, 4, 4.5)
    await expect(cells).to_have_text(["4.5", "3.5", "2.5", "55.5", "1.5"])
    await expect(cells.first).to_have_class(re.compile("is-limit--purple"))

    async with page.expect_event("requestfailed", lambda request: "stream" in request.url):
        await viewer.hide(True)
    await send(one, 5, 5.5)
    await viewer.hide(False)
    await expect(cells).to_have_text(["5.5", "4.5", "3.5", "2.5", "55.5", "1.5"])

    with site.admin() as admin:
        admin.delete(f"/tokens/{site.token['name']}").raise_for_status()
    await expect(warning).to_contain_text("revoked")


async def test_history_is_whole_or_says_that_it_is_not(viewer, client, vehicle):
    count = 100_500
    dense = {"beg": START + np.arange(count) * 250, "x": np.arange(count) % 7}
    dense["x"][[1_234, 77_777]] = -50, 50
    await client.publish(vehicle, pa.table(dense), stream="dump")
    others = {"wide": 2**64 - 1, "object": {"a": [1]}, "text": "=1", "nan": math.nan, "on": True}
    await client.publish(vehicle, {name: [Sample(START, each)] for name, each in others.items()})
    await viewer.open(vehicle)

    def samples(first, stop):
        return [(MS + n / 4, dense["x"][n]) for n in range(first, stop)]

    async def ask(name="x", start=MS, end=MS + 60_000, **options):
        return await viewer.request(vehicle, name, start=start, end=end, **options)

    assert await ask(start=MS + 0.25, end=MS + 1.5) == samples(1, 7)
    assert await ask(start=MS + 0.2, end=MS + 1.5, strategy="minmax", size=900) == [
        (pytest.approx(MS + 0.2, abs=0.001), 0),
        *samples(1, 7),
    ]
    assert await ask(size=50, order="desc") == samples(count - 50, count)
    assert await ask(size=50, order="asc") == samples(0, 50)
    assert await ask(end=MS + 10.1, strategy="latest", size=1) == samples(40, 41)
    assert await ask(start=-1e18, end=MS - 1, strategy="latest", size=1) == []
    for options in {"strategy": "minmax"}, {}:
        times, values = zip(*await ask(size=100, **options), strict=True)
        assert (min(values), max(values), sorted(times)) == (-50, 50, list(times))
        assert 50 < len(values) <= 2 * 101
    latest = {"start": MS + 10**9, "end": 1e18, "strategy": "latest", "size": 1}
    shown = [(await ask(name, **latest))[0][1] for name in others]
    assert shown == [str(2**64 - 1), '{"a":[1]}', "=1", "NaN", 1]
    assert await ask("on", strategy="minmax", size=100) == [(MS, 1), (MS + 999.999, 1)]

    warning = viewer.page.locator(".c-message-banner")
    await expect(warning).to_have_count(0)
    assert await ask() == samples(500, count)
    await expect(warning).to_contain_text("Only the last 100,000 samples")

    for _ in range(2):
        await viewer.page.evaluate("openmct.notifications.dismissAllNotifications()")
        with pytest.raises(Error, match="end is before begin"):
            await ask(end=MS - 1)
        said = "openmct.notifications.notifications.map((each) => each.model.message).join()"
        assert re.search("Downrange: .*end is before begin", await viewer.page.evaluate(said))


async def test_levels_are_those_of_the_gateway(viewer, site, client, vehicle):
    ranges = {"ranges": {"watch": {"low": 0, "high": 10}, "critical": {"high": 20}}}
    states = {"states": {"SAFE": "warning", "true": "severe", "3": "watch"}}
    values = [-1, 0, 10, 10.5, 21, 3, 2**63, math.nan, math.inf, -math.inf, True, False]
    values += ["SAFE", "ERR", "constructor", "NaN", "5", {"a": 1}, b"\0"]
    channels, entries = {}, []
    for kind, limits in enumerate((ranges, states, ranges | states)):
        for n, value in enumerate(values):
            channels[f"{kind} {n} {value}"] = [Sample(START, value)]
            entries.append(limits | {"channel": f"{kind} {n} {value}"})
    with site.admin() as admin:
        admin.put(f"/vehicles/{vehicle}/limits", json={"limits": entries}).raise_for_status()
    await client.publish(vehicle, channels)
    await viewer.open(vehicle)
    wanted = {each["name"]: each["level"] for each in await client.latest(vehicle)}
    assert set(wanted.values()) == {"normal", "watch", "warning", "critical", "severe"}
    assert await viewer.levels(vehicle, *wanted) == wanted


async def test_a_rate_of_change_is_judged_by_the_gateway(viewer, client, vehicle):
    change = b"""<ChangeAlarmRanges changeType="changePerSample">
        <SevereRange maxInclusive="1"/></ChangeAlarmRanges>"""
    xtce = mission.xtce().replace(b"</StaticAlarmRanges>", b"</StaticAlarmRanges>" + change)
    await client.register_xtce(vehicle, xtce)
    await client.publish(vehicle, {"BUS_VOLTAGE": [Sample(START, 26.5)]})
    await viewer.open(vehicle)
    await viewer.make("LadTable", (vehicle, "BUS_VOLTAGE"))
    value = viewer.page.locator(".js-third-data")
    await expect(value).to_have_text("26.5")
    await client.publish(vehicle, {"BUS_VOLTAGE": [Sample(START + S, 28.5)]})
    await expect(value).to_have_class(re.compile("is-limit--purple"))


async def test_a_derived_channel_is_like_any_other(viewer, client, vehicle):
    await client.publish(vehicle, {"x": [Sample(START, 1.5), Sample(START + S, 2.5)]})
    for name, formula in ("twice", "2 * x"), ("high", "x > 2"):
        await client.derived.set(vehicle, name, formula)
    await client.limits.set(vehicle, "twice", warning=(0, 6))
    await viewer.open(vehicle)
    span = {"start": MS, "end": MS + 1_000}
    for options in {}, {"strategy": "minmax", "size": 100}:
        found = await viewer.request(vehicle, "twice", **span, **options)
        assert found == [(MS, 3), (MS + 1_000, 5)]
        found = await viewer.request(vehicle, "high", **span, **options)
        assert (found[0], found[-1]) == ((MS, 0), (MS + 1_000, 1))
    await viewer.make("LadTable", (vehicle, "twice"))
    await expect(viewer.page.locator(".js-third-data")).to_have_text("5")
    await client.publish(vehicle, {"x": [Sample(START + 2 * S, 3.5)]})
    await expect(viewer.page.locator(".js-third-data.is-limit--yellow")).to_have_text("7")


async def test_ten_thousand_channels_can_be_browsed_and_searched(viewer, client, vehicle):
    page, names = viewer.page, [f"c{n:04}" for n in range(9_999)]
    await client.publish(vehicle, {name: [Sample(START, 1)] for name in [*names, f"z{ODD}"]})
    await viewer.open(vehicle, span_us=(START, START + S))
    await viewer.expand("Downrange", f"Vehicle {vehicle}", "c0000 … c0249")
    await viewer.tree_item("c0001").wait_for()
    await page.get_by_role("searchbox", name="Search Input").first.fill("ONERROR")
    await page.get_by_label("Search Results").get_by_text(f"z{ODD}", exact=True).first.click()
    title = page.locator(".l-browse-bar__object-name")
    await expect(title).to_have_text(f"z{ODD}")
    # Open MCT changes the address a moment after the view.
    await expect(page).to_have_url(re.compile(f"{vehicle}-z"))
    await page.reload()
    await expect(title).to_have_text(f"z{ODD}")
    assert len([url for url in viewer.requests if url.startswith(viewer.site.gateway)]) < 100


async def test_an_origin_that_is_not_listed_is_told_so(viewer, site, vehicle):
    site.write_page([vehicle])
    await viewer.page.goto(site.origin.replace("127.0.0.1", "localhost"))
    await expect(viewer.page.locator("body")).to_contain_text("in gateway.origins")
    viewer.errors.clear()
    viewer.requests.clear()
