"""The import dialog."""

import pytest
from playwright.async_api import expect

from tests.formats.test_table_readings import NOON

pytestmark = pytest.mark.slow


async def test_a_file_is_previewed_mended_by_an_option_and_stored(client, vehicle, visitor):
    page = visitor.page
    await visitor.become("publish", vehicle)
    await visitor.open("telemetry", vehicle=vehicle)
    await visitor.press("Import")
    dialog = page.get_by_role("dialog")
    file = {"name": "run.csv", "mimeType": "text/csv", "buffer": b"Time (s),<b>h\n0,1\n1,100\n"}
    await dialog.get_by_label("File", exact=True).set_input_files(file)
    await visitor.sees("the samples lie in 1970")
    await expect(dialog.get_by_role("cell", name="<b>h")).to_be_visible()
    assert await client.channels(vehicle) == []

    await dialog.get_by_label("--epoch").fill("2026-03-01T12:00Z")
    await dialog.get_by_label("--epoch").blur()
    await visitor.sees("from 2026-03-01T12:00:00")
    await dialog.get_by_role("button", name="Import").click()
    await visitor.sees("Stored 2 samples")
    stored = await client.fetch_samples(vehicle, "<b>h")
    assert [(each.beg, each.val) for each in stored] == [(NOON, 1), (NOON + 10**6, 100)]
