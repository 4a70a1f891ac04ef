"""The console for an admin, and for those whom the admin lets in."""

import pytest
from playwright.async_api import expect

from downrange import Sample
from tests.console.visitor import put_on_board

pytestmark = pytest.mark.slow


async def test_an_admin_lets_a_reader_in_and_out(stack, client, new_vehicle, visitor):
    page, own, other = visitor.page, new_vehicle(), new_vehicle()
    name, admin = f"reader-{own}", visitor.token
    for vehicle in own, other:
        await client.publish(vehicle, {"x": [Sample(0, 1)]})
        await client.store.write(f"/vehicles/{vehicle}/<b>a", b"a")
    put_on_board(stack, own, ["a.fdp"])
    await client.catalog.build(own)

    await visitor.open("catalog", vehicle=other)
    await expect(page.locator("#who")).to_have_text("DOWNRANGE_TOKEN admin")
    await expect(page.get_by_role("button", name="Build")).to_be_visible()
    await visitor.go_to("Tokens")
    await visitor.press("New token…")
    await page.get_by_label("Name").fill("two words")
    await page.get_by_label("Vehicles").fill(str(own))
    await page.get_by_label("Expires in").fill("1d")
    await visitor.press("Create")
    await visitor.sees("a token's name has")
    await page.get_by_label("Name").fill(name)
    await visitor.press("Create")
    visitor.token = token = await page.get_by_label("Token", exact=True).input_value()

    await visitor.open("catalog")
    await expect(page.locator("#who")).to_have_text(f"{name} read")
    await visitor.sees("a.fdp")
    await expect(page.locator("#vehicle option")).to_have_text([f"Vehicle {own}"])
    await expect(page.get_by_role("link", name="Tokens")).to_have_count(0)
    for title, shown in (
        ("Overview", "1 channel"),
        ("Alarms", "No open alarms"),
        ("Catalog", "a.fdp"),
        ("Archive", "Intervals"),
        ("Plans", "Plans"),
        ("Store", "vehicles"),
        ("Health", "Services"),
    ):
        await visitor.go_to(title)
        await expect(page.locator("main")).to_contain_text(shown)
        await expect(page.locator("main .notice.bad")).to_have_count(0)
        for label in "Build", "Start", "Reprioritize", "Rebuild", "Upload", "quota":
            await expect(page.get_by_role("button", name=label)).to_have_count(0)

    visitor.token = admin
    await visitor.open("tokens")
    await visitor.press(f"Revoke {name}")
    await visitor.press("Revoke")
    await visitor.sees("Revoked.")
    await visitor.go_to("Audit")
    await visitor.sees(f"DELETE /tokens/{name}")
    await page.get_by_label("Search").fill(f"/vehicles/{own}/<b>")
    await expect(page.locator("tbody tr")).to_have_count(1)
    await visitor.sees(f"PUT /files/vehicles/{own}/<b>a")

    visitor.token = token
    await visitor.open("health")
    await visitor.sees("does not accept this token")
    # The page's other requests may still be failing.
    await page.goto("about:blank")
    visitor.expect_failures("400", "401")


async def test_a_link_changes_no_other_tab(stack, vehicle, visitor):
    first, admin = visitor.page, "DOWNRANGE_TOKEN admin"
    await visitor.open("health")
    await expect(first.locator("#who")).to_have_text(admin)
    second = await first.context.new_page()
    await second.goto(f"{visitor.origin}/console/#/store?token=old")
    await expect(second.locator("#toasts")).to_contain_text("does not accept this token")
    await expect(second.locator("#who")).to_have_text(admin)
    await first.reload()
    await expect(first.locator("#who")).to_have_text(admin)

    await visitor.become("read", vehicle)
    await second.goto(f"{visitor.origin}/console/#token={visitor.token}")
    await expect(second.locator("#who")).to_have_text(f"{visitor.name} read")
    await visitor.go_to("Tokens")
    await visitor.press(f"Revoke {visitor.name}")
    await visitor.press("Revoke")
    await expect(second.get_by_label("Token", exact=True)).to_be_visible()
    await visitor.go_to("Audit")
    await visitor.sees(f"DELETE /tokens/{visitor.name}")

    await second.get_by_label("Token", exact=True).fill(stack.connection("TOKEN"))
    await second.keyboard.press("Enter")
    await second.get_by_role("button", name="Sign out").click()
    await expect(first.get_by_label("Token", exact=True)).to_be_visible()
