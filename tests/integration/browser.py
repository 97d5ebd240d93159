"""Headless Chromium, driven through chromedriver's WebDriver API."""

import base64
import contextlib
import os

import requests

from tests.testbed import tools
from tests.testbed.processes import eventually, free_ports, listening, running

TAB, ENTER, ESCAPE, RIGHT, DOWN = "\ue004", "\ue007", "\ue00c", "\ue014", "\ue015"
BACKSPACE = "\ue003"
_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--window-size=1400,1100",
    *["--no-sandbox"] * (os.geteuid() == 0),  # Chromium will not start as root with it
]


@contextlib.contextmanager
def started(folder):
    binary, driver = tools.browser()
    port = free_ports("driver")["driver"]
    with running([driver, f"--port={port}"], folder / "chromedriver.log"), requests.Session() as http:
        eventually(lambda: listening(port), "chromedriver")
        http.trust_env = False
        options = {"binary": binary, "args": [*_FLAGS, f"--user-data-dir={folder / 'profile'}"]}
        wanted = {"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "WARNING"}}
        browser = Browser(http, f"http://127.0.0.1:{port}/session")
        browser.url += "/" + browser.call("", capabilities={"alwaysMatch": wanted})["sessionId"]
        try:
            yield browser
        finally:
            http.delete(browser.url, timeout=60)


class Browser:
    def __init__(self, http, url):
        self._http, self.url = http, url

    def call(self, path, **body):
        reply = self._http.post(self.url + path, json=body, timeout=120)
        assert reply.ok, reply.text
        return reply.json()["value"]

    def open(self, file, scheme="light"):
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.call("/goog/cdp/execute", cmd="Emulation.setEmulatedMedia", params={"features": features})
        self.call("/url", url=file.as_uri())

    def resize(self, width, height=900):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("/goog/cdp/execute", cmd="Emulation.setDeviceMetricsOverride", params=size)

    def run(self, script, *arguments):
        return self.call("/execute/sync", script=script, args=arguments)

    def texts(self, selector, attribute="textContent"):
        script = "return [...document.querySelectorAll(arguments[0])].map((node) => node[arguments[1]])"
        return self.run(script, selector, attribute)

    def click(self, selector):
        (element,) = self.call("/element", using="css selector", value=selector).values()
        self.call(f"/element/{element}/click")

    def press(self, keys):
        actions = [{"type": kind, "value": key} for key in keys for kind in ("keyDown", "keyUp")]
        self.call("/actions", actions=[{"type": "key", "id": "keyboard", "actions": actions}])

    def complaints(self):
        """What the console got since the last call: errors, and whatever the page's security policy blocked."""
        return [entry["message"] for entry in self.call("/se/log", type="browser")]

    def screenshot(self):
        return base64.b64decode(self.call("/goog/cdp/execute", cmd="Page.captureScreenshot", params={})["data"])
