"""The README's picture: the page with its sample of an echo, before Parakeet."""

import shutil

from playwright.sync_api import expect, sync_playwright

from benchmarks.listeners import MODELS
from benchmarks.pages import DOCS
from benchmarks.servers import serving


def main() -> None:
    with serving("--recognizer", MODELS["Parakeet"]) as (address, _), sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": 1000, "height": 900})
        page.goto(f"http://{address}")
        page.get_by_role("button", name="An echo").click()
        expect(page.locator("#download")).to_be_enabled(timeout=60000)
        for side in ("before", "after"):
            expect(page.locator(f"#{side}-errors")).not_to_be_empty(timeout=60000)
        bottom = page.locator("#after").bounding_box()
        clip = {"x": 0, "y": 0, "width": 1000, "height": bottom["y"] + bottom["height"] + 4}
        page.screenshot(path=DOCS / "images/page.png", clip=clip, full_page=True)


if __name__ == "__main__":
    main()
