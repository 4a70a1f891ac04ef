"""The overview, the alarms, and the stream that feeds them, through outages too."""

import asyncio
import os
import signal
import socket
from contextlib import contextmanager

import pytest
from playwright.async_api import expect

from downrange import Sample
from tests.conftest import SETTINGS
from tests.console.visitor import PLAN, START, S
from tests.stacks import eventually, free_ports

pytestmark = pytest.mark.slow


def at(second, val):
    return [Sample(START + second * S, val, START + (second + 1) * S)]


def row(visitor, name, within=".values"):
    link = visitor.page.get_by_role("link", name=name, exact=True)
    return visitor.page.locator(f"{within} tr").filter(has=link)


@contextmanager
def stopped(stack, name):
    os.kill(pid := stack.pids()[name], signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)
    stack.wait_until_well()


async def test_from_a_limit_to_an_acknowledged_alarm(client, vehicle, visitor):
    page, count = visitor.page, visitor.page.locator("#alarms")
    await visitor.become("operate", vehicle)
    await client.publish(vehicle, {"battery_degC": at(0, 21.5), "ticks": at(0, 2**63 + 1)})
    await visitor.open("", vehicle=vehicle)
    await expect(count).to_have_text("No alarms")
    await expect(row(visitor, "ticks")).to_contain_text("9,223,372,036,854,775,809")
    await visitor.press("Limits of battery_degC")
    await page.get_by_label("critical low").fill("60")
    await page.get_by_label("critical high").fill("50")
    await visitor.press("Save")
    await expect(page.get_by_role("dialog")).to_contain_text("is above high")
    visitor.expect_failures("400")
    await page.get_by_label("critical low").fill("")
    await visitor.press("Save")
    await expect(row(visitor, "battery_degC")).to_contain_text("normal")

    await client.publish(vehicle, {"battery_degC": at(1, 68.25)})
    await expect(row(visitor, "battery_degC")).to_contain_text("68.25degC■ critical")
    await expect(count).to_have_text("■ 1 alarm, 1 new, critical")
    await expect(page).to_have_title("(1) Overview · Downrange")
    await page.get_by_label("Only out of limits").check()
    await expect(row(visitor, "ticks")).to_have_count(0)

    await row(visitor, "battery_degC", ".alarms").get_by_role("link").click()
    await visitor.settled()
    await expect(count).to_contain_text("1 alarm")
    # The samples fill only the right end, and the limit reaches across.
    while len([at for at in await visitor.coloured("Plot of battery") if 0.3 < at < 0.9]) < 100:
        await asyncio.sleep(0.1)
    await visitor.press("Limits of battery_degC")
    await expect(page.get_by_label("critical high")).to_have_value("50")
    await visitor.press("Cancel")

    await count.click()
    await visitor.press("Shelve battery_degC")
    await visitor.press("Shelve")
    await expect(count).to_have_text("No alarms")
    await visitor.press("Unshelve battery_degC")
    await visitor.press("Acknowledge battery_degC")
    await page.get_by_label("Comment").fill("<b>Heater</b> is off")
    await visitor.press("Acknowledge")
    await expect(count).to_have_text("■ 1 alarm, critical")
    await client.publish(vehicle, {"battery_degC": at(2, 30.0)})
    await visitor.sees("No open alarms")
    await page.get_by_label("Show").select_option("History")
    await visitor.sees(f"acknowledged by {visitor.name} <b>Heater</b> is off")
    await page.get_by_label("From (UTC)").fill("2025-01-02")
    await page.keyboard.press("Enter")
    await visitor.sees("No alarm matches")


async def test_alarms_are_acknowledged_together_and_never_unseen(client, vehicle, visitor):
    await visitor.become("operate", vehicle)
    for name in "abc":
        await client.limits.set(vehicle, name, warning=(None, 5), critical=(None, 8))
    await client.publish(vehicle, {"a": at(1, 6), "b": at(0, 6)})
    await visitor.open("alarms")
    await visitor.press("Acknowledge the 2 new…")
    await client.publish(vehicle, {"b": at(1, 9), "c": at(1, 6)})
    await visitor.sees("3 open alarms")
    await visitor.press("Acknowledge")
    await expect(visitor.page.get_by_role("dialog").get_by_role("alert")).to_contain_text(
        "critical"
    )
    visitor.expect_failures("409")
    alarms = (await client.alarms.list(vehicle)).alarms
    assert [each.channel for each in alarms if each.acknowledged] == ["a"]


async def test_a_reader_is_pushed_to(client, vehicle, visitor):
    page = visitor.page
    await visitor.become("read", vehicle)
    await client.limits.set(vehicle, "c119", warning=(None, 5))
    await client.publish(vehicle, {f"c{number:03}": at(0, number) for number in range(120)})
    plan = PLAN.format(bin="science", name="dawn").replace("2025", "2100")
    await client.plans.submit(vehicle, "later", plan.encode())
    # From here on no timer of more than a second fires, and so nothing is polled.
    await page.add_init_script(
        "const set = setTimeout; window.setTimeout = (f, ms) => (ms > 1500 ? 0 : set(f, ms));"
    )
    await visitor.open("overview", vehicle=vehicle)
    await visitor.sees("dawn: 2100-01-01 00:20:00 UTC, 10 min")
    await visitor.sees("1 to 50 of 120")
    await page.get_by_label("Search channels").fill("C11")
    await expect(page.locator(".values tbody tr")).to_have_count(10)
    await expect(row(visitor, "c119")).to_contain_text("warning")
    await expect(page.get_by_role("button", name="Acknowledge")).to_have_count(0)
    await visitor.press("Limits of c119")
    await expect(page.get_by_role("dialog").get_by_role("button")).to_have_text(["Close"])
    await visitor.press("Close")

    await page.route("**/latest*", lambda _: None)
    second = 0
    while "<i>" not in await row(visitor, "c110").inner_text():
        await client.publish(vehicle, {"c110": at(second := second + 1, "<i>")})
        assert second < 900
        await asyncio.sleep(0.1)
    await client.limits.set(vehicle, "c111", severe=(None, 5))
    await client.publish(vehicle, {"c111": at(1, 6)})
    await expect(page.locator("#alarms")).to_have_text("✖ 2 alarms, 2 new, severe")
    await page.goto("about:blank")


async def test_the_overview_has_its_vehicles_links(stack, vehicle, visitor):
    port = free_ports("link")["link"]
    options = f"--listen=tcp://127.0.0.1:{port}", "--framing=packets", "--name=dish"
    await visitor.open("overview", vehicle=vehicle)
    await visitor.sees("This vehicle has no link")
    with stack.start("link", "run", "--vehicle", vehicle, *options) as link:
        try:
            eventually(lambda: stack.json("link", "list", "--vehicle", vehicle)["links"])
            with socket.create_connection(("127.0.0.1", port)):
                await visitor.sees("dish connected")
            await visitor.sees("dish waiting")
        finally:
            link.terminate()
            link.communicate(timeout=60)


async def test_more_tabs_than_connections_all_follow(client, vehicle, visitor):
    await client.publish(vehicle, {"x": at(0, 1)})
    await visitor.open("overview", vehicle=vehicle)
    tabs = [visitor.page]
    for _ in range(6):
        await expect(tabs[-1].locator(".values")).to_contain_text("1 channel")
        tabs.append(await visitor.page.context.new_page())
        await tabs[-1].goto(visitor.page.url)
    await client.publish(vehicle, {"x": at(1, 77_777)})
    for tab in tabs:
        await expect(tab.locator(".values")).to_contain_text("77,777")
    await expect(tabs[0].locator("#polling")).to_be_visible()
    await expect(tabs[-1].locator("#polling")).to_be_hidden()


async def test_services_that_are_down_are_told_of(stack, client, vehicle, visitor):
    page = visitor.page
    await visitor.become("read", vehicle)
    await client.limits.set(vehicle, "x", critical=(None, 5))
    with stopped(stack, "alarms"):
        await client.publish(vehicle, {"x": at(0, 9)})
        await visitor.open("overview", vehicle=vehicle)
        await expect(row(visitor, "x")).to_contain_text("critical")
        await visitor.sees("alarms may be missing")
        await expect(page.locator("#alarms")).to_have_text("Unchecked data")
        await page.get_by_role("link", name="Open Health").first.click()
        await expect(page.get_by_role("row", name="alarms in trouble")).to_be_visible()
    await expect(page.locator("#alarms")).to_have_text("■ 1 alarm, 1 new, critical")
    await visitor.sees("All services answer")


async def test_a_page_outlasts_a_restart_of_the_stack(stack, vehicle, visitor):
    page = visitor.page
    await visitor.become("read", vehicle)
    async with stack.client() as client:
        await client.limits.set(vehicle, "x", critical=(None, 5))
        await client.publish(vehicle, {"x": at(0, 1)})
    await visitor.open("overview", vehicle=vehicle)
    await expect(page.locator("#alarms")).to_have_text("No alarms")
    try:
        await asyncio.to_thread(stack.run, "down")
        await visitor.sees("The gateway does not answer")
        await expect(page.locator("#alarms")).to_have_text("Alarms unknown")
        await expect(page.locator("#polling")).to_be_visible()
    finally:
        await asyncio.to_thread(stack.run, "up", "--detach", "--config", SETTINGS)
    await expect(page.locator("#polling")).to_be_hidden()
    async with stack.client() as client:
        await client.publish(vehicle, {"x": at(1, 9.75)})
    await expect(row(visitor, "x")).to_contain_text("9.75■ critical")
    await expect(page.locator("#alarms")).to_have_text("■ 1 alarm, 1 new, critical")
    await expect(page.locator(".notice:visible")).to_have_count(0)
    visitor.errors[:] = [each for each in visitor.errors if "Failed to load resource" not in each]
