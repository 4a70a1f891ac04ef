"""The pages for links, the log and commands."""

import pytest
from playwright.async_api import expect

from tests.catalog.making import packets
from tests.link import making
from tests.link.conftest import flying

pytestmark = pytest.mark.slow


async def test_an_operator_commands_a_vehicle_and_reads_its_log(stack, client, vehicle, visitor):
    page = visitor.page
    await client.register_xtce(vehicle, making.dictionary())
    await visitor.become("operate", vehicle)
    async with flying(stack, client, vehicle) as flight:
        await visitor.open("commands", vehicle=vehicle)
        await visitor.sees("Does <b>nothing")
        await visitor.press("Send sat.SET")
        form = page.get_by_role("dialog")
        await form.get_by_role("combobox").select_option("RUN")
        await form.get_by_role("textbox").first.fill("200")
        await form.get_by_role("textbox").last.fill("<i>a b")
        await visitor.press("Send")
        await visitor.sees("from -128 to 127")
        await form.get_by_role("textbox").first.fill("-1")
        await visitor.press("Send")
        sent = page.get_by_role("row").filter(has_text='sat.SET RUN -1 "<i>a b"')
        await expect(sent).to_contain_text("completed")
        await expect(sent).to_contain_text(visitor.name)
        assert flight.commands == [(making.SET, b"\1\xff\0\6<i>a b")]
        visitor.expect_failures("400")

        await page.get_by_role("link", name="Log", exact=True).click()
        await visitor.sees("0x5 ended")
        flight.event(making.SAID, making.text("<b>Hello"))
        await expect(page.get_by_role("row").nth(1)).to_contain_text("It said <b>Hello")
        await page.get_by_label("Severity").select_option(label="Warnings and worse")
        await expect(page.get_by_role("row")).to_have_count(2)
        await page.get_by_label("Search the log").fill("goodbye")
        await visitor.sees("No entry matches")

        await visitor.open("links")
        start, _, *rest = packets(bytes(500), b"a.log", 200)
        flight.frames(making.FILE, b"lost")
        flight.send(making.FILE, start, *rest)
        await visitor.sees("200 bytes at 0")
        dish = page.get_by_role("row").filter(has_text="dish")
        await expect(dish.locator(".badge")).to_have_text(["connected", "1"])
    await visitor.press("Forget dish")
    await visitor.sees("No link has reported")


async def test_a_reader_is_offered_no_command(client, vehicle, visitor):
    await client.register_xtce(vehicle, making.dictionary())
    await visitor.become("read", vehicle)
    await visitor.open("commands", vehicle=vehicle)
    await visitor.sees("sat.FAIL")
    await expect(visitor.page.get_by_role("button", name="Send sat.FAIL")).to_be_hidden()
