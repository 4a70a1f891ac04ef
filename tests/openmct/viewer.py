"""A user of Open MCT."""

import asyncio
import io
import json
from urllib.parse import urlencode

import numpy as np
from matplotlib.image import imread

_FIND = """window.channel = async (vehicle, name) => {
    const found = (await Promise.all(openmct.objects.search(name))).flat();
    return found.find((each) => each.name === name && each.downrange.vehicle === vehicle);
}"""
_SAVE = """async ([type, wanted, series]) => {
    const composition = [];
    for (const each of wanted) composition.push((await channel(...each)).identifier);
    const each = (identifier) => ({ identifier, ...series });
    const configuration = series ? { series: composition.map(each) } : {};
    const identifier = { namespace: "", key: crypto.randomUUID() };
    const display = { identifier, type, name: "Mine", location: "mine" };
    await openmct.objects.save({ ...display, composition, configuration });
    const address = location.hash.replace(/&view=[^&]*/, "");
    location.hash = address.replace(/^[^?]*/, `#/browse/mine/${identifier.key}`);
}"""

_REQUEST = """async ([vehicle, name, options]) =>
    JSON.stringify(await openmct.telemetry.request(await channel(vehicle, name), options))"""
_LEVELS = """([vehicle, names]) => Promise.all(names.map(async (name) => {
    const object = await channel(vehicle, name);
    const [datum] = await openmct.telemetry.request(object, { strategy: "latest", size: 1 });
    return [name, openmct.telemetry.limitEvaluator(object).evaluate(datum)?.name ?? "normal"];
}))"""
_HIDE = """(value) => {
    Object.defineProperty(document, "hidden", { value, configurable: true });
    document.dispatchEvent(new Event("visibilitychange"));
}"""


class Viewer:
    def __init__(self, site, page):
        self.site, self.page, self.errors, self.requests = site, page, [], []
        page.on("pageerror", lambda error: self.errors.append(error.stack))
        page.on("request", lambda request: self.requests.append(request.url))

    async def open(self, *vehicles, span_us=None):
        """On the clock, unless a span is given."""
        self.site.write_page(list(vehicles))
        view = ""
        if span_us:
            start, end = (each // 1000 for each in span_us)
            fixed = {"mode": "fixed", "timeSystem": "utc", "startBound": start, "endBound": end}
            view = "#/browse/mine?" + urlencode({f"tc.{k}": v for k, v in fixed.items()})
        await self.page.goto(f"{self.site.origin}/{view}")
        await self.tree_item("Downrange").wait_for()
        await self.page.evaluate(f"() => {{ {_FIND} }}")

    def tree_item(self, name):
        return self.page.get_by_role("tree", name="Main Tree").get_by_text(name, exact=True)

    async def expand(self, *names):
        for name in names:
            await self.page.get_by_label(f"Expand {name} folder", exact=True).click()

    async def make(self, kind, *channels, series=None):
        """Saves a display of these `(vehicle, name)`, and goes to it."""
        await self.page.evaluate(_SAVE, [kind, list(map(list, channels)), series])

    async def request(self, vehicle, name, **options):
        """Times and values, as a view would get them."""
        found = json.loads(await self.page.evaluate(_REQUEST, [vehicle, name, options]))
        return [(each["utc"], each["value"]) for each in found]

    async def levels(self, vehicle, *names):
        """Of the channels' current values."""
        return dict(await self.page.evaluate(_LEVELS, [vehicle, names]))

    async def hide(self, is_hidden):
        """A browser without a screen never hides a tab by itself."""
        await self.page.evaluate(_HIDE, is_hidden)

    async def painted(self):
        """Which pixels of the plot have a colour, once some in most of its columns do."""
        canvas = self.page.locator(".gl-plot canvas").last
        async with asyncio.timeout(90):
            while True:
                place, picture = await canvas.bounding_box(), await canvas.screenshot()
                found = np.ptp(imread(io.BytesIO(picture))[..., :3], axis=2) > 0.25
                # The axis comes with the data and moves the plot, perhaps as the picture is taken.
                if found.any(axis=0).mean() > 0.95 and place == await canvas.bounding_box():
                    return found
                await asyncio.sleep(0.3)
