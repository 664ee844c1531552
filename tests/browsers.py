"""Stock Chromium and Firefox, driven through WebDriver."""

import os
from contextlib import contextmanager

from selenium import webdriver
from selenium.webdriver.support.select import Select

from sound import sound_server_or_skip
from support import eventually, program

_QUIET = ["gpu", "quic", "background-networking", "component-update", "sync", "dev-shm-usage"]
_NOTING_FAULTS = """window.faults = [];
addEventListener("error", (event) => faults.push(event.message));
addEventListener("unhandledrejection", (event) => faults.push(String(event.reason)));"""
_FORGETTING_RECORDINGS = (
    "return new Promise((done) => (indexedDB.deleteDatabase('evenvoice').onsuccess = () => done()))"
)


@contextmanager
def chromium(downloads, speech_file):
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    flags = ["headless", *(f"disable-{name}" for name in _QUIET), *["no-sandbox"] * (os.geteuid() == 0)]
    flags += ["use-fake-ui-for-media-stream", "use-fake-device-for-media-stream"]
    flags += [f"use-file-for-fake-audio-capture={speech_file}", "autoplay-policy=no-user-gesture-required"]
    for flag in flags:
        options.add_argument(f"--{flag}")
    allowed = {"profile.default_content_setting_values.automatic_downloads": 1}
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads), **allowed})
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as driver:
        yield driver


@contextmanager
def _firefox(downloads, _):
    """Its fake microphone hears a tone. It runs no audio graph without a sound output."""
    options = webdriver.FirefoxOptions()
    options.binary_location = program("firefox-esr")
    options.add_argument("--headless")
    preferences = {"media.navigator.streams.fake": True, "media.navigator.permission.disabled": True}
    preferences |= {"browser.download.folderList": 2, "browser.download.dir": str(downloads)}
    preferences |= {"browser.download.alwaysOpenPanel": False, "media.autoplay.default": 0}
    for name, value in preferences.items():
        options.set_preference(name, value)
    with (
        sound_server_or_skip("pulseaudio") as env,
        webdriver.Firefox(options, webdriver.FirefoxService(program("geckodriver"), env=env)) as driver,
    ):
        yield driver


BROWSERS = {"chromium": chromium, "firefox": _firefox}


class Page:
    """Elements are named by CSS selectors, and every look at one waits for it."""

    def __init__(self, driver, downloads):
        self.driver, self.downloads, self.run = driver, downloads, driver.execute_script

    @contextmanager
    def opened(self, url):
        self.driver.set_window_size(1100, 1000)
        self.driver.get(url)
        self.run(_NOTING_FAULTS)
        try:
            yield self
        finally:
            self.run(_FORGETTING_RECORDINGS)
        assert not self.run("return window.faults")
        asked = self.run("return performance.getEntriesByType('resource').map((each) => each.name)")
        assert all(each.startswith((url.removesuffix("docs"), "blob:", "data:")) for each in asked)
        self.driver.get("about:blank")

    @contextmanager
    def on_a_phone(self):
        """Only Chromium can be made this narrow."""
        screen = {"width": 360, "height": 640, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        try:
            yield
        finally:
            self.driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})

    @contextmanager
    def tab_opened_by(self, selector):
        first = self.driver.current_window_handle
        self[selector].click()
        self.driver.switch_to.window(eventually(lambda: set(self.driver.window_handles) - {first}).pop())
        try:
            yield
        finally:
            self.driver.close()
            self.driver.switch_to.window(first)

    def reload(self):
        assert not self.run("return window.faults")
        self.driver.refresh()
        self.run(_NOTING_FAULTS)

    def __getitem__(self, selector):
        return eventually(lambda: self.driver.find_elements("css selector", selector))[0]

    def text(self, selector):
        """WebDriver's own way to the visible text takes seconds on a large page."""
        return self.run("return arguments[0].checkVisibility() ? arguments[0].innerText : ''", self[selector]).strip()

    def is_on_screen(self, selector):
        """Whether an element's first line can be read without scrolling."""
        script = """const { top, height } = arguments[0].getBoundingClientRect();
            return height > 0 && top >= 0 && top + Math.min(height, 40) <= innerHeight;"""
        return self.run(script, self[selector])

    def wait_for(self, selector, part, seconds=60):
        try:
            eventually(lambda: part in self.text(selector), seconds)
        except AssertionError:
            raise AssertionError(f"{selector} never held {part!r}. The page says: {self.text('body')}") from None

    def press(self, label):
        def usable():
            buttons = self.driver.find_elements("xpath", f'//button[normalize-space() = "{label}"]')
            return [button for button in buttons if button.is_displayed() and button.is_enabled()]

        eventually(usable, 60)[0].click()

    def select(self, selector, value):
        Select(self[selector]).select_by_value(value)

    def download(self, label):
        """The file that a button saves."""
        for old in self.downloads.iterdir():
            old.unlink()
        self.press(label)

        def saved():
            files = list(self.downloads.iterdir())
            whole = len(files) == 1 and not files[0].name.startswith(".") and files[0].suffix != ".crdownload"
            return whole and files[0].suffix != ".part" and files[0].stat().st_size and files[0]

        return eventually(saved)
