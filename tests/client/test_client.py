"""evenvoice_client and evenvoice-mic, against a real service."""

import asyncio
import io
import json
import os
import signal
import subprocess
import sys
import threading
import types
from functools import partial

import numpy as np
import pytest
import soundfile
from websockets.asyncio.server import serve

from benchmarks.signals import encoded
from evenvoice import Processor
from evenvoice.engine.front.samples import to_pcm
from evenvoice_client import AsyncStream, Audio, ClientError, Features, Flushed, Reconnecting, Status, Stream, devices
from support import SAMPLE, by_ffmpeg, command, eventually, free_port, process, python, spread_error


def rows(events):
    return np.concatenate([event.rows for event in events if isinstance(event, Features)])


def mic(*arguments, **options):
    return command(*arguments, module="evenvoice_client", **options)


def test_it_imports_neither_the_service_nor_portaudio():
    code = "import sys, evenvoice_client.cli; print({'numba', 'fastapi', 'sounddevice'} & set(sys.modules))"
    assert python(code) == "set()\n"


def test_the_sync_stream_gives_the_librarys_features(server, speech):
    x, processor = np.tile(speech, 5), Processor()  # More than the window that may be in flight.
    with Stream(server.url, sample_rate=16000) as stream:
        stream.send(speech[:9000])
        stream.flush()
        stream.send(x / 32768)
        stream.end()
        events = list(stream)
    flushed = events.index(Flushed())
    np.testing.assert_array_equal(rows(events[:flushed]), processor.process(speech[:9000]).features)
    np.testing.assert_array_equal(rows(events[flushed:]), processor.process(x).features)
    assert stream.state == processor.state()
    assert any(isinstance(event, Status) for event in events)


def test_the_async_stream_gives_the_librarys_audio(server, speech):
    async def run():
        async with AsyncStream(server.ws_url, sample_rate=16000, output="audio", warp=1.1, channels=2) as stream:
            await stream.send(np.stack([speech, -speech], axis=1))
            await stream.end()
            return b"".join([event.samples.tobytes() async for event in stream if isinstance(event, Audio)])

    assert asyncio.run(run()) == to_pcm(process(speech, audio=True, warp=1.1).audio)


@pytest.mark.parametrize("how", ["stop", "kill"])
def test_a_restart_in_mid_stream_loses_and_doubles_nothing(restartable, speech, how):
    """With noise and warp off the audio must come back exactly. The features show that the state travelled."""
    x, half = np.tile(speech, 2), len(speech) + 777
    first = restartable.running()
    connect = partial(Stream, first.url, sample_rate=16000, api_key=restartable.key)
    before = first.metric("evenvoice_audio_seconds_total")
    with connect() as features, connect(output="audio", noise="none", warp="none") as audio:
        for stream in (features, audio):
            stream.send(x[:3000])
            stream.flush()
            stream.send(x[3000:half])
        eventually(lambda: first.metric("evenvoice_audio_seconds_total") > before + 2 * half / 16000 - 0.01)
        getattr(first, how)()
        for stream in (features, audio):
            stream.send(x[half:])
            stream.end()
        restartable.running()
        heard, events = list(audio), list(features)
    assert any(isinstance(event, Reconnecting) for event in heard)
    np.testing.assert_array_equal(np.concatenate([event.samples for event in heard if isinstance(event, Audio)]), x)
    processor = Processor()
    wanted = np.concatenate([processor.process(part).features for part in (x[:3000], x[3000:])])
    after = slice(half // 160, half // 160 + 300)
    assert len(rows(events)) == len(wanted)
    assert spread_error(rows(events)[after], wanted[after]) < 0.3 * spread_error(
        process(x[half:]).features[:300], wanted[after]
    )


@pytest.mark.parametrize("refusal", ["message", "status"])
def test_a_service_that_is_busy_at_first_is_waited_for(refusal, caplog):
    tries = []

    def admit(connection, _):
        tries.append(len(tries) < 2 or "full" in connection.request.path)
        return connection.respond(429, "") if tries[-1] and refusal == "status" else None

    async def answer(connection):
        busy = {"type": "error", "kind": "busy", "error": "It is busy."}
        await connection.send(json.dumps(busy if tries[-1] else {"type": "ready", "frame_shift": 1, "output_rate": 1}))
        await connection.wait_closed()

    async def run():
        async with serve(answer, "127.0.0.1", 0, process_request=admit) as service:
            url = f"ws://127.0.0.1:{service.sockets[0].getsockname()[1]}"
            async with AsyncStream(url, sample_rate=16000) as stream:
                assert (stream.ready["type"], tries) == ("ready", [True, True, False])
            with pytest.raises(ClientError, match=r"no room, and 0\.1 s of retrying.* is busy"):
                await AsyncStream(f"{url}/full", sample_rate=16000, retry_for=0.1).__aenter__()

    asyncio.run(run())
    assert "The service is busy. Trying for up to 60 s." in caplog.messages


def test_a_setting_with_no_effect_is_reported_to_the_client_and_not_logged(server, caplog):
    query = {"target": "neural", "warp": "local"}
    with Stream(server.url, sample_rate=16000, **query):
        (warning,) = caplog.messages
    assert warning.startswith("warp=local has no effect")
    assert server.http.post("/v1/features", params=query, content=SAMPLE.read_bytes()).json()["warnings"] == [warning]
    assert "no effect" not in server.log


def test_a_file_is_sent_and_each_kind_of_output_is_written(server, speech, tmp_path):
    same, wanted = ["--url", server.ws_url, "--file", SAMPLE], process(speech, audio=True)
    for name in ("out.npy", "out.wav"):
        assert mic(*same, "-o", tmp_path / name).returncode == 0
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), process(speech).features)
    assert soundfile.read(tmp_path / "out.wav", dtype="int16")[0].tobytes() == to_pcm(wanted.audio)
    piped = mic(*same, "--no-cmn", "--focus", "near")
    assert piped.stderr == ""
    np.testing.assert_array_equal(
        np.loadtxt(io.BytesIO(piped.stdout), np.float32, delimiter=","),
        process(speech, cmn=False, focus="near").features,
    )


def test_a_file_is_sent_with_all_the_channels_of_its_layout(server, speech, tmp_path):
    x = np.column_stack([speech[::-1], speech, np.roll(speech, 3)])
    (tmp_path / "in.wav").write_bytes(encoded(x))
    sending = ["--url", server.url, "--file", tmp_path / "in.wav", "-o", tmp_path / "out.npy", "--layout"]
    assert mic(*sending, "NMM").returncode == 0
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), process(x, layout="NMM").features)
    assert "names 2 channels, but the audio has 3" in mic(*sending, "MR").stderr


def test_a_killed_recorders_file_is_sent_whole(server, speech, tmp_path):
    data = encoded(speech)
    (tmp_path / "killed.wav").write_bytes(data[:40] + bytes(4) + data[44:])
    assert mic("--url", server.url, "--file", tmp_path / "killed.wav").stdout.count(b"\n") == len(process(speech))


def test_a_compressed_file_is_read_as_the_service_reads_it(server, speech, tmp_path):
    (tmp_path / "talk.m4a").write_bytes(data := by_ffmpeg(speech, "mp4", "aac", 44100))
    assert mic("--url", server.url, "--file", tmp_path / "talk.m4a", "-o", tmp_path / "out.npy").returncode == 0
    wanted = server.http.post("/v1/features", content=data).json()["features"]
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), wanted, atol=1e-3)


def test_the_state_file_starts_the_next_run_adapted(server, speech, tmp_path):
    processor = Processor()
    for _ in range(2):
        mic("--url", server.url, "--file", SAMPLE, "--state", tmp_path / "me.json", "-o", tmp_path / "out.npy")
        np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), processor.process(speech).features)
    assert json.loads((tmp_path / "me.json").read_text()) == processor.state()


def test_ctrl_c_keeps_everything_up_to_that_moment(server, speech, tmp_path):
    arguments = ["--url", server.url, "--file", SAMPLE, "--realtime", "-o", tmp_path / "out.npy"]
    with subprocess.Popen([sys.executable, "-m", "evenvoice_client", *arguments]) as child:
        eventually(lambda: any(path.stat().st_size > 3000 for path in tmp_path.iterdir()))
        child.send_signal(signal.SIGINT)
    kept = np.load(tmp_path / "out.npy")
    assert (child.returncode, [path.name for path in tmp_path.iterdir()]) == (0, ["out.npy"])
    assert 50 < len(kept) < 500
    assert len(kept) % 10 == 8  # Whole blocks of 0.1 s were sent, and none of their frames is missing.
    np.testing.assert_array_equal(kept[:-4], process(speech).features[: len(kept) - 4])


def test_each_failure_gets_one_line_with_the_remedy(restartable, tmp_path):
    (tmp_path / "sounddevice.py").write_text("raise OSError('PortAudio library not found')")
    (tmp_path / "old.npy").write_text("kept")
    (tmp_path / "state.json").write_text("{}")
    search = {"PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])}
    sending = ["--url", restartable.running().url, "--file", SAMPLE, "-o", tmp_path / "old.npy", "--api-key"]
    for arguments, said in [
        ([], "apt install libportaudio2"),
        (["--url", f"ws://127.0.0.1:{free_port()}", "--file", SAMPLE], "evenvoice serve"),
        ([*sending, "wrong"], "refused the API key"),
        ([*sending, restartable.key, "--noise", "loud"], "noise cannot be 'loud'"),
        ([*sending, restartable.key, "--state", tmp_path / "state.json"], "not an evenvoice state"),
        (["--file", tmp_path / "old.npy"], "not an audio file"),
        (["--file", SAMPLE, "-o", "out.mp3"], "End it in"),
    ]:
        done = mic(*arguments, env=os.environ | search)
        assert (done.returncode, done.stderr.count("\n"), said in done.stderr) == (1, 1, True), done.stderr
    assert (tmp_path / "old.npy").read_text() == "kept"


def test_a_service_that_stays_away_is_given_up_on(restartable):
    doomed = restartable.running()
    with Stream(doomed.url, sample_rate=16000, api_key=restartable.key, retry_for=0.5) as stream:
        doomed.kill()
        with pytest.raises(ClientError, match=r"0\.5 s of retrying"):
            list(stream)


def test_an_arrays_channels_are_all_recorded(monkeypatch, capsys):
    def open_stream(rate, size, index, channels, *_, callback):
        block, status = np.ones((size, channels), np.int16), types.SimpleNamespace(input_overflow=False)
        return types.SimpleNamespace(start=lambda: callback(block, size, None, status), close=lambda: None)

    device = {"name": "ReSpeaker", "index": 0, "default_samplerate": 16000.0, "max_input_channels": 6}
    monkeypatch.setitem(
        sys.modules, "sounddevice", types.SimpleNamespace(query_devices=lambda *_: device, InputStream=open_stream)
    )
    for microphone in (devices.Microphone(None, None, "NMMMMR"), devices.Microphone(None, None)):
        assert next(microphone.blocks(threading.Event())).shape == (320, 6) and not capsys.readouterr().err
    with pytest.raises(ClientError, match="names 8 channels, but ReSpeaker has 6"):
        devices.Microphone(None, None, "M" * 8)


def test_an_overflow_is_counted_and_a_silent_device_is_given_up_on(monkeypatch):
    """PortAudio is replaced here, since no real device overflows or vanishes on cue."""

    def open_stream(*_, callback):
        block, status = np.ones((320, 1), np.int16), types.SimpleNamespace(input_overflow=True)
        return types.SimpleNamespace(
            start=lambda: [callback(block, 320, None, status) for _ in range(3)], close=lambda: closed.append(True)
        )

    device, closed = {"name": "USB mic", "index": 0, "default_samplerate": 16000.0, "max_input_channels": 1}, []
    monkeypatch.setitem(
        sys.modules, "sounddevice", types.SimpleNamespace(query_devices=lambda *_: device, InputStream=open_stream)
    )
    monkeypatch.setattr(devices, "_DEVICE_TIMEOUT", 0.05)
    microphone, got = devices.Microphone(None, None), []
    with pytest.raises(ClientError, match="USB mic stopped giving audio"):
        got.extend(microphone.blocks(threading.Event()))
    assert (len(got), microphone.overflows, closed) == (3, 3, [True])
