from playwright.async_api import expect

from downrange import Sample

S = 10**6


async def test_a_formula_is_set_plotted_changed_and_deleted(visitor, client, vehicle):
    channels = {"bus_V": [Sample(0, 28, S)], "<b>A": [Sample(0, 2, S)]}
    await client.publish(vehicle, channels, stream="dump")
    await visitor.open("telemetry", vehicle=vehicle)
    page = visitor.page
    dialog, opener = page.get_by_role("dialog"), page.get_by_role("button", name="Formulas")
    await opener.click()
    await dialog.get_by_label("Name").first.fill("power_W")
    formula = dialog.locator("[name=expression]")
    await formula.fill("bus_V * amps")
    await dialog.get_by_role("button", name="Save").click()
    await expect(dialog.get_by_role("alert")).to_contain_text("column 9: there is no channel")
    assert await formula.evaluate("input => input.selectionStart") == 8
    visitor.expect_failures("400")
    await formula.fill('bus_V * "<b>A"')
    await dialog.get_by_role("button", name="Save").click()
    await expect(page.get_by_role("checkbox", name="power_W")).to_be_checked()
    await expect(page.get_by_role("button", name="Limits of power_W")).to_be_visible()
    await opener.click()
    await expect(dialog.locator("code")).to_have_text('bus_V * "<b>A"')
    await dialog.get_by_role("button", name="Edit power_W").click()
    await formula.fill("bus_V / 2")
    await dialog.get_by_role("button", name="Save").click()
    await expect(dialog).to_have_count(0)
    assert await client.fetch_samples(vehicle, "power_W") == [Sample(0, 14, S)]
    await opener.click()
    await dialog.get_by_role("button", name="Delete power_W").click()
    await expect(page.get_by_role("checkbox", name="power_W")).to_have_count(0)
    assert await client.derived.list(vehicle) == []
