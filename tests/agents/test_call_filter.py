"""What the plugins for Pipecat and LiveKit share."""

import threading

import numpy as np
import pytest
import soxr

import evenvoice
from evenvoice import Config, EvenvoiceError, Filter
from evenvoice.plugins import call_filter
from evenvoice.plugins.call_filter import CallFilter
from support import pieces, plain_filter, python


def ready(state=None, **fields):
    call = CallFilter({"focus": "near"} | fields, state)
    call._load.result()
    return call


def run(call, x, rate=16000, size=320):
    x = x.reshape(len(x), -1)
    frames = [call(piece.tobytes(), rate, x.shape[1]) for piece in pieces(x, size)]
    return np.frombuffer(b"".join(frames), "<i2").reshape(x.shape).squeeze()


def hum(seconds, rate=16000):
    """It is at its peak wherever these tests cut it, and moves by at most 400 from one sample to the next."""
    return np.int16(10000 * np.cos(2 * np.pi * 100 * np.arange(int(seconds * rate)) / rate))


def largest_step(x):
    return np.abs(np.diff(x.astype(int))).max()


@pytest.fixture
def held_load(monkeypatch):
    """No load has been done, and the next waits for this event."""
    go, load = threading.Event(), call_filter._load
    monkeypatch.setattr(call_filter, "_loads", {})
    monkeypatch.setattr(call_filter, "_load", lambda *arguments: go.wait() and load(*arguments))
    yield go
    go.set()


@pytest.mark.parametrize("size", [37, 800, 16000])
def test_every_channel_gets_what_a_filter_makes_of_them_all_whatever_the_frame_size(speech, size):
    x = np.stack([speech[:16000], speech[16000:32000]], axis=1)
    np.testing.assert_array_equal(run(ready(), x, size=size).T, [plain_filter()(x)] * 2)


def test_fields_reach_the_filter_but_the_stream_sets_the_rate(speech, caplog):
    out = run(ready(preset="kaldi", sample_rate=8000), speech[:16000])
    np.testing.assert_array_equal(out, Filter(Config(preset="kaldi", target="neural", focus="near"))(speech[:16000]))
    assert caplog.text.count("follows the stream's 16000 Hz") == 1


@pytest.mark.parametrize(
    ("fields", "message"),
    [({"focus": "far"}, "all, near"), ({"model": "absent.npz"}, "absent")],
)
def test_bad_fields_are_refused_at_once(fields, message):
    with pytest.raises(EvenvoiceError, match=message):
        CallFilter(fields)


def test_a_bad_frame_is_refused_and_the_stream_goes_on(speech):
    call = ready()
    first = run(call, speech[:8000])
    for frame, message in [((b"123456", 16000, 2), "6 bytes"), ((b"12", 100, 1), "cannot be 100")]:
        with pytest.raises(EvenvoiceError, match=message):
            call(*frame)
    assert call(b"", 8000, 1) == b""
    np.testing.assert_array_equal(np.append(first, run(call, speech[8000:16000])), plain_filter()(speech[:16000]))


@pytest.mark.parametrize("size", [50, 800])
def test_off_and_on_neither_clicks_nor_shifts(size):
    call, x, delay, parts = ready(), hum(3), plain_filter().delay, []
    for call.enabled, part in zip([True, False, True], np.split(x, [36000 + delay, 42000 + delay]), strict=True):
        parts.append(run(call, part, size=size))
    out, filtered = np.concatenate(parts)[delay:], plain_filter()(x)[delay:]
    np.testing.assert_array_equal(out[36160:42000], x[36160:42000])
    np.testing.assert_array_equal(out[42160:], filtered[42160:])
    assert abs(int(x[36000]) - filtered[36000]) > 3000, "a plain switch would not click"
    assert largest_step(out[35000:]) < 500


@pytest.mark.parametrize("size", [50, 800])
def test_audio_passes_until_the_kernels_are_ready_and_then_fades_over(held_load, caplog, size):
    call, x, delay = CallFilter({}), hum(0.5), plain_filter().delay
    call.enabled = False  # So that the output can be told from the input.
    before = run(call, x, size=size)
    np.testing.assert_array_equal(before, x)
    held_load.set()
    call._load.result()
    after = run(call, x, size=size)
    np.testing.assert_array_equal(after[delay + 160 :], x[160:-delay])
    assert largest_step(np.append(before, after)) < 500
    assert caplog.text.count("passes unchanged") == 1


def test_a_failed_load_is_logged_and_the_next_call_tries_again(held_load, monkeypatch, caplog, speech):
    def broken(_):
        raise OSError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(evenvoice, "Filter", broken, raising=False)
        call = CallFilter({})
        held_load.set()
        call._load.exception()
    np.testing.assert_array_equal(run(call, speech), speech)
    assert len(caplog.records) == 1 and "the disk is full" in caplog.text
    assert not np.array_equal(run(ready(), speech[:8000]), speech[:8000])


def test_what_was_learned_survives_a_new_rate_and_more_channels(speech):
    call, first, wide = ready(), plain_filter(), soxr.resample(speech[:16000], 16000, 48000)
    run(call, speech), first(speech), first.flush()
    wide = np.stack([wide, wide], axis=1)
    out, wanted = run(call, wide, 48000), plain_filter(48000, first.state())(wide)
    np.testing.assert_array_equal(out[7200:].T, [wanted[7200:]] * 2)
    assert not np.array_equal(wanted[7200:], plain_filter(48000)(wide)[7200:])


def test_the_held_audio_comes_out_after_a_change_of_rate():
    call, delay = ready(), plain_filter().delay
    call.enabled = False
    run(call, hum(0.5))
    out = run(call, hum(0.5, 48000), 48000)
    np.testing.assert_allclose(out[200:2400], hum(0.5, 48000)[-3 * delay :][200:2400], atol=100)
    assert largest_step(out[200:]) < 200


@pytest.mark.parametrize("given", [False, True])
def test_a_new_stream_begins_as_the_first_did(speech, given):
    learner = plain_filter()
    learner(speech)
    call, first = ready(state := learner.state() if given else None), plain_filter(state=state)
    np.testing.assert_array_equal(run(call, speech[:24000]), first(speech[:24000]))
    call.end()
    assert call.state() == first.state()
    np.testing.assert_array_equal(run(call, speech[:16000]), plain_filter(state=state)(speech[:16000]))


def test_a_bad_state_is_refused_at_once():
    with pytest.raises(EvenvoiceError, match="not an evenvoice state"):
        CallFilter({}, {"talker": "me"})


def test_it_logs_once_when_it_keeps_nothing_and_forgets_when_told(television, caplog):
    call = ready()
    run(call, television.under_the_user)
    assert "dropped" not in caplog.text
    run(call, television.alone)
    assert caplog.text.count("dropped 10 s of speech") == 1
    for forgetful in (call, ready(call.state())):
        forgetful.forget()
        assert run(forgetful, television.alone[:80000]).std() > 0.3 * television.alone.std()


def test_a_process_that_forks_while_the_kernels_load_filters_in_both_halves():
    said = python("""
import os, sys, numpy as np
from evenvoice.plugins.call_filter import CallFilter
sys.stderr = sys.stdout
call, pcm = CallFilter({}), np.random.default_rng(0).integers(-999, 999, 1600, np.int16).tobytes()
assert not call._load.done()
if child := os.fork():
    os.waitpid(child, 0)
print(call(pcm, 16000, 1) != pcm, CallFilter({})(pcm, 16000, 1) != pcm, flush=True)
""")
    assert said.split() == ["True"] * 4


def test_the_callers_thread_neither_imports_the_engine_nor_loads_a_kernel():
    python("""
import sys, threading
from evenvoice.plugins.call_filter import CallFilter
assert "numba" not in sys.modules
from numba.core.dispatcher import Dispatcher
threads, compile = set(), Dispatcher.compile
Dispatcher.compile = lambda *arguments: threads.add(threading.current_thread().name) or compile(*arguments)
call = CallFilter({})
call._load.result()
for rate, channels in (16000, 1), (24000, 2), (8000, 1), (44100, 1):
    for size in 1, 160, rate:
        call(bytes(range(2 * channels)) * size, rate, channels)
call.end()
assert threads == {"evenvoice-load"}, threads
""")


def test_without_its_framework_a_plugin_says_what_to_install():
    said = python("""
import sys
for name in "pipecat", "livekit":
    sys.modules[name] = None
    try:
        __import__(f"evenvoice.{name}")
    except ImportError as error:
        print(error)
""")
    assert 'pip install "evenvoice[pipecat]"' in said and 'pip install "evenvoice[livekit]"' in said
