"""The console: from publishing a violation until the browser has painted it."""

import asyncio
import random
import time
from argparse import Namespace
from collections.abc import Iterator
from urllib.parse import urlencode

import numpy as np
from playwright.async_api import Page

from benchmarks.browser import chromium
from benchmarks.harness import Stack, fresh_stack, row
from downrange import Client, Sample

VIOLATIONS, SHOWN, GOAL_MS = 300, 50, 250
LONGEST_S = 80
START_S = 1_735_689_600

# Gives the time of day in the frame after an element came to hold all these texts.
_PAINTED = """([selector, texts]) => new Promise((done) => {
    const holds = (each) => texts.every((text) => each.textContent.includes(text));
    const watch = new MutationObserver(() => {
        if (![...document.querySelectorAll(selector)].some(holds)) return;
        watch.disconnect();
        requestAnimationFrame(() => setTimeout(() => done(Date.now() / 1000)));
    });
    watch.observe(document.body, { subtree: true, childList: true, characterData: true });
})"""


async def _delays(
    client: Client,
    page: Page,
    link: str,
    vehicle: int,
    channels: int,
    pause_s: float,
    is_plot: bool,
) -> list[list[float]]:
    """Each packet has all channels. One of them violates, and the one before recovers."""
    names, rng = [f"c{number:05}" for number in range(channels)], random.Random(1)
    limits = [{"channel": name, "ranges": {"critical": {"high": 50}}} for name in names]
    await client.limits.set_many(vehicle, limits)

    def packet(second: int, **values: float) -> dict[str, list[Sample]]:
        beg = (START_S + second) * 10**6
        return {n: [Sample(beg, values.get(n, 20 + rng.random()), beg + 10**6)] for n in names}

    await client.publish(vehicle, packet(0))
    view = {"vehicle": vehicle} | ({"channel": names[:4], "live": 600 * 10**6} if is_plot else {})
    await page.goto(f"{link}&{urlencode(view, doseq=True)}")
    await page.wait_for_selector("canvas" if is_plot else ".values tr")
    await asyncio.sleep(2)
    found = []
    for second in range(1, 1 + min(VIOLATIONS, round(LONGEST_S / pause_s))):
        name, value = names[second % (4 if is_plot else SHOWN)], 100.5 + second
        sent = packet(second, **{name: value})
        # A plot's caption is written in the same task as its canvas.
        newest = time.strftime("at %Y-%m-%d %H:%M:%S", time.gmtime(START_S + second + 1))
        in_table = [(".values tr", [name, str(value), level]) for level in ("", "critical")]
        signs = [(".caption", [newest])] if is_plot else in_table
        watching = asyncio.gather(*(page.evaluate(_PAINTED, each) for each in signs))
        await asyncio.sleep(pause_s * rng.uniform(0.5, 1.5))
        began = time.time()
        await client.publish(vehicle, sent)
        found.append([1000 * (each - began) for each in await asyncio.wait_for(watching, 30)])
    return found


async def _measure(stack: Stack) -> list[list[str]]:
    link, rows = stack.run("console").answer["url"], []
    async with chromium() as browser, stack.client() as client:
        for vehicle, (label, channels, pause_s, is_plot) in enumerate((
            ("overview of 100 channels", 100, 0.2, False),
            ("live plot of 4 of 100 channels", 100, 0.2, True),
            ("overview of 10,000 channels", 10_000, 0.8, False),
        ), 1):  # fmt: skip
            async with await browser.new_context(
                viewport={"width": 1440, "height": 900}
            ) as context:
                page = await context.new_page()
                delays = await _delays(client, page, link, vehicle, channels, pause_s, is_plot)
            for what, each in zip(("value", "value and level"), np.transpose(delays), strict=False):
                rows.append(row(f"{label}, {what}, median, ms", float(np.median(each))))
                worst = float(np.percentile(each, 99))
                rows.append(row(f"{label}, {what}, 99%, ms", worst, at_most=GOAL_MS))
    return rows


def painted(_: Namespace) -> Iterator[list[str]]:
    with fresh_stack() as stack:
        yield from asyncio.run(_measure(stack))


PARTS = {"painted": painted}
