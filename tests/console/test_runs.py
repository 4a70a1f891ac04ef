"""The page of runs, and a run in place of a range on the other pages."""

import pytest
from playwright.async_api import expect

from downrange import Sample
from tests.console.visitor import START, S

pytestmark = pytest.mark.slow

HOUR = 3_600 * S
ODD = "<b>2 #?&%"


@pytest.fixture
async def burns(client, vehicle):
    """Two runs an hour apart, with a pulse at T+1 s in the first and at T+6 s in the second."""
    for name, zero, pulse in ("first", START, 1), (ODD, START + HOUR, 6):
        times = {n: (zero + n * S, zero + (n + 1) * S) for n in range(-9, 19)}
        channels = {
            "thrust": [Sample(b, 100.0 * (n == pulse), e) for n, (b, e) in times.items()],
            "valve": [Sample(b, "open" if n >= 0 else "shut", e) for n, (b, e) in times.items()],
            "_notification": [Sample(zero, {"text": f"lit {name}"}, zero + 1)],
        }
        await client.publish(vehicle, channels, stream="dump")
        await client.runs.add(vehicle, name, begin=zero - 2 * S, end=zero + 8 * S, zero=zero)


async def test_runs_are_overlaid_at_their_zeros_with_their_figures(vehicle, visitor, burns):
    page = visitor.page
    await visitor.become("read", vehicle)
    await visitor.open("runs", vehicle=vehicle)
    for label in "Compare first", f"Compare {ODD}", "thrust", "valve":
        await page.get_by_label(label, exact=True).check()
    await expect(page.get_by_role("img", name=f"Plot of valve in {ODD}")).to_be_visible()
    await expect(page.get_by_role("row", name=f"thrust {ODD} 10 0 100 10")).to_be_visible()
    # The view reaches from T-2.1 s to T+8.1 s, and only the pulses reach its upper third.
    high = {round(-2.1 + 10.2 * each) for each in await visitor.coloured("Plot of thrust", 0.3)}
    assert high == {1, 2, 6, 7}
    await visitor.point("Plot of thrust", 8.6 / 10.2)
    await expect(page.locator(".readout")).to_contain_text(f"thrust, first0 thrust, {ODD}100")
    await expect(page.locator(".readout")).to_contain_text("T+6.")
    await visitor.press("Zoom in")
    assert await visitor.range() == (450_000, 5_550_000)
    assert (await visitor.view())["run"] == ["first", ODD]
    for name in "Add a run…", "Edit first", "Delete first":
        await expect(page.get_by_role("button", name=name)).to_be_hidden()


async def test_a_run_is_added_changed_and_deleted(client, vehicle, visitor):
    dialog = visitor.page.get_by_role("dialog")
    await visitor.become("operate", vehicle)
    await visitor.open("runs", vehicle=vehicle)
    await visitor.sees("No run yet")
    await visitor.press("Add a run…")
    for label, text in ("Name", ODD), ("From (UTC)", "T-1.5s"), ("To (UTC)", "T+1m"):
        await dialog.get_by_label(label).first.fill(text)
    await visitor.press("Add")
    await visitor.sees("give a zero")
    await dialog.get_by_label("Zero (UTC)").fill("2025-01-01 00:00")
    await visitor.press("Add")
    await visitor.sees("from T\N{MINUS SIGN}1.5 s")
    [run] = await client.runs.list(vehicle)
    assert (run.begin, run.zero, run.end) == (START - 1_500_000, START, START + 60 * S)

    await visitor.press(f"Edit {ODD}")
    await client.runs.set(vehicle, ODD, notes="<i>from a colleague")
    await dialog.get_by_label("Name").fill("cold")
    await visitor.press("Save")
    await expect(visitor.page.get_by_label("Compare cold")).to_be_checked()
    await visitor.sees("<i>from a colleague")
    await visitor.press("Delete cold")
    await visitor.press("Delete")
    await visitor.sees("No run yet")


async def test_the_pages_with_a_range_take_a_run(client, vehicle, visitor, burns):
    page, span = visitor.page, (START + HOUR - 2 * S, START + HOUR + 8 * S)
    await visitor.become("publish", vehicle)
    for name in "alarms", "archive", "log", "telemetry":
        await visitor.open(name, vehicle=vehicle, run=ODD, channel="thrust")
        await page.wait_for_url(f"**/{name}?*begin={span[0]}*")
        assert await visitor.range() == span
        await page.get_by_label(f"Runs of vehicle {vehicle}").select_option("first")
        assert await visitor.range() == (span[0] - HOUR, span[1] - HOUR)

    await visitor.press("Zoom in")
    await page.get_by_label(f"Runs of vehicle {vehicle}").select_option("/new")
    await page.get_by_role("dialog").get_by_label("Name").fill("middle")
    await visitor.press("Add")
    await visitor.sees("Added the run middle")
    middle = await client.runs.get(vehicle, "middle")
    assert (middle.begin, middle.end) == await visitor.range()

    await visitor.open("log", vehicle=vehicle, run="frist")
    await visitor.sees("the nearest known one is 'first'")
    visitor.expect_failures("404")


async def test_an_import_makes_a_run(client, vehicle, visitor):
    dialog = visitor.page.get_by_role("dialog")
    await visitor.become("publish", vehicle)
    await visitor.open("runs", vehicle=vehicle)
    await visitor.press("Import")
    for label, text in ("--run", "burn"), ("--zero", "2025-01-01T00:00Z"):
        await dialog.get_by_label(label).fill(text)
        await dialog.get_by_label(label).blur()
    file = {"name": "a.csv", "mimeType": "text/csv", "buffer": b"Time (s),x\n-1,1\n1,100\n"}
    await dialog.get_by_label("File", exact=True).set_input_files(file)
    await visitor.sees("burn, with its zero at 2025-01-01 00:00:00")
    await dialog.get_by_role("button", name="Import").click()
    await expect(visitor.page.get_by_label("Compare burn")).to_be_checked()
    assert (await client.fetch(vehicle, "x"))["beg"].to_pylist() == [START - S, START + S]
