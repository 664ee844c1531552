"""The processor's promises."""

import copy
import json
import pickle
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import get_args

import numpy as np
import pytest
import scipy.signal
import soxr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from evenvoice import Config, EvenvoiceError, Filter, Frames, Processor, config
from evenvoice.engine.stream import state
from support import PLAIN, ROOT, process, python, spread_error

FIELDS = ["features", "warp", "speech", "snr_db", "audio", "dropped"]


def config_of(preset, bands, **fields):
    return Config(preset=preset, bands=None if preset == "sphinx" else bands, **fields)


CONFIGS = st.builds(
    config_of,
    preset=st.sampled_from(get_args(config.PresetName)),
    bands=st.sampled_from([None, None, 3, 64, 128]),
    sample_rate=st.sampled_from([None, 8000, 16000, 22050, 48000]),
    features=st.sampled_from([None, *get_args(config.FeatureKind)]),
    noise=st.sampled_from(get_args(config.NoiseMethod)),
    warp=st.sampled_from(["auto", "local", "none", 0.7, 1.5]),
    warp_method=st.sampled_from(get_args(config.WarpMethod)),
    warp_domain=st.sampled_from(get_args(config.WarpDomain)),
    cmn=st.booleans(),
    deltas=st.integers(0, 2),
    audio=st.booleans(),
    target=st.sampled_from(get_args(config.Target)),
    focus=st.sampled_from(get_args(config.Focus)),
)


def assert_same(got, wanted):
    for name in FIELDS:
        np.testing.assert_array_equal(getattr(got, name), getattr(wanted, name), name)


def assert_sound(frames, dim):
    assert frames.features.shape == (len(frames), dim)
    assert frames.warp.shape == frames.speech.shape == frames.snr_db.shape == (len(frames),)
    for name in FIELDS:
        assert getattr(frames, name).dtype == np.float32
        assert np.isfinite(getattr(frames, name)).all(), name
    assert np.abs(frames.audio).max(initial=0) <= 1


@given(CONFIGS, st.lists(st.integers(0, 40000), max_size=30))
def test_any_cutting_gives_the_whole_file_result(speech, config, cuts):
    x, processor = speech[:40000], Processor(config)
    parts = [processor.push(part) for part in np.split(x, sorted(cuts))] + [processor.flush()]
    assert_same(Frames.join(parts), Processor(config).process(x))
    for part in parts:
        assert_sound(part, config.dim)


@pytest.mark.parametrize("target", ["classic", "neural"])
@pytest.mark.parametrize("preset", ["sphinx", "lhotse"])
def test_one_sample_at_a_time_and_floats_give_the_same(speech, preset, target):
    x, processor = speech[8000:12000], Processor(Config(preset=preset, audio=True, deltas=2, target=target))
    parts = [processor.push(x[n : n + 1] / 32768) for n in range(len(x))] + [processor.flush()]
    assert_same(Frames.join(parts), process(x, preset=preset, audio=True, deltas=2, target=target))


@given(CONFIGS, st.integers(0, 60000))
def test_a_restored_processor_goes_on_as_the_original_does(speech, config, cut):
    original = Processor(config)
    original.process(speech[:cut])
    saved = json.dumps(original.state(), allow_nan=False)
    assert len(saved) < (12000 if config.target == "classic" else 18000) + 3000 * (config.focus == "near")
    restored = Processor(config, state=json.loads(saved))
    assert_same(restored.process(speech[60000:80000]), original.process(speech[60000:80000]))
    assert restored.state() == original.state()


@pytest.mark.parametrize("focus", ["all", "near"])
@pytest.mark.parametrize("target", ["classic", "neural"])
def test_nothing_outside_the_state_outlives_a_flush(speech, target, focus):
    """A clip that is shorter than a window has no gains of its own, and digital silence has no pitch."""
    original = Processor(Config(audio=True, target=target, focus=focus))
    for clip in (speech[30000:30200], np.pad(speech[30000:38000], (3000, 0))):
        original.process(speech[:26000])
        restored = Processor(original.config, state=json.loads(json.dumps(original.state())))
        assert_same(restored.process(clip), original.process(clip))


def test_a_state_from_mid_utterance_starts_adapted(speech):
    original = Processor()
    original.push(speech[:80000])
    warm, cold = Processor(state=original.state()).process(speech[80000:]), process(speech[80000:])
    wanted = original.process(speech[80000:]).features[-len(warm) :]
    assert spread_error(warm.features, wanted) < 0.3 * spread_error(cold.features, wanted)


@given(st.data())
def test_any_accepted_state_gives_finite_output(speech, data):
    processor = Processor(Config(preset="lhotse", target="neural", audio=True, focus="near"))
    processor.process(speech[:16000])
    saved = processor.state()
    for _ in range(data.draw(st.integers(1, 12))):
        part = data.draw(st.sampled_from(list(state._FIELDS)))
        name, bounds = data.draw(st.sampled_from(list(state._FIELDS[part].items())))
        values = np.full(
            state._field(processor._learned, part, name).shape, data.draw(st.sampled_from([*bounds, 0, 1]))
        )
        # The taps are each at their largest.
        saved.setdefault(part, {})[name] = "f39/" * 1365 + "fw==" if name == "taps" else values.tolist()
    config = data.draw(CONFIGS.filter(lambda each: each.preset not in ("sphinx", "telephone")))
    try:
        processor = Processor(config, state=saved)
    except EvenvoiceError as error:
        assert "damaged" in str(error)
    else:
        assert_sound(processor.process(speech[:20000]), config.dim)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda s: [], "not an evenvoice state"),
        (lambda s: {"format": "other"}, "not an evenvoice state"),
        (lambda s: s | {"version": 99}, "version 99.*up to 5"),
        (lambda s: s | {"preset": "kaldi"}, "'kaldi'.*'sphinx'"),
        (lambda s: s | {"noise": None}, "damaged"),
        (lambda s: s | {"corrector": {"memory": [0.0]}}, "damaged: corrector.memory"),
        (lambda s: s | {"snr": {"speech_power": float("nan"), "frames": 1}}, "damaged: snr.speech_power"),
        (lambda s: s | {"echoes": {"taps": "AAAA"}}, "damaged: echoes.taps"),
        (lambda s: s | {"snr": {"speech_power": "1", "frames": 1}}, "damaged"),
    ],
)
def test_a_bad_state_is_refused(change, said):
    with pytest.raises(EvenvoiceError, match=said):
        Processor(state=change(Processor().state()))


@pytest.mark.parametrize("deltas", [0, 2])
def test_a_frame_leaves_40_ms_after_its_window_ends(speech, deltas):
    processor, frames, samples = Processor(Config(audio=True, deltas=deltas)), 0, 0
    for sent in range(160, 16000, 160):
        out = processor.push(speech[sent - 160 : sent])
        frames, samples = frames + len(out), samples + len(out.audio)
        assert frames == max(0, (sent - 410 - 640 - 320 * deltas) // 160 + 1)
        assert sent - samples <= 410 + 800


@given(
    CONFIGS,
    st.lists(st.tuples(arrays(np.float32, 7, elements=st.floats(-8, 8, width=32)), st.integers(0, 900)), max_size=5),
)
def test_any_samples_give_finite_output(config, runs):
    processor = Processor(config)
    for pattern, repeats in runs:
        assert_sound(processor.push(np.tile(pattern, repeats)), config.dim)
    assert_sound(processor.flush(), config.dim)
    Processor(config, state=processor.state())


def narrowband(x):
    return soxr.resample(soxr.resample(x, 16000, 8000), 8000, 16000)


MISHAPS = {
    "digital silence": lambda x: np.zeros(20 * 16000),
    "clipping": lambda x: np.clip(30 * x[:48000], -1, 1),
    "a DC offset": lambda x: x[:48000] + 0.4,
    "a very quiet input": lambda x: x[:48000] / 3000,
    "narrowband speech": lambda x: narrowband(x[:48000]),
}


@pytest.mark.parametrize("mishap", MISHAPS)
@pytest.mark.parametrize("first", [True, False], ids=["first", "in mid-stream"])
def test_a_mishap_does_not_spoil_what_follows(speech, mishap, first):
    x, disturbed, calm = speech / 32768, Processor(), Processor()
    for processor in (disturbed, calm) * (not first):
        processor.process(x)
    assert_sound(disturbed.process(MISHAPS[mishap](x)), 13)
    for processor in (disturbed, calm):
        processor.process(x)
    got, wanted = disturbed.process(x), calm.process(x)
    spoken = wanted.speech > 0.5
    assert spread_error(got.features[spoken], wanted.features[spoken]) < 0.25
    assert got.warp[-1] == pytest.approx(wanted.warp[-1], abs=0.03)


@pytest.mark.parametrize(
    "change", [lambda x: x + 0.3, lambda x: x / 500, lambda x: -x], ids=["offset", "quiet", "inverted"]
)
def test_offset_level_and_polarity_do_not_matter(speech, change):
    assert spread_error(process(change(speech / 32768)).features[50:], process(speech).features[50:]) < 0.05


@pytest.mark.parametrize("count", [0, 1, 409])
def test_a_clip_shorter_than_a_frame_gives_no_rows_and_keeps_its_audio(speech, count):
    frames = process(speech[:count], deltas=2, audio=True)
    assert (frames.features.shape, len(frames.audio)) == ((0, 39), count)


@pytest.mark.parametrize("rate", [22050, 44100, 48000, 192000])
def test_other_rates_give_the_same_features(speech, rate):
    got = process(soxr.resample(speech / 32768, 16000, rate, "VHQ"), sample_rate=rate)
    assert spread_error(got.features, process(speech).features) < 0.02


@pytest.mark.parametrize(
    ("samples", "said"),
    [
        (np.array([0.1, np.nan]), "NaN"),
        (np.array([0.1, np.inf], np.float32), "infinity"),
        (np.array([12000.0, -3.0]), "divide them by 32768"),
        (np.zeros((100, 2), np.int16), "have 2 channels, and those before them had 1"),
        (np.zeros(100, np.int32), "int32"),
        (b"\0\0", "frombuffer"),
    ],
)
def test_bad_samples_are_refused_and_change_nothing(speech, samples, said):
    processor = Processor()
    first = processor.push(speech[:9999])
    with pytest.raises(EvenvoiceError, match=said):
        processor.push(samples)
    assert_same(Frames.join([first, processor.process(speech[9999:])]), process(speech))


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"preset": "kadli"}, "Did you mean kaldi"),
        ({"warp": 3}, "0.7 to 1.5"),
        ({"warp": float("nan")}, "warp"),
        ({"sample_rate": 16}, "such as 16000"),
        ({"deltas": 3}, "from 0 to 2"),
        ({"bands": 64}, "sphinx has 25 bands, not 64"),
        ({"preset": "kaldi", "bands": 129}, "3 to 128"),
        ({"cmn": "no"}, "cmn"),
    ],
)
def test_a_bad_setting_is_refused(fields, said):
    with pytest.raises(EvenvoiceError, match=said):
        Config(**fields)


@pytest.mark.parametrize("preset", ["sphinx", "kaldi", "telephone", "lhotse"])
@pytest.mark.parametrize("count", [100, 411, 16000, 16123])
def test_audio_with_noise_and_warp_off_is_the_input(speech, preset, count):
    processor = Processor(Config(preset=preset, audio=True, noise="none", warp="none"))
    for x in (speech[8000:][:count], np.where(speech[:count] > 0, 32767, -32768).astype(np.int16)):
        np.testing.assert_allclose(processor.process(x).audio * 32768, x, atol=0.49)


def test_audio_is_aligned_and_carries_the_features(speech):
    frames = process(speech, audio=True, target="classic", features="fbank", cmn=False, warp=1.15)
    assert scipy.signal.correlate(frames.audio, speech.astype(float)).argmax() == len(speech) - 1
    spoken = frames.speech > 0.9
    heard, before = (process(x, features="fbank", **PLAIN).features[spoken] for x in (frames.audio, speech))
    assert spread_error(heard, frames.features[spoken]) < 0.5 * spread_error(before, frames.features[spoken])


def test_audio_has_no_clicks_and_does_not_clip(rng):
    t = np.arange(48000) / 16000
    x = sum(np.sin(2 * np.pi * hertz * t) for hertz in (220, 440, 660)) * np.sin(2 * np.pi * t) ** 2
    out = process(0.99 * x / np.abs(x).max(), audio=True, target="classic", warp=0.8).audio
    assert np.mean(np.abs(out) > 0.999) < 1e-3
    treble = scipy.signal.sosfiltfilt(scipy.signal.butter(8, 3000, "high", fs=16000, output="sos"), out)
    assert np.abs(treble[400:-400]).max() < 0.005 * np.abs(out).max()


def test_the_kernel_lets_other_threads_run(speech):
    processor, ticks = Processor(), []
    processor.push(speech)
    worker = threading.Thread(target=processor.push, args=(np.tile(speech, 60),))
    worker.start()
    while worker.is_alive():
        ticks.append(processor._learned.warp.frames)
        time.sleep(0.001)
    assert len(set(ticks)) > 5  # The estimate was seen on its way, within the one compiled call.


def test_ten_hours_leave_memory_flat_and_the_estimates_sound():
    found = json.loads(
        python(f"""
import json, numpy as np, psutil, evenvoice
x = np.tile(evenvoice.read_audio({str(ROOT / "service/evenvoice/server/page/sample.flac")!r})[0], 2)
processor, seen = evenvoice.Processor(), []
for turn in range(36000 * 16000 // len(x) + 1):
    frames = processor.push(x)
    means = [float(values.mean()) for values in (frames.warp, frames.snr_db, frames.features)]
    seen.append([psutil.Process().memory_info().rss, *means])
print(json.dumps([seen[20], seen[-1], processor.state()]))""")
    )
    assert found[1][0] - found[0][0] < 4e6
    assert found[1][1:] == pytest.approx(found[0][1:], rel=0.03, abs=0.05)
    Processor(state=found[2])


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_goes_on_as_the_original_does_and_shares_nothing_with_it(speech, duplicate):
    config = Config(audio=True, focus="near", sample_rate=22050)
    processor, normalize = Processor(config), Filter(config)
    processor.process(speech[:48000])
    normalize(speech[:48000])
    normalize.flush()
    twins = duplicate(processor), duplicate(normalize)
    np.testing.assert_array_equal(twins[0].process(speech).audio, processor.process(speech).audio)
    np.testing.assert_array_equal(twins[1](speech), normalize(speech))


def test_a_spawned_worker_can_be_sent_a_processor(speech):
    processor = Processor(Config(preset="lhotse"))
    processor.prime(speech)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        theirs = pool.submit(processor.process, speech).result()
    np.testing.assert_array_equal(theirs.features, processor.process(speech).features)
