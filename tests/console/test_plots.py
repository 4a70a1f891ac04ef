"""What the plots show and export, and how they answer keys, fingers and the Back button."""

import asyncio
import re

import pytest
from playwright.async_api import expect

from downrange import Sample
from tests.console.visitor import START, S

pytestmark = pytest.mark.slow

MINUTE = {"begin": START, "end": START + 60 * S}


def each_second(values, first=0):
    return [Sample(START + t * S, val, START + (t + 1) * S) for t, val in enumerate(values, first)]


async def test_the_readout_is_exact_and_nothing_is_hidden(client, vehicle, visitor):
    page, spike = visitor.page, START + 30 * S
    channels = {
        "met": [Sample(START, 1456401618.275, START + 60 * S)],
        "ticks": [Sample(START, 2**64 - 3, START + 60 * S)],
        "pressure": [
            Sample(START + t * 500, (1_013_740, 1_013_769)[t % 2], START + (t + 1) * 500)
            for t in range(1_000)
        ],
        "probe": each_second([1.5] * 20 + ["ERR"] * 10 + [float("nan")] * 10 + [2.5] * 20),
        "shock": [Sample(START, 1.0, START + 60 * S), Sample(spike, 90.0, spike)],
        "nav": [Sample(START - 60 * S, {"wheels": [1, 2, 3.25]}, START + 90 * S)],
    }
    await client.publish(vehicle, channels, stream="dump")
    names = [*list(channels)[:-1], "nav.wheels[2]", "nav.wheelz", "presure"]
    await visitor.open("telemetry", vehicle=vehicle, channel=names, **MINUTE)
    await visitor.settled()

    async def reads(share, name):
        await visitor.point("Plot of met", share)
        lines = page.locator(".readout > div").filter(has=page.get_by_text(name, exact=True))
        return [each.strip() for each in await lines.locator("b").all_inner_texts()]

    assert await reads(0.1, "met") == ["1,456,401,618.275"]
    assert await reads(0.1, "ticks") == ["18,446,744,073,709,551,613"]
    assert await reads(0.004, "pressure") == ["mean 1,013,754.5 (1,013,740 to 1,013,769)"]
    assert [await reads(at, "probe") for at in (0.1, 0.4, 0.6)] == [["1.5"], ["ERR"], ["NaN"]]
    assert [await reads(at, "shock") for at in (0.501, 0.7)] == [["1", "90"], ["1"]]
    assert await reads(0.1, "nav.wheels[2]") == ["3.25"]
    top = await visitor.coloured("Plot of shock", upper=0.3)
    assert top and top[0] == pytest.approx(0.5, abs=0.01) == top[-1]
    legend = page.locator(".legend")
    await expect(legend.filter(has_text="no such channel")).to_contain_text(["presure"])
    await expect(legend.filter(has_text="no such member")).to_contain_text(["nav.wheelz"])


async def test_one_action_is_one_step_of_history(client, vehicle, visitor):
    page = visitor.page
    await client.publish(vehicle, {"x": each_second(range(60))}, stream="dump")
    await visitor.open("telemetry", vehicle=vehicle, channel="x")
    await visitor.settled()
    since = page.get_by_label("From (UTC)")

    async def steps(action):
        before = await page.evaluate("history.length")
        await action()
        await visitor.settled()
        return await page.evaluate("history.length") - before

    async def type_a_range():
        await since.fill("2025-01-01 00:00:10")
        await page.keyboard.press("Tab")
        await page.keyboard.type("2025-01-01 00:00:20")
        await page.keyboard.press("Enter")
        await page.locator(".timeline").focus()

    async def hold_a_key():
        for _ in range(4):
            await page.keyboard.down("ArrowRight")
            await asyncio.sleep(0.2)
        await page.keyboard.up("ArrowRight")

    whole = await visitor.range()
    assert await steps(lambda: visitor.press("All")) == 0
    assert await steps(type_a_range) == 1
    assert await visitor.range() == (START + 10 * S, START + 20 * S)
    assert await steps(hold_a_key) == 1
    await page.wait_for_url(re.compile(f"begin={START + 20 * S}"))
    await page.go_back()
    await expect(since).to_have_value("2025-01-01 00:00:10")
    await page.go_back()
    assert await visitor.range() == whole

    await visitor.go_to("Archive")
    await visitor.sees("1 interval in this range")
    assert await steps(lambda: visitor.press("Zoom in")) == 1
    zoomed = await visitor.range()
    for _ in range(6):
        await visitor.press("Later")
    await visitor.sees("0 intervals in this range")
    await page.reload()
    await visitor.sees("0 intervals in this range")
    await page.evaluate("history.go(-6)")
    await visitor.sees("1 interval in this range")
    assert await visitor.range() == zoomed


async def test_an_export_is_what_its_dialog_names(client, vehicle, visitor):
    page, downloads = visitor.page, []
    page.on("download", lambda download: downloads.append(download))
    await client.publish(vehicle, {"x": [Sample(START, 7, START + 100 * S)]})
    await visitor.open("telemetry", vehicle=vehicle, channel="x", live=10 * S)
    await visitor.settled()

    held = asyncio.Queue()
    await page.route("**/archive/values?*", held.put)
    await visitor.press("Export")
    await visitor.press("Download")
    await held.get()
    async with page.expect_event("requestfailed", lambda request: "/values" in request.url):
        await visitor.press("Cancel")
    await page.unroute_all()

    await visitor.press("Export")
    await visitor.sees("from 2025-01-01 00:01:30.100 up to 2025-01-01 00:01:40.100 UTC")
    await client.publish(vehicle, {"x": each_second([8], first=500)})
    await visitor.sees("Following the newest sample, at 2025-01-01 00:08:21")
    async with page.expect_download() as download:
        await visitor.press("Download")
    assert (await (await download.value).path()).read_text().splitlines() == [
        '"beg","end","x"',
        "2025-01-01 00:00:00.000000Z,2025-01-01 00:01:40.000000Z,7",
    ]
    assert len(downloads) == 1


async def test_the_controls_keep_the_view(client, vehicle, visitor):
    page = visitor.page
    await client.publish(vehicle, {"x": each_second(range(600))})
    await visitor.open("telemetry", vehicle=vehicle, channel="x", live=100 * S)
    await page.reload()
    await visitor.settled()
    until = page.get_by_label("To (UTC)")
    await until.focus()
    await client.publish(vehicle, {"x": each_second([1], first=700)})
    await expect(until).to_have_value("2025-01-01 00:11:42")
    await until.fill("2025-01")
    await client.publish(vehicle, {"x": each_second([1], first=800)})
    await expect(page.get_by_label("From (UTC)")).to_have_value("2025-01-01 00:11:42")
    await expect(until).to_have_value("2025-01")
    await page.keyboard.press("Escape")
    await visitor.press("Live")
    await visitor.settled()
    assert await visitor.range() == (START + 702 * S, START + 802 * S)

    menu = page.get_by_label("Show the last")
    await menu.select_option("Last minute")
    await visitor.settled()
    begin, end = await visitor.range()
    assert end - begin == 60 * S and begin < START + 801 * S <= end
    await menu.focus()
    await page.keyboard.press("ArrowRight")
    await visitor.settled()
    assert await visitor.range() == (begin + 15 * S, end + 15 * S)

    view = await visitor.view()
    await visitor.go_to("Telemetry")
    assert await visitor.view() == view
    await visitor.go_to("Health")
    await page.reload()
    await visitor.go_to("Telemetry")
    assert await visitor.view() == view


async def test_routine_notes_do_not_bury_a_grave_one(client, vehicle, visitor):
    notes = [{"severity": "ACTIVITY_LO", "text": f"step {t}"} for t in range(900)]
    notes[5] = {"severity": "FATAL", "text": "Watchdog"}
    channels = {"x": each_second(range(900)), "_notification": each_second(notes)}
    await client.publish(vehicle, channels, stream="dump")
    await visitor.open("telemetry", vehicle=vehicle, channel="x")
    await visitor.sees("900 notifications")
    await visitor.sees("Watchdog")
    await visitor.page.get_by_label("Notes").select_option("Errors")
    await visitor.sees("1 notification")
    await visitor.settled()
    assert (await visitor.coloured("with notifications"))[-1] < 0.03
