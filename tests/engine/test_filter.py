"""`Filter`, and the resampler that it shares with the processor."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from evenvoice import Config, EvenvoiceError, Filter, Processor
from evenvoice.engine.spectrum.resample import at_rate
from support import PLAIN

RATES = [4000, 8000, 11025, 16000, 22050, 44100, 44101, 48000, 384000]
PRESETS = ["sphinx", "kaldi", "telephone", "lhotse"]


def tones(hertz, rate, seconds=0.5):
    return np.sin(2 * np.pi * np.outer(np.arange(int(seconds * rate)) / rate, hertz)).mean(axis=1) / 2


@pytest.mark.parametrize("rate", RATES)
def test_tones_are_resampled_exactly(rate):
    hertz = np.linspace(0.02, 0.44, 7) * min(rate, 16000)
    for a, b in ((rate, 16000), (16000, rate)):
        got = at_rate(tones(hertz, a, 1), a, b)
        np.testing.assert_allclose(got[b // 50 : -b // 50], tones(hertz, b, 1)[b // 50 : -b // 50], atol=1e-4)
        assert len(got) == b


@pytest.mark.parametrize("hertz", [8350, 12000, 21000])
def test_what_would_alias_is_80_db_down(hertz):
    assert np.abs(at_rate(tones([hertz], 44100), 44100, 16000)[200:-200]).max() < 0.5e-4


@pytest.mark.parametrize("rate", [8000, 44100, 48000])
def test_resampling_holds_a_frame_back_by_at_most_6_ms(rate):
    processor, frames, block = Processor(Config(sample_rate=rate)), 0, np.zeros(rate // 100, np.int16)
    for pushes in range(1, 50):
        frames += len(processor.push(block))
        assert frames >= (160 * pushes - 96 - 410 - 640) // 160 + 1


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("rate", RATES)
def test_with_everything_off_the_input_comes_back_delayed(rate, preset):
    config = Config(preset=preset, sample_rate=rate, **PLAIN)
    x, each = tones(np.linspace(0.02, 0.44, 7) * min(rate, config.output_rate), rate), Filter(config)
    x *= np.hanning(len(x))
    blocks = np.split(x, np.arange(1, rate // 7, max(1, rate // 16000)))  # Even one sample at a time, none is late.
    out = np.concatenate([*map(each, blocks), each.flush()])
    assert each.delay <= 0.08 * rate
    np.testing.assert_allclose(out, np.pad(x, (each.delay, 0)), atol=2e-4)


@given(
    st.sampled_from(RATES[:-1]),
    st.sampled_from(PRESETS),
    st.sampled_from(["<i2", ">i2", "f4", "f8"]),
    st.lists(st.integers(0, 30000), max_size=30),
)
def test_any_cutting_gives_the_same_blocks_at_their_own_size_and_type(speech, rate, preset, dtype, cuts):
    x, config = (speech[:30000] / (1 if "i" in dtype else 32768)).astype(dtype), Config(preset=preset, sample_rate=rate)
    blocks, each = np.split(x, sorted(cuts)), Filter(config)
    out = [each(block) for block in blocks]
    assert [(block.shape, block.dtype) for block in out] == [(block.shape, block.dtype) for block in blocks]
    np.testing.assert_array_equal(np.concatenate(out), Filter(config)(x))


def test_it_is_the_processors_audio_and_goes_on_after_a_flush_or_from_a_state(speech):
    each, processor = Filter(), Processor(Config(audio=True))
    for _ in range(2):
        restored, out = Filter(Config(), each.state()), np.append(each(speech / 32768), each.flush())
        np.testing.assert_array_equal(out[each.delay :], processor.process(speech).audio)
        np.testing.assert_array_equal(restored(speech / 32768), out[: len(speech)])


def test_a_column_stays_a_column_and_a_refused_block_changes_nothing(speech):
    each = Filter()
    with pytest.raises(EvenvoiceError, match="Put time first"):
        each(np.zeros((2, 160), np.int16))
    np.testing.assert_array_equal(each(speech[:, None]), Filter()(speech)[:, None])
    assert each.flush().shape == (each.delay, 1)
