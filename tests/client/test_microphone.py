"""evenvoice-mic on null devices, with a PulseAudio or a PipeWire of the test's own."""

import os
import pty
import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.signal
import soundfile
import soxr

from benchmarks import whisper
from benchmarks.corpora import Condition
from benchmarks.signals import encoded
from benchmarks.sound_servers import pactl, set_default
from evenvoice.evaluation.scoring import word_errors
from evenvoice_client.pulse import ServerSource, hidden_channels
from sound import (
    USB_MAP,
    add_board,
    add_microphone,
    offering,
    play,
    recorded_sources,
    recording,
    running,
)
from support import SAMPLE, command, eventually, process, program, whisper_weights

on_one_server = pytest.mark.parametrize("pulse", ["pulseaudio"], indirect=True)
AUX_MAP = "aux0,aux1,aux2,aux3,aux4,aux5"


def aligned_correlation(heard, wanted):
    """The correlation at the best single lag. A sample lost or doubled on the way would ruin it."""
    heard, wanted = np.pad(heard.astype(float), len(wanted)), wanted.astype(float)
    energies = scipy.signal.correlate(heard**2, np.ones_like(wanted), "valid").clip(1e-6 * heard.var())
    lag = (scipy.signal.correlate(heard, wanted, "valid") / np.sqrt(energies)).argmax()
    return np.corrcoef(heard[lag : lag + len(wanted)], wanted)[0, 1]


def low_band(x):
    """Resampling leaves a fraction of a sample of lag, which only the low band can ignore."""
    return scipy.signal.sosfilt(scipy.signal.butter(4, 700, fs=16000, output="sos"), x)


def size_so_far(folder):
    return sum(path.stat().st_size for path in folder.glob(".*partial"))


@on_one_server
def test_a_live_microphone_through_a_restart_of_the_service(pulse, restartable, tmp_path, speech):
    output, first = tmp_path / "out.wav", restartable.running()
    flags = ["--url", first.url, "--api-key", restartable.key, "--noise", "none", "--warp", "none", "-o", output]
    with recording(pulse, *flags) as client:
        eventually(lambda: size_so_far(tmp_path) > 8000)
        with subprocess.Popen([program("paplay"), "--device=room", SAMPLE], env=pulse):
            eventually(lambda: size_so_far(tmp_path) > 80000)
            first.kill()
            restartable.running()
        eventually(lambda: size_so_far(tmp_path) > 2 * len(speech) + 64000)
        client.send_signal(signal.SIGINT)
        assert client.wait(30) == 0
    heard, rate = soundfile.read(output)
    assert rate == 16000
    assert aligned_correlation(low_band(heard), low_band(speech)) > 0.98


def test_the_audio_can_be_played_into_a_virtual_cable(pulse, server, tmp_path, speech):
    taken = tmp_path / "cable.wav"
    with running(
        pulse, program("parecord"), "--device=cable.monitor", "--rate=16000", "--channels=1", "--latency-msec=50", taken
    ):
        done = command("--url", server.url, "--file", SAMPLE, "--play", "pulse", module="evenvoice_client", env=pulse)
        assert done.returncode == 0
    # Playback on a busy machine may pause anywhere, so each quarter of a second is looked for by itself.
    heard, wanted = low_band(soundfile.read(taken)[0]), low_band(process(speech, audio=True).audio)
    assert (
        np.median([aligned_correlation(heard, piece) for piece in np.array_split(wanted, len(wanted) // 4000)]) > 0.95
    )


@on_one_server
def test_a_terminal_gets_the_live_view(pulse, server):
    ours, theirs = pty.openpty()
    shown = b""
    with recording(pulse | {"TERM": "xterm"}, "--url", server.url, stdout=theirs, stderr=theirs):
        os.close(theirs)
        while shown.count(b"delay") < 3:
            shown += os.read(ours, 65536)
    os.close(ours)
    assert all(word in shown for word in (b"Monitor of", b"level", b"speech", b"SNR", b"warp", b" ms"))


def test_devices_are_listed_and_a_wrong_or_lost_one_gets_one_line(pulse, server, tmp_path):
    listed = command("--list-devices", module="evenvoice_client", env=pulse).stdout.decode()
    assert re.search(r"^room.monitor  \(default; .* 2 ch, 44100 Hz", listed, re.MULTILINE) and " pulse " in listed
    assert "Several sources" in command("--device", "monitor", module="evenvoice_client", env=pulse).stderr
    wrong = command("--device", "no such thing", module="evenvoice_client", env=pulse)
    assert (wrong.returncode, "--list-devices" in wrong.stderr) == (1, True)
    with recording(pulse, "--url", server.url, "-o", tmp_path / "out.npy", stderr=subprocess.PIPE, text=True) as client:
        eventually(lambda: size_so_far(tmp_path) > 2000)
        os.kill(int(pulse["DAEMON"]), signal.SIGKILL)
        assert client.wait(30) == 1
        assert re.search("Plug it back in|Start PulseAudio", client.stderr.read().splitlines()[-1])
    assert len(np.load(tmp_path / "out.npy")) > 30


def test_a_stall_of_our_own_is_not_taken_for_a_lost_device(pulse, tmp_path):
    with recording(pulse, "--local", "--play", "pulse", "-o", tmp_path / "out.wav") as client:
        eventually(lambda: size_so_far(tmp_path) > 8000)
        client.send_signal(signal.SIGSTOP)
        time.sleep(4)
        before = size_so_far(tmp_path)
        client.send_signal(signal.SIGCONT)
        eventually(lambda: client.poll() is not None or size_so_far(tmp_path) > before + 32000)
    assert client.returncode == 0


@on_one_server
def test_closing_the_terminal_keeps_the_file_and_the_state(pulse, server, tmp_path):
    ours, theirs = pty.openpty()
    flags = ["--url", server.url, "-o", tmp_path / "out.npy", "--state", tmp_path / "me.json"]
    with recording(pulse | {"TERM": "xterm"}, *flags, stdout=theirs, stderr=theirs) as client:
        os.close(theirs)
        while size_so_far(tmp_path) < 2000:
            os.read(ours, 65536)
        os.close(ours)
        client.send_signal(signal.SIGHUP)
        client.wait(30)
    assert len(np.load(tmp_path / "out.npy")) > 30
    assert "evenvoice-state" in (tmp_path / "me.json").read_text()


@on_one_server
def test_with_the_service_gone_the_unanswered_audio_is_kept_beside_the_output(pulse, restartable, tmp_path, speech):
    gone = restartable.running()
    flags = ["--url", gone.url, "--api-key", restartable.key, "-o", tmp_path / "out.wav"]
    with recording(pulse, *flags, stderr=subprocess.PIPE, text=True) as client:
        eventually(lambda: size_so_far(tmp_path) > 8000)
        gone.kill()
        late = np.pad(speech[:32000], (11 * 16000, 16000))  # Past what the client would send ahead.
        (tmp_path / "late.wav").write_bytes(encoded(late))
        subprocess.run([program("paplay"), "--device=room", tmp_path / "late.wav"], env=pulse)
        client.send_signal(signal.SIGINT)
        assert (client.wait(30), "out.unanswered.wav" in client.stderr.read()) == (1, True)
    kept, rate = soundfile.read(tmp_path / "out.unanswered.wav", always_2d=True)
    assert aligned_correlation(kept[:, 0], soxr.resample(speech[:32000], 16000, rate)) > 0.9
    assert soundfile.info(tmp_path / "out.wav").frames > 4000


def devices_of_ours(env):
    return [line for line in pactl(env, "list", "short", "modules").splitlines() if "evenvoice" in line]


def parecord(env, device, path):
    return running(env, program("parecord"), "-d", device, "--rate=16000", "--channels=1", "--latency-msec=20", path)


def loop_back(env, source, sink, *more):
    pactl(env, "load-module", "module-loopback", f"source={source}", f"sink={sink}", "latency_msec=40", *more)


def test_whisper_reads_the_virtual_microphone_while_the_computer_talks(pulse, corpora, tmp_path):
    """The loudspeaker is `cable`, and its sound comes back into the room."""
    whisper_weights()
    (said, takes), (_, others) = islice(Condition.named("w-clean").speakers(), 2)
    soundfile.write(tmp_path / "person.wav", np.pad(0.05 * takes[0] / takes[0].std(), (3 * 16000, 0)), 16000)
    played = np.resize(np.concatenate(others), len(takes[0]) + 4 * 16000)
    soundfile.write(tmp_path / "computer.wav", 0.05 * played / played.std(), 16000)
    loop_back(pulse, "cable.monitor", "room", "adjust_time=0")
    with (
        offering(pulse, "--cancel-echo", stderr=subprocess.PIPE) as client,
        ExitStack() as held,
    ):
        eventually(lambda: "Other programs" in client.stderr.readline().decode())
        held.enter_context(parecord(pulse, "evenvoice", tmp_path / "behind.wav"))
        held.enter_context(parecord(pulse, "room.monitor", tmp_path / "alone.wav"))
        play = [program("paplay"), "--latency-msec=200", "-d"]
        with subprocess.Popen([*play, "cable", tmp_path / "computer.wav"], env=pulse):
            subprocess.run([*play, "room", tmp_path / "person.wav"], env=pulse, check=True)
    assert client.returncode == 0 and not devices_of_ours(pulse)
    alone, behind = (
        word_errors(said[0].text, whisper.hear("tiny", soundfile.read(tmp_path / f"{name}.wav")[0]), english=True)
        for name in ("alone", "behind")
    )
    assert behind < 0.5 * alone


def test_the_devices_of_a_killed_run_are_cleared_and_those_of_a_live_one_are_not(pulse):
    with offering(pulse) as first:
        left = devices_of_ours(pulse)
        second = command("--local", "--virtual", module="evenvoice_client", env=pulse)
        assert "already offers" in second.stderr and len(left) == 2 and devices_of_ours(pulse) == left
        first.kill()
        eventually(lambda: not recorded_sources(pulse))
    assert devices_of_ours(pulse) == left
    with offering(pulse):
        assert len(devices_of_ours(pulse)) == 2
    assert not devices_of_ours(pulse)


@pytest.mark.parametrize("channel_map", [USB_MAP, AUX_MAP], ids=["usb", "aux"])
def test_a_source_is_found_by_its_description_and_comes_in_its_own_channels(pulse, tmp_path, channel_map):
    add_board(pulse, channel_map)
    tones = np.sin(2 * np.pi * np.outer(np.arange(24000) / 16000, 500 * np.arange(1, 7))) / 10
    script = f"""if True:
        import itertools, threading, numpy
        from evenvoice_client.microphones import microphone
        board = microphone("respeaker", None, None)
        blocks = itertools.dropwhile(lambda block: not block.any(), board.blocks(stop := threading.Event()))
        numpy.savez({str(tmp_path / "heard")!r}, numpy.concatenate(list(itertools.islice(blocks, 100))), board.rate)
        stop.set()"""
    with subprocess.Popen([sys.executable, "-c", script], env=pulse) as child:
        eventually(lambda: recorded_sources(pulse) == ["board.monitor"])
        play(pulse, "board", tones, tmp_path, channel_map)
        assert child.wait(30) == 0
    heard, rate = np.load(tmp_path / "heard.npz").values()
    spectra = np.abs(np.fft.rfft(heard, axis=0))[500:3001:500] / len(heard) / 16384
    assert rate == 16000
    np.testing.assert_allclose(spectra, np.eye(6) / 10, atol=0.03)


def test_it_stays_on_the_real_source_and_follows_the_user_and_the_plugs(pulse, tmp_path, speech):
    def is_heard(sink, samples=speech[7200:23200], channel_map=None):
        with parecord(pulse, "evenvoice", tmp_path / "heard.wav"):
            play(pulse, sink, np.pad(samples, [(4000, 8000), (0, 0)][: samples.ndim]), tmp_path, channel_map)
        return soundfile.read(tmp_path / "heard.wav")[0].std() > 0.2 * speech.std() / 32768

    def settles_on(*sources):
        time.sleep(0.5)
        eventually(lambda: sorted(recorded_sources(pulse)) == sorted(sources))

    first, second = (add_microphone(pulse, name) for name in ("first", "second"))
    set_default(pulse, "source", "first")
    with offering(pulse, "--cancel-echo", stderr=subprocess.PIPE, text=True) as client:
        set_default(pulse, "source", "evenvoice")
        settles_on("first", "cable.monitor")
        assert is_heard("first_air") and not is_heard("second_air")
        set_default(pulse, "sink", "room")
        settles_on("first", "room.monitor")
        add_board(pulse)
        set_default(pulse, "source", "board.monitor")
        settles_on("board.monitor", "room.monitor")
        assert is_heard("board", np.outer(speech[7200:23200], [0, 0, 0, 1, 0, 0]).astype(np.int16), USB_MAP)
        set_default(pulse, "source", "second")
        settles_on("second", "room.monitor")
        set_default(pulse, "source", "evenvoice")
        pactl(pulse, "unload-module", second)
        settles_on("first", "room.monitor")
        pactl(pulse, "unload-module", first)
        settles_on()
        add_microphone(pulse, "third")
        settles_on("third", "room.monitor")
        assert is_heard("third_air")
        client.send_signal(signal.SIGINT)
        said = client.stderr.read()
    assert client.returncode == 0 and said.count("Now recording") == 4 and "Waiting for one" in said


def test_a_named_source_is_kept_whatever_the_default_and_its_loss_is_an_error(pulse, tmp_path):
    module = add_microphone(pulse, "first")
    set_default(pulse, "source", "first")
    with recording(pulse, "--local", "--device", "first", "-o", tmp_path / "a.wav", stderr=subprocess.PIPE) as client:
        set_default(pulse, "source", "cable.monitor")
        time.sleep(0.5)
        assert recorded_sources(pulse) == ["first"]
        pactl(pulse, "unload-module", module)
        assert client.wait(30) == 1 and b"Plug it back in" in client.stderr.read()
    assert soundfile.info(tmp_path / "a.wav").frames


def test_a_profile_that_hides_channels_is_named_with_its_remedy():
    """No null device has a card, so this one is made up after a ReSpeaker's."""
    inputs = [f"input:analog-surround-{each}" for each in (21, 41, 51)]
    names = [*inputs, *(f"output:{out}-stereo+{each}" for out in ("analog", "iec958") for each in inputs), "off"]
    profiles = [SimpleNamespace(name=name, available=1) for name in names]
    card = SimpleNamespace(index=4, name="alsa_card.usb", profile_list=profiles, profile_active=profiles[3])
    server = SimpleNamespace(card_list=lambda: [card])
    source = ServerSource("usb", "ReSpeaker", ("front-left", "front-right", "lfe"), False, 4)
    warning = hidden_channels(server, source)
    assert "3 of its 6" in warning
    assert warning.endswith("pactl set-card-profile alsa_card.usb output:analog-stereo+input:analog-surround-51")
    assert hidden_channels(server, replace(source, channel_map=tuple(USB_MAP.split(",")))) is None
