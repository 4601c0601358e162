"""Headless Chromium on local files."""

import json
import os
import shutil

from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

_FLAGS = (
    *("--headless=new", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--hide-scrollbars"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"),
    *("--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND", "--remote-debugging-pipe"),
)
_PATIENCE_S = 60


def launch():
    """None if Chromium is absent. Both programs are named, so Selenium has nothing to look for or download."""
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not chromium or not driver:
        return None
    os.environ.update(SE_OFFLINE="true", SE_AVOID_STATS="true")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    for flag in _FLAGS:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


class Page:
    def __init__(self, driver, path, width=1200):
        self.driver, self.js = driver, driver.execute_script
        driver.get("about:blank")
        self.errors(), self.requests()  # those of earlier pages
        metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        driver.get(path.as_uri())
        self.wait(self._started)

    def _started(self):
        assert not self.errors()
        return self.js("return document.body.dataset.ready")

    def wait(self, condition):
        return WebDriverWait(self.driver, _PATIENCE_S, 0.05).until(lambda _: condition())

    def settle(self):
        self.driver.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")

    def find(self, selector):
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def count(self, selector):
        return self.js("return document.querySelectorAll(arguments[0]).length", selector)

    def text(self, selector="main"):
        return " ".join(self.js("return document.querySelector(arguments[0]).innerText", selector).split())

    def rows(self, table):
        """The rows in view, each by its columns' titles."""
        head, *body = self.js(
            "return [...byId(arguments[0]).querySelectorAll('tr')].map(r => [...r.cells].map(c => c.textContent))",
            table,
        )
        return [dict(zip(head, row, strict=True)) for row in body]

    def traces(self, chart, name):
        return self.js("return byId(arguments[0]).data.filter(trace => trace.name === arguments[1])", chart, name)

    def slide(self, row):
        self.js("byId('slider').value = arguments[0]; byId('slider').dispatchEvent(new Event('input'))", row)
        self.settle()

    def choose(self, bus):
        self.js("byId('bus').value = arguments[0]; byId('bus').dispatchEvent(new Event('input'))", bus)

    def point_at(self, place, click=False):
        """Move the real mouse to a bus on the map, and return the lines of the label that appears."""
        x, y = self.js(
            """const map = byId("map"), bus = arguments[0];
            map.scrollIntoView();
            const { xaxis, yaxis } = map._fullLayout, box = map.querySelector("svg").getBoundingClientRect();
            const { x, y } = map.data.at(-1);
            return [box.x + xaxis._offset + xaxis.d2p(x[bus]), box.y + yaxis._offset + yaxis.d2p(y[bus])];""",
            place,
        )

        def mouse(kind, **more):
            self.driver.execute_cdp_cmd("Input.dispatchMouseEvent", {"type": kind, "x": x, "y": y, **more})

        self.js("Plotly.Fx.unhover('map')")
        label = "return [...document.querySelectorAll('#map .hovertext .line')].map(line => line.textContent)"
        lines = self.wait(lambda: mouse("mouseMoved") or self.js(label))
        if click:
            mouse("mousePressed", button="left", clickCount=1)
            mouse("mouseReleased", button="left", clickCount=1)
        return lines

    def errors(self):
        """Since the last call."""
        return [entry["message"] for entry in self.driver.get_log("browser") if entry["level"] in ("SEVERE", "WARNING")]

    def requests(self):
        """Since the last call."""
        events = (json.loads(entry["message"])["message"] for entry in self.driver.get_log("performance"))
        urls = [event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"]
        return [url for url in urls if not url.startswith("data:")]
