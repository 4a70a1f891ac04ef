"""A user of the console, and a mission for them to look at."""

from urllib.parse import parse_qs, urlencode

from playwright.async_api import expect

from tests.catalog.making import product
from tests.gateway.calling import http_client
from tests.gateway.walking import new_token

S = 10**6
DAY = 86_400 * S
START = 1_735_689_600 * S  # 2025-01-01

PLAN = """
start: 2025-01-01T00:00:00Z
duration: 1h
max_volume: 1 Mb
data_rate: 1 kbps
bins: [{bin}, spare]
activities:
  - {{at: 0, type: generate, bin: 0, volume: 1.5 Mb, duration: 10m}}
  - {{at: 20m, type: playback, duration: 10m, name: {name}}}
"""

_COLOURED = """(canvas, upper) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const over = canvas.parentNode.querySelector(".u-over");
    const shares = new Set();
    for (let i = 0; i < upper * data.length; i += 4) {
        const colour = data.slice(i, i + 3);
        if (data[i + 3] > 50 && Math.max(...colour) - Math.min(...colour) > 60) {
            shares.add((i / 4 % canvas.width - over.offsetLeft) / over.clientWidth);
        }
    }
    return [...shares].sort((a, b) => a - b);
}"""


def put_on_board(stack, vehicle, names):
    folder = stack.home / "products" / str(vehicle)
    folder.mkdir(parents=True, exist_ok=True)
    for number, name in enumerate(names):
        (folder / name).write_bytes(product(bytes(500), id=number, priority=10 + number))


class Visitor:
    def __init__(self, stack, page):
        self.page, self.errors, self.requests = page, [], []
        self.origin, self.token = stack.connection("HTTP_URL"), stack.connection("TOKEN")
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("console", lambda said: said.type == "error" and self.errors.append(said.text))
        page.on("request", lambda request: self.requests.append(request.url))

    async def become(self, role, vehicle):
        """With a token for one vehicle, the other tests' alarms are not counted."""
        with http_client(self.origin, self.token) as admin:
            created = new_token(admin, role, [vehicle])
        self.name, self.token = created["name"], created["token"]

    async def open(self, page, **view):
        query = urlencode(view | {"token": self.token}, doseq=True)
        await self.page.goto(f"{self.origin}/console/#/{page}?{query}")

    async def go_to(self, title):
        await (
            self.page.get_by_role("navigation").get_by_role("link", name=title, exact=True).click()
        )

    async def press(self, name):
        await self.page.get_by_role("button", name=name, exact=True).click()

    async def sees(self, text):
        await expect(self.page.locator("body")).to_contain_text(text, use_inner_text=True)

    async def settled(self):
        await self.page.wait_for_selector(".timeline:not([aria-busy]) canvas")

    async def coloured(self, chart, upper=1):
        """Where a chart's `upper` part has paint, as shares of its width."""
        canvas = self.page.get_by_role("img", name=chart).locator("canvas")
        return await canvas.evaluate(_COLOURED, upper)

    async def point(self, chart, share):
        area = self.page.get_by_role("img", name=chart).locator(".u-over")
        await area.scroll_into_view_if_needed()
        box = await area.bounding_box()
        await self.page.mouse.move(box["x"] + share * box["width"], box["y"] + box["height"] / 2)

    async def view(self):
        return parse_qs((await self.page.evaluate("location.hash")).partition("?")[2])

    async def range(self):
        view = await self.view()
        return int(view["begin"][0]), int(view["end"][0])

    def expect_failures(self, *statuses):
        """The browser itself logs each request that fails."""
        assert all(any(status in error for error in self.errors) for status in statuses)
        self.errors[:] = [e for e in self.errors if not any(status in e for status in statuses)]
