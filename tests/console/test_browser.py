"""The console in a real Chromium. The fixture fails a test on any error in the browser's log."""

import json
import re

import numpy as np
import pyarrow as pa
import pytest
from playwright.async_api import expect

from downrange import Sample
from tests.console.visitor import DAY, PLAN, START, S, put_on_board
from tests.ingest.test_packet_log import UNKNOWN, XTCE, good

MARKUP = "<img src=x onerror=alert(1)><b id=planted>"


def marked(what):
    return f"{what}{MARKUP}"


@pytest.mark.slow
async def test_every_page_with_a_zoom_and_a_new_priority(stack, client, vehicle, visitor):
    page, seconds = visitor.page, np.r_[0:4_000, 6_000:10_000]
    table = pa.table({"beg": START + seconds * S, "bus_V": 28 + np.sin(seconds)})
    await client.publish(vehicle, table, stream="dump")
    put_on_board(stack, vehicle, ["a.fdp", "b.fdp", "c.fdp"])
    await page.goto(f"{stack.json('console')['url']}&vehicle={vehicle}")

    await visitor.sees("Current values")
    await visitor.go_to("Telemetry")
    await page.get_by_role("complementary").get_by_label("Search channels").fill("bus")
    async with page.expect_response(re.compile(r"/plot\?")) as coarse:
        await page.keyboard.press("Enter")
    await visitor.settled()
    painted = await visitor.coloured("Plot of bus_V")
    assert painted[0] < 0.02 and painted[-1] > 0.98
    assert [each for each in painted if 0.41 < each < 0.59] == []
    await visitor.point("Plot of bus_V", 0.1)
    await page.mouse.down()
    await visitor.point("Plot of bus_V", 0.15)
    whole = (await coarse.value).url
    async with page.expect_response(lambda got: "/plot?" in got.url and got.url != whole) as fine:
        await page.mouse.up()
    coarse, fine = [await (await each.value).json() for each in (coarse, fine)]
    assert fine["resolution"] < S < coarse["resolution"]
    assert coarse["min"] != coarse["max"]
    assert fine["val"] == [28 + np.sin((beg - START) // S) for beg in fine["beg"]]
    zoomed = await visitor.range()
    assert zoomed == pytest.approx((START + 920 * S, START + 1430 * S), abs=30 * S)

    await visitor.go_to("Archive")
    await visitor.sees("not built")
    await visitor.press("Rebuild this range")
    await visitor.sees("8,000 samples")

    await visitor.go_to("Catalog")
    await visitor.press("Build")
    await visitor.press("Reprioritize c.fdp")
    await page.keyboard.type("1")
    await page.keyboard.press("Enter")
    await expect(page.get_by_title("Trace it")).to_have_text(["c.fdp", "a.fdp", "b.fdp"])
    first = (await client.catalog.list(vehicle))["products"][0]
    assert (first["file"], first["priority"]) == ("c.fdp", 1)

    await visitor.go_to("Plans")
    await visitor.press("Upload…")
    plan = PLAN.format(bin="science", name="morning").encode()
    file = {"name": "survey.yaml", "mimeType": "text/yaml", "buffer": plan}
    await page.get_by_label("File").set_input_files(file)
    await visitor.press("Upload")
    await visitor.sees("3 of 3 arrive")
    await expect(page.get_by_role("row", name="refused")).to_contain_text("science")
    assert len(await visitor.coloured("Volume on board")) > 500
    await visitor.press("Play…")
    await page.get_by_label("Speed").fill("3600")
    await visitor.press("Play")
    await expect(page.get_by_role("row", name="closed")).to_contain_text(["morning"])

    await client.store.set_quota(f"/vehicles/{vehicle}", "10kB")
    await visitor.go_to("Catalog")
    await visitor.sees("Nothing is left to send")
    await page.get_by_label("Show").select_option("Sent")
    await visitor.press("c.fdp")
    await page.get_by_role("link", name=f"/vehicles/{vehicle}/products/c.fdp").click()
    await visitor.sees("17% of 10 kB")
    await expect(page.get_by_role("button", name="Download c.fdp")).to_be_visible()

    await visitor.go_to("Health")
    await visitor.sees("All services answer")
    await visitor.sees("free, and writing stops at")
    await visitor.sees("downrange.ingest.dump")
    await page.get_by_role("searchbox").fill("catalog.priority")
    await expect(page.locator("summary").first).to_contain_text(f"vehicle {vehicle}")
    await visitor.go_to("Telemetry")
    await visitor.settled()
    assert await visitor.range() == zoomed


@pytest.mark.slow
async def test_from_a_year_to_a_microsecond_and_then_live(client, vehicle, visitor):
    page, at = visitor.page, START + 73 * DAY + 123_456
    note = {"severity": "error", "source": "ops", "text": "Safe mode"}
    channels = {
        "burst_A": [Sample(at + i, float(i), at + i + 1) for i in range(5)],
        "mode": [Sample(START, "cruise", START + 30 * DAY), Sample(at, "safe", at + 1)],
        "_notification": [Sample(at, note, at + 1)],
    }
    await client.publish(vehicle, channels, stream="dump")
    year = {"begin": START, "end": START + 365 * DAY}
    await visitor.open("telemetry", vehicle=vehicle, channel=["burst_A", "mode"], **year)
    await visitor.settled()
    for chart in "Plot of burst_A", "Plot of mode", "with notifications":
        assert (await visitor.coloured(chart))[-1] == pytest.approx(0.2, abs=0.01)
    assert visitor.token not in page.url

    await page.get_by_label("From (UTC)").fill("2025-03-15 00:00:00.123451")
    await page.get_by_label("To (UTC)").fill("2025-03-15T05:30:00.123471+05:30")
    await page.keyboard.press("Enter")
    await visitor.settled()
    assert await visitor.range() == (at - 5, at + 15)
    await page.locator(".timeline").focus()
    await page.keyboard.press("ArrowLeft")
    await visitor.settled()
    await page.keyboard.press("+")
    await visitor.settled()
    assert await visitor.range() == (at - 5, at + 5)
    await visitor.point("Plot of burst_A", 0.85)
    await visitor.sees("2025-03-15 00:00:00.123459 UTC burst_A 3 A")

    await visitor.press("Export")
    await page.get_by_role("combobox", name="Times").select_option("us")
    async with page.expect_download() as download:
        await visitor.press("Download")
    rows = (await (await download.value).path()).read_text().splitlines()
    assert rows[:2] == ['"beg","end","burst_A","mode"', f'{at},{at + 1},0.0,"safe"']
    assert len(rows) == 6

    await page.go_back()
    await page.reload()
    await expect(page.get_by_label("From (UTC)")).to_have_value("2025-03-15 00:00:00.123446")
    await visitor.press("Live")
    await client.publish(vehicle, {"mode": [Sample(at + DAY, "science", at + DAY + S)]})
    await visitor.sees("Following the newest sample, at 2025-03-16 00:00:01")
    await expect(page.locator(".legend .state")).to_have_text(["science"])


async def test_what_users_wrote_is_shown_as_text(stack, client, vehicle, visitor, station):
    page, number, state = visitor.page, marked("number"), marked("state")
    schema = {"channelName": number, "units": marked("unit"), "description": marked("about")}
    note = {key: marked(key) for key in ("severity", "source", "text")}
    values = {number: 1.5, state: marked("value"), "_schema": schema, "_notification": note}
    samples = {name: [Sample(START, val, START + S)] for name, val in values.items()}
    await client.publish(vehicle, samples, stream="dump")
    await client.name_vehicle(vehicle, marked("vehicle"))
    put_on_board(stack, vehicle, [marked("file")])
    (stack.home / "products" / str(vehicle) / marked("rejected")).write_text("no product")
    await client.catalog.build(vehicle)
    plan = PLAN.format(bin=json.dumps(marked("bin")), name=json.dumps(marked("pass")))
    await client.plans.submit(vehicle, marked("plan?#"), plan.encode())
    await client.store.write(f"/{marked(vehicle)}/{marked('stored?#')}", b"1")
    await station.ask(marked("key"), b"{}")

    async def shows(*names):
        for name in names:
            await visitor.sees(marked(name))
        assert await page.locator("#planted, [onerror]").count() == 0

    await visitor.open("telemetry", vehicle=vehicle, channel=[number, state])
    await shows("number", "state", "unit", "value", "source", "text", "vehicle")
    await visitor.settled()
    await visitor.point("Plot of number", 0.5)
    await expect(page.locator(".readout")).to_contain_text(f"{number}1.5 {marked('unit')}")
    await expect(page.locator(".readout")).to_contain_text(state + marked("value"))
    await visitor.go_to("Plans")
    await shows("plan?#", "bin", "pass", "file")
    await visitor.point("Volume on board", 0.4)
    await expect(page.locator(".readout")).to_contain_text(marked("pass"))
    await visitor.go_to("Catalog")
    await visitor.press(marked("file"))
    await expect(page.get_by_role("dialog")).to_contain_text(marked("file"))
    await shows("rejected")
    await visitor.open("store", path=f"/{marked(vehicle)}")
    await shows(vehicle, "stored?#")
    await visitor.go_to("Health")
    await shows("rejected", "key")
    await visitor.press("Delete…")
    await expect(page.get_by_role("dialog")).to_contain_text(marked("key"))
    await visitor.press("Delete")
    await visitor.sees("None. A message that cannot be handled")
    assert await station.dead_letters() == []


async def test_the_packet_log(client, vehicle, visitor):
    await client.register_xtce(vehicle, XTCE)
    await client.publish_packets(vehicle, good(1) + UNKNOWN)
    await visitor.open("packets", vehicle=vehicle)
    await visitor.press("Show the last packet of APID 99")
    await visitor.sees("and not decoded.")
    await visitor.sees("08 63 c0 00 00 00 00")
    await visitor.press("Close")
    async with visitor.page.expect_download() as download:
        await visitor.press("Download all")
    assert (await (await download.value).path()).read_bytes() == good(1) + UNKNOWN


@pytest.mark.slow
async def test_signing_in_empty_pages_and_outages(vehicle, visitor):
    page = visitor.page
    await page.goto(f"{visitor.origin}/?token=wrong")
    await visitor.sees("does not accept this token")
    assert "wrong" not in page.url
    visitor.expect_failures("401")
    await page.keyboard.type(visitor.token)
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("button", name="Sign out")).to_be_visible()

    await page.goto(f"{visitor.origin}/console/#/telemetry?vehicle={vehicle}")
    await visitor.sees("has no telemetry")
    for key, words in ("7", "Nothing to archive"), ("8", "has no plan"), ("9", "is not built"):
        await page.keyboard.press(key)
        await visitor.sees(words)
    await visitor.press("Dark")
    await expect(page.locator("body")).to_have_css("background-color", "rgb(18, 22, 28)")

    # The answers of a gateway whose token may only read, and whose catalog is away.
    read_only = {"code": "read_only", "detail": "This token may only read."}
    await page.route("**/build", lambda route: route.fulfill(status=403, json=read_only))
    await visitor.press("Build")
    await visitor.sees("This token is read-only")
    away = {"code": "timeout", "detail": "The catalog service did not answer."}
    await page.route("**/catalog", lambda route: route.fulfill(status=503, json=away))
    await page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
    await visitor.sees("The catalog service did not answer. Open Health")
    await page.unroute_all()
    await page.context.set_offline(True)
    await visitor.sees("The gateway does not answer")
    await page.context.set_offline(False)
    await expect(page.locator(".notice.bad:visible:not(.toast)")).to_have_count(0)
    visitor.expect_failures("403", "503", "ERR_INTERNET_DISCONNECTED")

    await visitor.press("Sign out")
    await page.reload()
    await expect(page.get_by_label("Token", exact=True)).to_be_focused()
    assert [url for url in visitor.requests if visitor.token in url] == []


async def test_times_are_exact_and_the_catalog_has_pages(stack, client, vehicle, visitor):
    page = visitor.page
    put_on_board(stack, vehicle, [f"{number:03}.fdp" for number in range(120)])
    await client.catalog.build(vehicle)
    await visitor.open("catalog", vehicle=vehicle)
    await visitor.press("Next")
    await expect(page.get_by_title("Trace it")).to_have_text([f"{n}.fdp" for n in range(100, 120)])
    await page.get_by_label("Search files").fill("07.F")
    await expect(page.get_by_title("Trace it")).to_have_text(["007.fdp", "107.fdp"])
    await visitor.press("Start…")
    await page.get_by_label("Rate").fill("fast")
    await visitor.press("Start")
    await expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("fast")
    visitor.expect_failures("400")
    await page.get_by_label("Rate").fill("800bps")
    await visitor.press("Start")
    await visitor.press("Stop now")
    await expect(page.get_by_role("button", name="Start…")).to_be_visible()
    assert (await client.catalog.status(vehicle))["sending"] is None

    times = {
        "1969-12-31 23:59:59.999999": -1,
        "2255-06-05 23:47:34.740991": 2**53 - 1,
        "1684-07-28 00:12:25.259009": 1 - 2**53,
        "2025-01-01 00:00:00.250": START + 250_000,
    }
    call = "async ([name, all]) => { const m = await import('./time.js'); return all.map(m[name]) }"
    assert await page.evaluate(call, ["exactTime", list(times.values())]) == list(times)
    assert await page.evaluate(call, ["parseTime", list(times)]) == list(times.values())
    wrong = ["2025-02-30", "2025-01-01 25:00", "2300-01-01", "noon", ""]
    assert await page.evaluate(call, ["parseTime", wrong]) == [None] * len(wrong)
