"""The Plans, Catalog, Store and Health pages, as an operator uses them."""

import aio_pika
import pytest
from playwright.async_api import expect

from tests.catalog.conftest import until
from tests.console.visitor import put_on_board
from tests.loop.conftest import plan, playback

pytestmark = pytest.mark.slow


async def test_a_plan_is_uploaded_mended_revised_and_deleted(client, vehicle, visitor, tmp_path):
    page, wrong = visitor.page, {"at": 0, "type": "flow", "bin": 2, "rate": 1}
    for name in "first", "second":
        (tmp_path / f"{name}.yaml").write_bytes(plan(*(dict(wrong) for _ in range(400))))
    await visitor.open("plans", vehicle=vehicle)
    await visitor.press("Upload…")
    for name in "first", "second":
        await page.get_by_label("An Aerie export").set_input_files(tmp_path / f"{name}.yaml")
    await visitor.press("Upload")
    await visitor.sees("the field Bins sets how many")
    visitor.expect_failures("400")
    await expect(page.get_by_role("button", name="Upload", exact=True)).to_be_in_viewport()
    (tmp_path / "second.yaml").write_bytes(mended := plan(wrong))
    await visitor.press("Upload")
    await visitor.sees("second.yaml has changed since it was chosen")
    await page.get_by_label("An Aerie export").set_input_files(tmp_path / "second.yaml")
    await page.get_by_role("spinbutton", name="Bins").fill("3")
    await page.get_by_role("textbox", name="Link").fill("250kB/s")
    await visitor.press("Upload")
    await visitor.sees("Simulated with 3 bins, a recorder of 10 Gb and a link of 2 Mbps.")

    await client.plans.submit(vehicle, "second", mended, bins=4)
    await visitor.sees("Simulated with 4 bins")
    await visitor.press("Play…")
    await visitor.sees("Play second, revision 2")
    await visitor.sees("The catalog is not built")
    await visitor.press("Cancel")
    await visitor.press("Delete…")
    await visitor.press("Delete")
    await visitor.sees("has no plan")
    assert await client.plans.list(vehicle) == []


async def test_every_pass_has_a_fresh_forecast_and_its_actual(stack, client, vehicle, visitor):
    page, passes = visitor.page, playback("1s", duration="100ms", every="20s", count=110)
    await client.plans.submit(vehicle, "day", plan(passes))
    put_on_board(stack, vehicle, [f"{number:02}.fdp" for number in range(20)])
    await visitor.open("plans", vehicle=vehicle)
    first = page.locator(".passes tbody tr").first
    await expect(first.locator("td").nth(2)).to_have_text("0 B")
    await client.catalog.build(vehicle)
    await expect(first.locator("td").nth(2)).to_have_text("100 B")
    await visitor.sees("On the ground (plan's clock)")
    started = await client.plans.play(vehicle, "day", speed=1e6)
    await client.plans.wait(vehicle, started["id"])
    await client.catalog.wait_for_passes(vehicle, started["id"])
    await expect(first.locator("td").nth(3)).to_have_text("100 B")
    await page.locator(".passes").get_by_role("button", name="Last").click()
    await expect(page.locator(".passes .badge")).to_have_text(["closed"] * 10)
    await visitor.press("Plot by bin")
    await expect(page.get_by_role("img", name="Actual: 100 B")).to_have_count(10)
    await visitor.press("Close")
    await page.get_by_role("button", name="Report of").first.click()
    await visitor.sees("No telemetry packet was received.")
    await client.catalog.clear(vehicle)


async def test_a_paused_downlink_is_stopped_and_its_files_are_found(
    stack, client, vehicle, visitor
):
    page, folder = visitor.page, f"/vehicles/{vehicle}/products"
    put_on_board(stack, vehicle, [f"v{vehicle}-{number}.fdp" for number in range(2)])
    await client.catalog.build(vehicle)
    await client.store.mkdir(folder)
    await client.store.set_quota(folder, 700)
    await visitor.open("catalog", vehicle=vehicle, show="all")
    await visitor.press("Start…")
    await page.get_by_label("Up to priority").fill("0")
    await visitor.press("Start")
    await visitor.sees("Nothing was sent: no pending product is within these limits.")
    await visitor.press("Start…")
    await page.get_by_label("Rate").fill("250kB/s")
    await visitor.press("Start")
    await visitor.sees("The downlink is paused.")
    await visitor.press("Stop")
    await visitor.sees("Stopped after 1 product")

    await visitor.press(name := f"v{vehicle}-0.fdp")
    await page.get_by_role("link", name=f"{folder}/{name}").click()
    await expect(page.locator(".tree [aria-current]")).to_have_text(name)
    await page.set_viewport_size({"width": 390, "height": 800})
    assert (await page.locator(".tree [aria-current]").bounding_box())["height"] < 50
    await client.store.mv(f"{folder}/{name}", f"/vehicles/{vehicle}/{name}")
    await page.get_by_label("Search names").fill(name.upper())
    await expect(page.get_by_role("link", name=f"/vehicles/{vehicle}/{name}")).to_be_visible()
    await page.reload()
    await expect(page.get_by_role("button", name=f"Download {name}")).to_be_visible()
    await visitor.open("catalog", vehicle=vehicle, show="all")
    await visitor.press(name)
    await visitor.sees("has since been moved, replaced or deleted")
    await client.catalog.clear(vehicle)


async def test_a_dead_letter_shows_its_body_and_that_it_failed_again(
    station, http, vehicle, visitor
):
    exchange = await station.channel.get_exchange("downrange.downlink")
    await exchange.publish(aio_pika.Message(b"<b>no packet</b>"), str(vehicle))

    async def letters():
        found = (await http.get("/dead-letters")).json()["dead_letters"]
        return [each for each in found if each["routing_key"] == str(vehicle)]

    [letter] = await until(letters)
    await visitor.open("health")
    row = visitor.page.locator(f'tr[data-key="{letter["id"]}"]')
    await row.get_by_role("button", name="Show").click()
    await visitor.sees("<b>no packet</b>")
    await visitor.press("Close")
    await row.get_by_role("button", name="Retry").click()
    await visitor.sees("It failed again: not an F Prime file packet")
    [again] = await letters()
    await http.delete(f"/dead-letters/{again['id']}")
