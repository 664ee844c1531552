"""The README's picture: the page, on the first short sentence that Whisper gets right only behind evenvoice."""

import json
import shutil

from playwright.sync_api import expect, sync_playwright

from benchmarks.corpora import RATE, Condition, as_wav
from benchmarks.pages import DOCS
from benchmarks.servers import fetch, serving_before
from evenvoice.evaluation.scoring import word_errors

_LONGEST = 7 * RATE  # Samples. A longer sentence would not fit the picture.
_FEWEST_ERRORS = 4  # By Whisper alone.


def example(url: str) -> bytes:
    def errors(text: str, wav: bytes, query: str) -> int:
        with fetch(f"{url}/v1/transcribe?{query}", wav) as response:
            return word_errors(text, json.load(response)["text"], english=True)

    for name in ("w-noise-5", "w-room-15"):
        for utterances, takes in Condition.named(name).speakers():
            for text, wav in ((u.text, as_wav(x)) for u, x in zip(utterances, takes, strict=True) if len(x) < _LONGEST):
                if not errors(text, wav, "") and errors(text, wav, "noise=none&warp=none") >= _FEWEST_ERRORS:
                    return wav
    raise SystemExit("No sentence is such an example.")


def main() -> None:
    with serving_before("base") as address, sync_playwright() as playwright:
        wav = example(f"http://{address}")
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": 1000, "height": 900})
        page.goto(f"http://{address}")
        page.locator("input[type=file]").set_input_files({"name": "noisy.wav", "mimeType": "audio/wav", "buffer": wav})
        expect(page.locator("#download")).to_be_enabled(timeout=60000)
        for side in ("before", "after"):
            expect(page.locator(f"#{side}-words")).not_to_be_empty(timeout=60000)
        bottom = page.locator("#after").bounding_box()
        clip = {"x": 0, "y": 0, "width": 1000, "height": bottom["y"] + bottom["height"] + 4}
        page.screenshot(path=DOCS / "images/page.png", clip=clip)


if __name__ == "__main__":
    main()
