"""The console: from opening a link in a browser with an empty cache to a painted plot of a year."""

import asyncio
import statistics
from argparse import Namespace
from collections.abc import Iterator
from urllib.parse import urlencode

import numpy as np
import pyarrow as pa
from playwright.async_api import Browser

from benchmarks.browser import chromium
from benchmarks.harness import DAY, Stack, fresh_stack, require, row
from downrange import Sample

START_S, YEAR_S, PERIOD_S = 1_735_689_600, 365 * DAY, 10
NUMBERS = ("bus_V", "bus_A", "panel_degC")
SETTINGS = "archive: {backFiller: {enabled: false}}"

# Gives the page's age in seconds, in the frame after the last channel is drawn.
_PAINTED = """() => document.querySelector(".timeline:not([aria-busy]) canvas") && new Promise(
    (done) => requestAnimationFrame(() => setTimeout(() => done(performance.now() / 1000))))"""
_COLOURED = """() => [...document.querySelectorAll("canvas")].slice(0, -1).map((canvas) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const columns = new Set();
    for (let i = 0; i < data.length; i += 4) {
        if (data[i + 3] > 50 && Math.abs(data[i] - data[i + 2]) > 60) columns.add(i / 4 % canvas.width);
    }
    return columns.size / canvas.width;
})"""  # noqa: E501


async def _store_a_year(stack: Stack) -> None:
    rng = np.random.default_rng(1)
    async with stack.client() as client:
        for seconds in np.array_split(np.arange(0, YEAR_S, PERIOD_S), 12):
            wave = np.sin(seconds / 5e6) + np.sin(seconds / 890) / 3
            columns = {name: wave + rng.normal(0, 0.02, len(wave)) for name in NUMBERS}
            table = pa.table({"beg": (START_S + seconds) * 10**6} | columns)
            await client.publish(1, table, stream="dump")
        hours = range(START_S * 10**6, (START_S + YEAR_S) * 10**6, 3_600 * 10**6)
        modes = [Sample(beg, ("cruise", "science")[i % 2]) for i, beg in enumerate(hours)]
        await client.publish(1, {"mode": modes}, stream="dump")


async def _cold_page(browser: Browser, link: str, channels: tuple[str, ...]) -> float:
    view = {"vehicle": 1, "channel": channels, "begin": START_S * 10**6}
    view["end"] = (START_S + YEAR_S) * 10**6
    async with await browser.new_context(viewport={"width": 1440, "height": 900}) as context:
        page = await context.new_page()
        await page.goto(f"{link}&{urlencode(view, doseq=True)}", wait_until="commit")
        seconds = await (await page.wait_for_function(_PAINTED)).json_value()
        shares = await page.evaluate(_COLOURED)
        require(len(shares) == len(channels) and min(shares) > 0.8, "a year across each pane")
        return float(seconds)


async def _measure(stack: Stack, runs: int) -> list[list[str]]:
    await _store_a_year(stack)
    link, rows = stack.run("console").answer["url"], []
    async with chromium() as browser:
        for label, channels in (
            ("a year of one channel, s", NUMBERS[:1]),
            ("a year of three channels and a state, s", (*NUMBERS, "mode")),
        ):
            seconds = [await _cold_page(browser, link, channels) for _ in range(runs)]
            rows.append(row(label, statistics.median(seconds), 1, "the aim"))
    return rows


def console(arguments: Namespace) -> Iterator[list[str]]:
    with fresh_stack(SETTINGS) as stack:
        yield from asyncio.run(_measure(stack, arguments.runs))


PARTS = {"console": console}
