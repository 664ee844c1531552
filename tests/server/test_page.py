"""The page and /docs, in real Chromium and Firefox."""

import base64
import io
import json
import re
import signal

import matplotlib.image
import numpy as np
import pytest
import soundfile
from selenium.webdriver import ActionChains, Keys

from benchmarks.signals import encoded
from browsers import BROWSERS, Page
from evenvoice import Config, Processor
from evenvoice.engine.front.samples import to_int16
from evenvoice.evaluation.scoring import word_errors
from support import ROOT, SAMPLE, Server, eventually, free_port, nginx, read_sample, whisper_server

SAMPLES = json.loads((SAMPLE.parent / "samples/index.json").read_text())
KEY, NEAR = "sésame", {"target": "neural", "focus": "near"}
in_one_browser = pytest.mark.parametrize("page", ["chromium"], indirect=True)


@pytest.fixture(scope="module", params=BROWSERS)
def page(request, tmp_path_factory):
    downloads, speech_file = tmp_path_factory.mktemp("downloads"), tmp_path_factory.mktemp("fake") / "speech.wav"
    speech_file.write_bytes(encoded(read_sample()))
    with BROWSERS[request.param](downloads, speech_file) as driver:
        yield Page(driver, downloads)


@pytest.fixture(scope="module")
def whisper(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whisper")
    with (
        whisper_server("openai", folder) as url,
        Server(folder, "--upstream", url, "--upstream-language", "en") as front,
    ):
        yield front


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    flags = ["--api-key", KEY, "--focus", "near", "--max-body-mb", 1]
    with Server(tmp_path_factory.mktemp("locked"), *flags) as running:
        yield running


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    (path := tmp_path_factory.mktemp("short") / "short.wav").write_bytes(encoded(read_sample()[8000:11200]))
    return path


def brightness(page, canvas):
    url = page.run("return arguments[0].toDataURL()", page[canvas])
    return matplotlib.image.imread(io.BytesIO(base64.b64decode(url.partition(",")[2])))[..., :3].mean()


def drop(page, data, name):
    script = """const [text, name] = arguments;
        const event = new Event("drop");
        event.dataTransfer = { files: [new File([Uint8Array.from(atob(text), (c) => c.charCodeAt(0))], name)] };
        dispatchEvent(event);"""
    page.run(script, base64.b64encode(data).decode(), name)


def primed(samples, **fields):
    processor = Processor(Config(**fields))
    processor.prime(samples)
    return processor.process(samples)


def words(page):
    """Before and after, once both are there."""
    page.wait_for("#message", "Play it")
    eventually(lambda: page.text("#before-words") and page.text("#after-words"), 90)
    return page.text("#before-words"), page.text("#after-words")


def seconds_in(page, player):
    eventually(lambda: page[player].get_property("readyState"))
    return page[player].get_property("duration")


def start_speaking(page):
    """Returns once the service has had some of the recording."""
    page.press("Start speaking")
    page.wait_for("#record", "Stop")
    page.wait_for("#speech", "%")


def kept(page):
    return page.run("return [...arguments[0].options].map(({ text }) => text.split(',')[0])", page["#kept"])


def asks_before_leaving(page):
    return page.run("return !dispatchEvent(new Event('beforeunload', { cancelable: true }))")


def answer_with(page, path, body, status=200):
    """From now on, the page gets this answer in place of the service's."""
    script = """const [path, body, status] = arguments;
        const real = fetch;
        window.fetch = async (url, init) => url.startsWith(path) ? Response.json(body, { status }) : real(url, init);"""
    page.run(script, path, body, status)


def test_the_words_and_the_audio_come_from_one_processing(page, whisper):
    clip = ROOT / "docs/clips/before.flac"
    with page.opened(whisper.url):
        page.select("#focus", "near")
        page["#file"].send_keys(str(clip))
        before, after = words(page)
        assert "cloudy" in before and "cloudy" not in after and "timer" in after
        audio, wanted = page.download("Download audio"), primed(soundfile.read(clip)[0], **NEAR, audio=True)
        assert audio.name == "before-neural-near.wav"
        np.testing.assert_array_equal(soundfile.read(audio, dtype="int16")[0], to_int16(wanted.audio))
        assert page.text("#speech") == f"{np.mean(wanted.speech > 0.5):.0%}"
        np.testing.assert_array_equal(np.load(page.download("Download features")), wanted.features)
        page.select("#focus", "all")
        assert page.download("Download audio").name == "before-neural-all.wav"


@in_one_browser
def test_each_sample_shows_fewer_errors_than_whisper_makes_alone(page, whisper):
    with page.opened(whisper.url):
        for sample in SAMPLES:
            page.press(sample["title"])
            page.wait_for("#message", f"{sample['file']}: ")
            before, after = (word_errors(sample["said"], heard, english=True) for heard in words(page))
            assert (page.text("#said"), after < before) == (sample["said"], True)


def test_the_first_sample_shows_a_gain_and_its_wrong_words_are_marked_and_counted(page, server):
    with page.opened(server.url):
        page["#samples button"].click()
        counts = []
        for side, heard in zip(("before", "after"), words(page), strict=True):
            counts.append(word_errors(SAMPLES[0]["said"], heard))
            assert page.text(f"#{side}-errors").startswith(f"{counts[-1] or 'No'} error")
            marks = page.run(
                "return [...arguments[0].children].map((node) => node.dataset.words ?? node.textContent)",
                page[f"#{side}-words"],
            )
            assert len(" ".join(marks).split()) == counts[-1]
        assert counts[1] < counts[0] / 4 and "Written by PocketSphinx." in page.text("#writer")
        page["#file"].send_keys(str(SAMPLE))
        page.wait_for("#message", "sample.flac: ")
        assert words(page) and not page.run(
            "return document.querySelector('#after-words mark, #after-errors:not(:empty)')"
        )


def test_it_shows_each_talkers_words_and_sound(page, server):
    with page.opened(server.url):
        page.press("Two at once")
        before, after = words(page)
        assert ":" not in before and [line[:2] for line in after.splitlines()] == ["A:", "B:"]
        first, second = (f"#cards [data-speaker={label}]" for label in "AB")
        assert "launch" in page.text(first) and "batteries" in page.text(second) and "launch" not in page.text(second)
        assert seconds_in(page, f"{second} audio") == pytest.approx(seconds_in(page, "#after-audio"))
        page.press("Four microphones")
        page.wait_for("#message", "array.flac: ")
        assert not page["#talkers"].is_displayed()


def test_it_says_what_an_uploads_channels_are_and_offers_the_other_reading(page, server, tmp_path):
    x = soundfile.read(SAMPLE.parent / "samples/echo.flac", dtype="int16", frames=56000)[0][:, ::-1]
    (path := tmp_path / "device.wav").write_bytes(encoded(x))
    with page.opened(server.url):
        page["#file"].send_keys(str(path))
        page.wait_for("#channels", "a microphone and a track that the microphone also hears")
        assert page.download("Download audio").name == "device-classic-all.wav"
        assert not page["#problem"].is_displayed()
        page["#loudspeaker"].send_keys("Leave")
        audio = page.download("Download audio")
        assert audio.name == "device-classic-all-RM.wav"
        wanted = to_int16(primed(x, layout="RM", target="classic", audio=True).audio)
        np.testing.assert_array_equal(soundfile.read(audio, dtype="int16")[0], wanted)
        page.press("Noise")
        page.wait_for("#message", "noise.flac")
        assert not page["#channels"].is_displayed() and not page["#loudspeaker"].is_displayed()


def test_an_arrays_speech_over_noise_is_that_of_its_first_microphone(page, server):
    x = soundfile.read(SAMPLE.parent / "samples/array.flac", dtype="int16")[0]
    first, steered = primed(x[:, 0]), primed(x)
    with page.opened(server.url):
        page.press("Four microphones")
        page.wait_for("#message", "Play it before and after")
        shown = int(page["#snr"].text.split()[0])
    talks = steered.speech > 0.5
    assert abs(shown - np.median(first.snr_db[talks])) <= 1 and shown < np.median(steered.snr_db[talks]) - 3


@in_one_browser
def test_speaking_by_keyboard_and_the_words_keep_their_end_in_view(page, server):
    with page.opened(server.url):
        assert page["#welcome"].is_displayed() and not page["#before"].is_displayed()
        page.run("for (const box of document.querySelectorAll('#heard p')) box.style.cssText = 'width:3em;height:2em'")
        ActionChains(page.driver).send_keys(Keys.TAB, Keys.TAB, Keys.ENTER).perform()
        page.wait_for("#record", "Stop")
        eventually(lambda: re.fullmatch(r"9\d%|100%", page.text("#speech")))
        box = page["#heard section + section p"]
        eventually(lambda: box.get_property("scrollTop") > 20, 60)
        ActionChains(page.driver).send_keys(Keys.SPACE).perform()
        rows = np.load(page.download("Download features"))
        assert 0.02 < brightness(page, "#after") < brightness(page, "#before")
        for side in ("before", "after"):
            assert abs(seconds_in(page, f"#{side}-audio") - len(rows) / 100) < 0.05


def test_every_recording_is_kept_until_it_is_discarded(page, server, short):
    with page.opened(server.url):
        start_speaking(page)
        assert asks_before_leaving(page)
        page.press("Stop")
        first = page.download("Save the recording").read_bytes()
        start_speaking(page)
        drop(page, b"not audio" * 9, "notes.txt")
        page.wait_for("#problem", "not an audio file")
        page.press("Noise")
        page["#file"].send_keys(str(short))
        page.wait_for("#message", "short.wav: ")
        eventually(lambda: not asks_before_leaving(page))
        page.reload()
        eventually(lambda: kept(page) == ["microphone.wav", "microphone-2.wav"])
        page.press("Show")
        page.wait_for("#message", "microphone-2.wav: ")
        ActionChains(page.driver).double_click(page["#discard-kept"]).perform()
        assert page.download("Save the recording").read_bytes() == first
        page.reload()
        eventually(lambda: kept(page) == ["microphone.wav"])


@in_one_browser
def test_a_recording_that_the_browser_cannot_store_is_guarded_until_it_is_saved(page, server):
    with page.opened(server.url):
        page.run("IDBObjectStore.prototype.put = () => { throw new DOMException('', 'QuotaExceededError'); }")
        start_speaking(page)
        page.press("Stop")
        page.wait_for("#recordings", "cannot store them")
        assert asks_before_leaving(page)
        page.download("Save the recording")
        assert not asks_before_leaving(page)


def test_a_recording_outlasts_a_service_that_hangs_and_then_dies(page, short, tmp_path):
    upstream = ["--upstream", f"http://127.0.0.1:{free_port()}"]  # Quicker to start than PocketSphinx.
    with Server(tmp_path, *upstream) as first, page.opened(first.url):
        page.select("#focus", "near")
        page.press("Start speaking")
        page.wait_for("#record", "Stop")
        first.process.send_signal(signal.SIGSTOP)
        page.wait_for("#notice", "does not answer")
        first.kill()
        page.wait_for("#problem", "cannot be reached")
        page.press("Stop")
        page.wait_for("#message", "could not be used")
        page["#file"].send_keys(str(short))
        page.wait_for("#message", "short.wav could not be used")
        x, rate = soundfile.read(page.download("Save the recording"), dtype="int16")
        assert len(x) > 3 * rate and x.std() > 30
        page.press("Show")
        page.wait_for("#message", "microphone.wav could not be used")
        with Server(tmp_path, *upstream, port=first.port):
            page.press("Try microphone.wav again")
            audio = page.download("Download audio")
        assert audio.name == "microphone-neural-near.wav"
        wanted = to_int16(primed(x, **NEAR, sample_rate=rate, audio=True).audio)
        np.testing.assert_array_equal(soundfile.read(audio, dtype="int16")[0], wanted)


def test_settings_that_change_while_the_microphone_opens_are_used_and_a_denial_is_explained(page, server):
    asking = """const open = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
        navigator.mediaDevices.getUserMedia = (wish) => new Promise((...both) => ([window.allow, window.deny] = both))
            .then(() => open(wish));"""
    with page.opened(server.url):
        page.run(asking)
        page.press("Start speaking")
        page.run("deny(new DOMException('', 'NotAllowedError'))")
        page.wait_for("#problem", "microphone was denied")
        page.press("Start speaking")
        page.select("#target", "neural")
        page.run("allow()")
        eventually(lambda: page.text("#warp") == "1.00")
        ActionChains(page.driver).double_click(page["#record"]).perform()
        assert page.download("Download features").name == "microphone-neural-all.npy"
        page.press("Start speaking")
        page.press("Cancel")
        page.run("allow()")
        assert page.download("Save the recording").name == "microphone.wav"
        assert page.text("#record") == "Start speaking"


@in_one_browser
def test_on_a_phone_each_answer_is_on_the_screen(page, server, speech):
    with page.opened(server.url), page.on_a_phone():
        start_speaking(page)
        assert all(map(page.is_on_screen, ["#record", "#message", "#results"]))
        drop(page, b"not audio" * 9, "notes.txt")
        page.wait_for("#problem", "not an audio file")
        assert all(map(page.is_on_screen, ["#message", "#problem", "#recordings"]))
        drop(page, SAMPLE.read_bytes(), "<img src=x>.flac")
        page.wait_for("#message", "<img src=x>.flac: ")
        assert all(map(page.is_on_screen, ["#message", "#results"]))
        wanted = primed(speech)
        assert page.text("#warp") == f"{np.median(wanted.warp[wanted.speech > 0.5]):.2f}"
        assert 0.02 < brightness(page, "#after") < brightness(page, "#before")
        assert page.run("return document.documentElement.scrollWidth") <= 360
        page.run("arguments[0].play()", page["#after-audio"])
        eventually(page[".cursor"].is_displayed)
        answer_with(page, "v1/features", {"error": "It is busy.", "kind": "busy"}, 429)
        page.press("Download features")
        eventually(lambda: page.is_on_screen("#problem"))
        page["summary"].click()
        page.select("#focus", "near")
        assert page.text("summary") == "Settings for PocketSphinx, near talker"


@in_one_browser
def test_a_samples_focus_ends_with_it(page, server, short):
    with page.opened(server.url):
        for users, title, samples in [("all", "A bystander", "near"), ("near", "Noise", "all")]:
            page.select("#focus", users)
            page.press(title)
            assert page["#focus"].get_property("value") == samples
            page["#file"].send_keys(str(short))
            assert page.download("Download audio").name == f"short-classic-{users}.wav"
        page.press("A bystander")
        page.select("#focus", "all")
        assert page.download("Download audio").name == "bystander-classic-all.wav"
        page.press("A bystander")
        page.press("Start speaking")
        assert page["#focus"].get_property("value") == "all"
        page.press("Stop")
        eventually(lambda: kept(page))


@in_one_browser
def test_messages_give_a_cause_and_advice_that_suits_the_page(page, server, short):
    refused = {
        b"not audio" * 9: "known format. Choose another file, such as a WAV, FLAC, MP3 or M4A.",
        short.read_bytes()[:30]: "before any samples. Choose another file, such as a WAV, FLAC, MP3 or M4A.",
        encoded(np.zeros(0)): "is empty, or too short to hold any speech. Choose another, or speak for longer.",
    }
    with page.opened(server.url):
        for data, ending in refused.items():
            drop(page, data, "bad.wav")
            page.wait_for("#problem", ending)
            assert page.text("#problem").endswith(ending) and not page["#retry"].is_displayed()

        warnings = [
            "1.5 s were withheld. With --no-withhold, all is sent.",
            "It was dropped. If wanted, use focus=all.",
        ]
        answer_with(page, "v1/transcribe", {"text": "", "warnings": warnings})
        page["#file"].send_keys(str(short))
        page.wait_for("#after-warnings", "withheld. It was dropped. If wanted, use “Everyone” under “Voices to keep”.")
        assert "--" not in page.text("body") and not page["#no-recognizer"].is_displayed()

        error = "The `<b>` model is wrong. Give it the audio of `evenvoice normalize`."
        answer_with(page, "v1/transcribe", {"error": error, "kind": "recognizer"}, 503)
        page["#file"].send_keys(str(short))
        page.wait_for("#problem", "The <b> model is wrong. Try again, or tell whoever runs the service.")
        page.wait_for("#after-partial", "could not be written")

        answer_with(page, "v1/info", server.http.get("/v1/info").json() | {"recognizer": None})
        page.press("Try short.wav again")
        page.wait_for("#results", "the service has no recognizer")


@in_one_browser
def test_a_long_file_is_shown_a_part_at_a_time_and_its_work_ends_when_it_is_replaced(page, server, speech, short):
    with page.opened(server.url):
        drop(page, encoded(np.resize(speech, 16000 * 150), format="FLAC"), "long.flac")
        page.wait_for("#span", "0:00 to 0:14 of 2:30")
        page.run("arguments[0].value = 12000; arguments[0].dispatchEvent(new Event('input'))", page["#position"])
        page.wait_for("#time", "2:00")
        page.wait_for("#message", "Play it")
        eventually(lambda: server.metric("evenvoice_recognitions") == 2)
        given_up = server.log.count('"status": 499')
        drop(page, short.read_bytes(), "short.wav")
        eventually(lambda: server.log.count('"status": 499') == given_up + 2)
        page.wait_for("#message", "short.wav: ")
        assert not page["#problem"].is_displayed()


def test_the_right_key_keeps_the_settings_and_the_file_and_a_limit_is_named(page, locked, short):
    with page.opened(locked.url):
        assert page["#target"].get_property("value") == ""
        page.select("#target", "neural")
        page["#file"].send_keys(str(short))
        page.wait_for("#problem", "API key")
        assert page.text("#problem") == "The API key is missing or wrong. Enter it below."
        page["#key"].send_keys(KEY, Keys.ENTER)
        assert page.download("Download audio").name == "short-neural-near.wav"
        drop(page, bytes(2 << 20), "large.wav")
        page.wait_for("#problem", "at most 1 MB")


def try_it_out(page, operation, file):
    """The status and the answer, with every field as /docs fills it."""
    block = f"[id$={operation}_post]"
    page.run("document.querySelector('.opblock.is-open .opblock-summary-control')?.click()")  # An open one is slow.
    page[f"{block} .opblock-summary-control"].click()
    page[f"{block} .try-out__btn"].click()
    page[f"{block} input[type=file]"].send_keys(str(file))
    page[f"{block} .execute"].click()
    table = f"{block} .live-responses-table"
    assert page.text(f"{table} tbody .response-col_status") == "200", (page.text(f"{block} .curl"), page.text(table))
    return table


def test_the_docs_take_a_key_and_each_upload_works_with_its_defaults(page, locked, short):
    with page.opened(f"{locked.url}/docs"):
        page.press("Authorize")
        page[".auth-container input"].send_keys(KEY.encode().decode("latin-1"), Keys.ENTER)
        page.press("Close")
        assert seconds_in(page, f"{try_it_out(page, 'normalize', short)} audio") == pytest.approx(0.2, abs=0.01)
        for operation, field in {"features": "dim", "transcribe": "text", "transcriptions": "text"}.items():
            page.wait_for(table := try_it_out(page, operation, short), f'"{field}"')
        assert "string" not in page.text(table.replace(".live-responses-table", ".curl"))


def test_behind_a_proxy_under_a_prefix_that_rewrites_host_and_one_that_passes_no_socket(page, server, short, tmp_path):
    port, upgrade = free_port(), "proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $http_connection;"
    locations = [
        f"location /{prefix}/ {{ proxy_pass {server.url}/; proxy_http_version 1.1; {more} }}"
        for prefix, more in {"a/b": upgrade, "plain": ""}.items()
    ]
    with nginx(tmp_path, f"server {{ listen 127.0.0.1:{port}; {' '.join(locations)} }}", port) as url:
        with page.opened(f"{url}/plain/"):
            page.press("Start speaking")
            page.wait_for("#problem", "The service is up, but its WebSocket")
        with page.opened(f"{url}/a/b/"):
            start_speaking(page)
            page.press("Stop")
            page.wait_for("#message", "Play it")
            with page.tab_opened_by("header a"):
                try_it_out(page, "features", short)
            assert "Play it" in page.text("#message")
