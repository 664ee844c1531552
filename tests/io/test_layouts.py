"""Every way in passes its channels, and any layout, to the one front."""

import asyncio
import io
import json
import logging
import os
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
from wyoming.audio import AudioChunk, AudioStop
from wyoming.client import AsyncTcpClient

from benchmarks.signals import encoded
from evenvoice import AudioError, Config, EvenvoiceError, Filter, Processor, read_audio
from evenvoice.engine.front.samples import to_pcm
from evenvoice.plugins.call_filter import CallFilter
from in_process import run
from rigs import rig
from support import Server, command, converse, free_port, pieces, process

LAYOUT = "NMR"


@pytest.fixture(scope="module")
def channels(speech):
    """Loud noise, then a microphone that hears a talker and an echo, and then what was played."""
    rng = np.random.default_rng(0)
    played = 1500 * rng.standard_normal(len(speech))
    return np.column_stack([played[::-1] * 4, speech + 0.3 * np.roll(played, 900), played]).astype(np.int16)


@pytest.fixture(scope="module")
def wanted(channels):
    features = process(channels, layout=LAYOUT).features
    return SimpleNamespace(features=features, audio=process(channels, layout=LAYOUT, audio=True).audio)


def test_a_channel_that_is_not_used_changes_nothing(speech, channels):
    got = process(np.column_stack([channels[:, 0], speech]), layout="nm", audio=True)
    np.testing.assert_array_equal(got.audio, process(speech, audio=True).audio)


def test_the_order_of_an_arrays_memory_does_not_matter(channels, wanted):
    np.testing.assert_array_equal(process(np.asfortranarray(channels), layout=LAYOUT).features, wanted.features)


def test_a_file_keeps_its_channels_for_a_layout(channels):
    samples, rate = read_audio(encoded(channels), layout=LAYOUT)
    np.testing.assert_array_equal(samples * 32768, channels)
    raw, _ = read_audio(channels.tobytes(), layout=LAYOUT, sample_rate=rate, encoding="s16le")
    np.testing.assert_array_equal(raw, samples)


def test_a_filter_gives_mono_as_late_as_it_says(channels, wanted):
    each = Filter(Config(layout=LAYOUT))
    out = np.concatenate([*(each(block) for block in np.array_split(channels, 70)), each.flush()])
    assert out[each.delay :].tobytes() == to_pcm(wanted.audio)


def test_the_command_takes_a_file_a_pipe_and_a_corpus_of_segments(tmp_path, channels, wanted):
    (tmp_path / "in.wav").write_bytes(encoded(channels))
    (tmp_path / "data").mkdir()
    (tmp_path / "data/wav.scp").write_text(f"a {tmp_path / 'in.wav'}\n")
    (tmp_path / "data/segments").write_text("b a 0.5 2.5\n")
    raw = ["-", "--sample-rate", "16000", "--encoding", "s16le"]
    for source, options in ([tmp_path / "in.wav"], {}), (raw, {"input": channels.tobytes()}):
        done = command("extract", *source, "--layout", LAYOUT, "-o", tmp_path / "out.npy", **options)
        assert done.returncode == 0, done.stderr
        np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), wanted.features)
    assert command("extract", tmp_path / "data", "--layout", LAYOUT, "-o", f"{tmp_path}/out/").returncode == 0
    np.testing.assert_array_equal(
        np.load(tmp_path / "out/b.npy"), process(channels[8000:40000], layout=LAYOUT).features
    )


def test_the_service_takes_an_upload_and_a_stream(server, channels, wanted):
    answer = httpx.post(f"{server.url}/v1/features?layout={LAYOUT}&format=npy", content=encoded(channels), timeout=60)
    np.testing.assert_array_equal(np.load(io.BytesIO(answer.content)), wanted.features)
    heard = converse(server, pieces(channels.tobytes(), 1001), f"sample_rate=16000&layout={LAYOUT}")
    np.testing.assert_array_equal(heard.rows(), wanted.features)


def test_a_layout_that_does_not_fit_gives_both_counts(server, channels):
    processor, message = Processor(Config(layout="MR")), "names 2 channels, but the audio has 3"
    for attempt in (lambda: processor.push(channels), lambda: read_audio(encoded(channels), layout="MR")):
        with pytest.raises(AudioError, match=message):
            attempt()
    with pytest.raises(AudioError, match="names 2 channels, but the audio has 1"):
        processor.push(channels[:, 0])
    with pytest.raises(AudioError, match="Put time first"):
        processor.push(channels[:, :2].T)
    assert message in httpx.post(f"{server.url}/v1/features?layout=MR", content=encoded(channels)).text
    assert "but channels is 3" in httpx.post(f"{server.url}/v1/features?layout=MR&channels=3", content=b"00").text


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ("", "At least one must be M"),
        ("R", "must be M"),
        ("TR", "no microphone to cancel it from"),
        ("MX", "a letter"),
        (2, "a letter"),
        ("M" * 9, "9 microphones, and at most 8"),
        ("MRRR", "3 references"),
    ],
)
def test_a_wrong_layout_is_refused(layout, message):
    with pytest.raises(EvenvoiceError, match=message):
        Config(layout=layout)


def test_a_pipe_that_claims_to_seek_as_on_windows_is_read_as_a_pipe(speech):
    class Claims(io.BufferedReader):
        def seekable(self):
            return True

    reader, writer = os.pipe()
    os.write(writer, encoded(speech[:8000]))
    os.close(writer)
    with Claims(io.FileIO(reader)) as pipe:
        np.testing.assert_array_equal(read_audio(pipe)[0] * 32768, speech[:8000])


def test_a_stream_and_the_metrics_tell_the_echos_delay_and_erle(server, channels):
    before = server.metric("evenvoice_erle_db_count")
    statuses = converse(server, pieces(channels.tobytes(), 1920), f"sample_rate=16000&layout={LAYOUT}").of("status")
    assert statuses[-1]["echo_delay"] == pytest.approx(900 / 16000, abs=2e-4) and statuses[-1]["erle_db"] > 0
    assert not any("warnings" in status for status in statuses)
    assert server.metric("evenvoice_erle_db_count") > before and server.metric("evenvoice_echo_delay_seconds_sum") > 0
    assert "erle_db" not in converse(server, [channels[:, 1].tobytes()]).of("status")[0]


@pytest.mark.parametrize("seconds", [2, 7])
def test_every_way_in_warns_once_of_a_reference_that_is_never_heard(server, speech, rng, tmp_path, caplog, seconds):
    x = np.column_stack([speech, rng.integers(-999, 999, len(speech), np.int16)])[: seconds * 16000]
    (path := tmp_path / "headphones.wav").write_bytes(encoded(x))
    before, messages = server.metric("evenvoice_unheard_references_total"), pieces(x.tobytes(), 1280)
    microphone = ["--file", path, "--layout", "MR", "-o", tmp_path / "out.wav"]
    said = [
        server.http.post("/v1/normalize?layout=MR", content=encoded(x)).headers["Evenvoice-Warnings"],
        server.http.post("/v1/transcribe?layout=MR", content=encoded(x)).text,
        converse(server, messages, "sample_rate=16000&layout=MR").messages,
        converse(server, [*messages, {"eof": 1}], "sample_rate=16000&layout=MR", end=False, path="/vosk").messages,
        command(*microphone, "--url", server.ws_url, module="evenvoice_client").stderr,
        command(*microphone, "--local", module="evenvoice_client").stderr,
        run("normalize", path, "--layout", "MR", "-o", tmp_path / "out.wav").stderr,
    ]
    assert [str(each).count("never heard in the microphone") for each in said] == [1] * len(said)
    assert server.metric("evenvoice_unheard_references_total") == before + 5
    call = CallFilter({"layout": "MR"})
    call._load.result()
    call(x.tobytes(), 16000, 2)
    assert caplog.text.count("never heard") == (seconds > 5)  # A call has no end at which to say so.


def test_every_way_in_finds_the_channels_and_says_so(server, tmp_path, caplog):
    x, words = rig("a board that talks")[:64000], "four microphones and a reference; channel 0 is already processed"
    (path := tmp_path / "board.wav").write_bytes(encoded(x))
    messages, query = pieces(x.tobytes(), 3840), "sample_rate=16000&channels=6"
    stream = converse(server, messages, query)
    np.testing.assert_array_equal(stream.rows(), process(x).features)
    upload = server.http.post("/v1/normalize", content=encoded(x))
    assert json.loads(upload.headers["Evenvoice-Channels"])["layout"] == "NMMMMR"
    microphone = ["--file", path, "-o", tmp_path / "out.wav"]
    call = CallFilter({})
    call._load.result()
    with caplog.at_level(logging.INFO, "evenvoice"):
        call(x.tobytes(), 16000, 6)
    said = [
        stream.messages,
        upload.headers["Evenvoice-Channels"],
        server.http.post("/v1/features", content=encoded(x)).json()["channels"],
        server.http.post("/v1/transcribe", content=encoded(x)).text,
        server.http.post("/v1/audio/transcriptions", files={"file": encoded(x)}).headers["Evenvoice-Channels"],
        converse(server, [*messages, {"eof": 1}], query, end=False, path="/vosk").messages,
        command(*microphone, "--url", server.ws_url, module="evenvoice_client").stderr,
        command(*microphone, "--local", module="evenvoice_client").stderr,
        run("normalize", path, "-o", tmp_path / "out.wav").stderr,
        caplog.text,
    ]
    assert [str(each).count(words) for each in said] == [1] * len(said)


def test_the_operators_layout_holds_for_whoever_has_that_many_channels_and_names_none(tmp_path):
    x, port = rig("a meeting's remote side on both tracks"), free_port()

    async def by_wyoming():
        async with AsyncTcpClient("127.0.0.1", port) as client:
            await client.write_event(AudioChunk(16000, 2, 2, x.tobytes()).event())
            await client.write_event(AudioStop().event())
            return (await client.read_event()).data["channels"]["layout"]

    with Server(tmp_path, "--layout", "mr", "--wyoming-port", port) as server:

        def found(samples, query=""):
            answer = server.http.post(f"/v1/features?{query}", content=encoded(samples)).json()
            return answer.get("channels", {}).get("layout")

        assert [found(x), found(x, "layout=auto"), found(x, "channel=1"), found(x[:, 0])] == ["MR", "MT", None, None]
        assert found(rig("four microphones")) == "MMMM"
        heard = converse(server, pieces(x.tobytes(), 6400), "sample_rate=16000&channels=2")
        np.testing.assert_array_equal(heard.rows(), process(x, layout="MR").features)
        assert asyncio.run(by_wyoming()) == "MR"
