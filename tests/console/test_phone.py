"""The console at 390 px, under fingers."""

import re

import pytest
from playwright.async_api import expect

from downrange import Sample
from tests.console.visitor import PLAN, START, S, put_on_board

pytestmark = pytest.mark.slow

# Words and numbers that fit on a line, and yet lie on two.
_BROKEN = """() => {
    const [found, texts] = [[], document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT)];
    while (texts.nextNode()) {
        for (const word of texts.currentNode.data.matchAll(/(?<![\\w.,])[\\w.,]{2,32}(?![\\w.,])/g)) {
            const range = new Range();
            range.setStart(texts.currentNode, word.index);
            range.setEnd(texts.currentNode, word.index + word[0].length);
            if (new Set([...range.getClientRects()].map((each) => each.top)).size > 1) found.push(word[0]);
        }
    }
    return found;
}"""  # noqa: E501
_OVERHANG = "document.documentElement.scrollWidth - document.documentElement.clientWidth"


@pytest.fixture
async def phone(visitor):
    await visitor.page.set_viewport_size({"width": 390, "height": 844})
    return visitor


async def test_no_page_scrolls_sideways_or_breaks_a_word(stack, client, vehicle, phone):
    page, name = phone.page, "Ref.thermal.battery_heater_degC"
    note = {"severity": "warning", "source": "thermal_controller", "text": "Overtemperature seen"}
    await client.limits.set(vehicle, name, critical=(None, 5))
    samples = {name: 1456401618.275, "_notification": note, "long" * 60: "text" * 99}
    await client.publish(vehicle, {k: [Sample(START, v, START + S)] for k, v in samples.items()})
    await client.name_vehicle(vehicle, "An engineering model with a long name")
    put_on_board(stack, vehicle, ["Dp_268521472_1735689600_00000001.fdp"])
    await client.catalog.build(vehicle)
    await client.plans.submit(vehicle, "survey", PLAN.format(bin="science", name="dawn").encode())
    await phone.open("telemetry", vehicle=vehicle, channel=name)
    await phone.settled()
    await phone.point(f"Plot of {name}", 0.45)
    await phone.sees("1,456,401,618.275")
    assert (await page.evaluate(_OVERHANG), await page.evaluate(_BROKEN)) == (0, [])

    loaded = {"Overview": "1,456", "Alarms": name, "Plans": "arrive", "Catalog": ".fdp"}
    loaded |= {"Telemetry": "Overtemperature", "Health": "Waiting", "Archive": "in this range"}
    loaded |= {"Log": "Overtemperature", "Commands": "dictionary"}
    for title in await page.locator("#pages a").all_text_contents():
        await phone.press("Pages")
        await phone.go_to(title)
        await expect(page).to_have_title(re.compile(title))
        await expect(page.locator("main .card").first).to_be_attached()
        await phone.sees(loaded.get(title, ""))
        await expect(page.locator("#alarms")).to_be_in_viewport(ratio=1)
        found = await page.evaluate(_OVERHANG), await page.evaluate(_BROKEN)
        assert found == (0, []), title
    # The vehicle has no dictionary of commands.
    phone.expect_failures("400")


async def test_fingers_zoom_and_pan(client, vehicle, phone):
    page = phone.page
    await client.publish(vehicle, {"x": [Sample(START, 1, START + 100 * S)]}, stream="dump")
    await phone.open("telemetry", vehicle=vehicle, channel="x", begin=START, end=START + 100 * S)
    await phone.settled()
    screen = await page.context.new_cdp_session(page)
    await screen.send("Emulation.setTouchEmulationEnabled", {"enabled": True, "maxTouchPoints": 2})
    area = page.get_by_role("img", name="Plot of x").locator(".u-over")
    await area.scroll_into_view_if_needed()
    box = await area.bounding_box()

    async def gesture(*places):
        """Each place has the fingers' shares of the width."""
        for number, shares in enumerate([*places, ()]):
            kind = "touchEnd" if not shares else "touchMove" if number else "touchStart"
            xs = (box["x"] + share * box["width"] for share in shares)
            points = [{"id": i, "x": x, "y": box["y"] + 40} for i, x in enumerate(xs)]
            await screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    async def shows(begin, end):
        near = """([begin, end]) => { const view = new URLSearchParams(location.hash);
            return Math.abs(view.get("begin") - begin) + Math.abs(view.get("end") - end) < 1e6 }"""
        await page.wait_for_function(near, arg=[START + begin * S, START + end * S])

    steps = await page.evaluate("history.length")
    await gesture((0.4, 0.6), (0.3, 0.7), (0.1, 0.9))
    await shows(37.5, 62.5)
    await gesture((0.9,), (0.7,), (0.1,))
    await shows(57.5, 82.5)
    assert await page.evaluate("history.length") == steps + 2
