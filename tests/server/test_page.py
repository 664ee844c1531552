"""The page, in real Chromium."""

import base64
import io
import re
from contextlib import contextmanager

import matplotlib.image
import numpy as np
import soundfile
from playwright.sync_api import expect, sync_playwright

from evenvoice.engine.front.samples import to_int16
from support import SAMPLE, Server, encoded, eventually, free_port, nginx, process, program

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
expect.set_options(timeout=60000)


@contextmanager
def opened(url, *flags, width=1100):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=[*QUIET, *flags])
        page, faults, asked = browser.new_page(viewport={"width": width, "height": 900}), [], []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: asked.append(request.url))
        page.goto(url)
        yield page
        browser.close()
    assert not faults
    assert all(each.startswith((url, "blob:", "data:")) for each in asked)


def brightness(page, canvas):
    url = page.locator(canvas).evaluate("canvas => canvas.toDataURL()")
    return matplotlib.image.imread(io.BytesIO(base64.b64decode(url.partition(",")[2])))[..., :3].mean()


def drop(page, data, name):
    script = """([text, name]) => {
        const transfer = new DataTransfer();
        transfer.items.add(new File([Uint8Array.from(atob(text), (c) => c.charCodeAt(0))], name));
        return transfer;
    }"""
    page.dispatch_event(
        "body", "drop", {"dataTransfer": page.evaluate_handle(script, [base64.b64encode(data).decode(), name])}
    )


def downloaded(page):
    with page.expect_download() as download:
        page.get_by_role("button", name="Download features").click()
    return np.load(download.value.path())


def test_speaking_into_a_fake_microphone_by_keyboard(server, speech, tmp_path):
    (tmp_path / "speech.wav").write_bytes(encoded(speech))
    fake = [
        "--use-fake-ui-for-media-stream",
        "--use-fake-device-for-media-stream",
        f"--use-file-for-fake-audio-capture={tmp_path}/speech.wav",
    ]
    with opened(server.url, *fake) as page:
        expect(page.locator("#welcome")).to_be_visible()
        expect(page.locator("#before")).to_be_hidden()
        page.keyboard.press("Tab")
        page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        expect(page.locator("#record")).to_have_text("Stop")
        expect(page.locator("#speech")).to_have_text(re.compile(r"9\d%|100%"))
        expect(page.locator("#warp")).to_have_text(re.compile(r"\d\.\d\d"))
        expect(page.locator("#heard p")).to_have_text([re.compile(r"\w+\s+\w+\s+\w+")] * 2)
        page.keyboard.press("Space")
        rows = downloaded(page)
        assert 0.02 < brightness(page, "#after") < brightness(page, "#before")
        for side in ("before", "after"):
            expect(page.locator(f"#{side}-audio")).to_have_js_property("readyState", 4)
            assert abs(page.locator(f"#{side}-audio").evaluate("audio => audio.duration") - len(rows) / 100) < 0.05


def test_a_dropped_file_at_a_phones_width(server, speech):
    with opened(server.url, width=360) as page:
        drop(page, b"not audio" * 9, "notes.txt")
        expect(page.get_by_role("alert")).to_contain_text("not an audio file")
        drop(page, SAMPLE.read_bytes(), "<img src=x>.flac")
        expect(page.get_by_role("status")).to_contain_text("<img src=x>.flac: ")
        wanted = process(speech)
        expect(page.locator("#warp")).to_have_text(f"{np.median(wanted.warp[wanted.speech > 0.5]):.2f}")
        expect(page.locator("#speech")).to_have_text(f"{np.mean(wanted.speech > 0.5):.0%}")
        np.testing.assert_array_equal(downloaded(page), wanted.features)
        assert 0.02 < brightness(page, "#after") < brightness(page, "#before")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.locator("#after-audio").evaluate("audio => audio.play()")
        expect(page.locator(".cursor").first).to_be_visible()


def test_the_words_and_the_audio_follow_the_target_and_the_focus(server, speech):
    with opened(server.url) as page:
        page.get_by_role("button", name="Try the sample").click()
        expect(page.locator("#download")).to_be_enabled()
        page.get_by_label("Target").select_option("neural")
        for side, query in {"before": "noise=none&warp=none", "after": "target=neural"}.items():
            text = server.http.post(f"/v1/transcribe?{query}", content=SAMPLE.read_bytes()).json()["text"]
            expect(page.locator(f"#{side}-words")).to_have_text(text)
        with page.expect_download() as download:
            page.get_by_role("button", name="Download audio").click()
        wanted = to_int16(process(speech, audio=True, target="neural").audio)
        np.testing.assert_array_equal(soundfile.read(download.value.path(), dtype="int16")[0], wanted)
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        with page.expect_response(re.compile("normalize.*focus=near")) as answer:
            page.get_by_label("Focus").select_option("near")
        assert answer.value.ok
        sides = {("noise=none" in url, "focus=all" in url, "focus=near" in url) for url in asked if "/v1/" in url}
        assert sides == {(True, True, False), (False, False, True)}


def test_a_long_file_is_shown_a_part_at_a_time_and_its_work_ends_when_it_is_replaced(server, speech):
    with opened(server.url) as page:
        drop(page, encoded(np.resize(speech, 16000 * 300), format="FLAC"), "long.flac")
        expect(page.locator("#span")).to_have_text("0:00 to 0:14 of 5:00")
        page.get_by_label("The part that is shown").fill("12000")
        expect(page.locator("#time span").first).to_have_text("2:00")
        expect(page.locator(".hertz").first).to_contain_text("1 kHz")
        eventually(lambda: page.wait_for_timeout(50) or server.metric("evenvoice_recognitions") == 2)
        given_up = server.log.count('"status": 499')
        drop(page, SAMPLE.read_bytes(), "short.flac")
        eventually(lambda: page.wait_for_timeout(50) or server.log.count('"status": 499') == given_up + 2)
        expect(page.get_by_role("status")).to_contain_text("short.flac: ")
        expect(page.get_by_role("alert")).to_be_hidden()


def test_a_denied_microphone_is_said_so(server):
    with opened(server.url, "--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream=deny") as page:
        page.get_by_role("button", name="Start speaking").click()
        expect(page.get_by_role("alert")).to_contain_text("microphone was denied")


def test_the_page_asks_for_a_key_and_the_docs_render(tmp_path):
    with Server(tmp_path, "--api-key", "sesame", "--focus", "near") as locked, opened(locked.url) as page:
        page.get_by_label("API key").fill("sesame")
        page.keyboard.press("Enter")
        expect(page.get_by_label("Focus")).to_have_value("near")
        page.get_by_role("button", name="Try the sample").click()
        expect(page.locator("#download")).to_be_enabled()
        page.get_by_role("link", name="API").click()
        expect(page.get_by_text("/v1/transcribe").first).to_be_visible()


def test_the_page_and_the_docs_work_under_a_prefix_behind_a_proxy_that_rewrites_host(server, tmp_path):
    port, upgrade = free_port(), "proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $http_connection;"
    location = f"location /a/b/ {{ proxy_pass {server.url}/; proxy_http_version 1.1; {upgrade} }}"
    site = f"server {{ listen 127.0.0.1:{port}; {location} }}"
    fake = ["--use-fake-ui-for-media-stream", "--use-fake-device-for-media-stream"]
    with nginx(tmp_path, site, port) as url, opened(f"{url}/a/b/", *fake) as page:
        page.get_by_role("button", name="Try the sample").click()
        expect(page.locator("#download")).to_be_enabled()
        page.get_by_role("button", name="Start speaking").click()
        expect(page.locator("#record")).to_have_text("Stop", timeout=15000)
        page.get_by_role("link", name="API").click()
        page.get_by_text("/healthz").first.click()
        page.get_by_role("button", name="Try it out").click()
        page.get_by_role("button", name="Execute").click()
        expect(page.locator(".live-responses-table")).to_contain_text('"ok"')
