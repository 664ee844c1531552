"""The neural target: what it does to known noises and rooms, what it leaves alone, and what Whisper makes of it."""

import numba
import numpy as np
import pytest
import scipy.signal

from benchmarks import whisper
from benchmarks.corpora import Condition
from evenvoice.engine.compiled.records import allocate
from evenvoice.engine.enhance import wpe
from evenvoice.evaluation.scoring import word_errors
from support import PLAIN, made_up_room, process, speakers_of, spread_error, tone, whisper_weights

NEURAL = {"target": "neural", "audio": True}


@pytest.fixture(scope="module")
def voices(corpora):
    return [x[: 16000 * 20] for x in speakers_of(corpora / "sentences-dev").values()]


@numba.njit
def dereverberate(learned, history, frame):
    wpe.dereverberate(learned, history, frame.real, frame.imag)


def snr_db(x, clean):
    return 10 * np.log10(np.sum(clean**2) / np.sum((x - clean) ** 2))


def test_clean_adult_speech_passes_nearly_untouched(voices):
    ratios = [snr_db(process(x, **NEURAL).audio, x) for x in voices]
    assert min(ratios) > 20 and np.median(ratios) > 28


@pytest.mark.parametrize("preset", ["sphinx", "kaldi", "telephone"])
def test_noise_is_turned_down_at_any_level(voices, rng, preset):
    clean = process(voices[0], preset=preset, sample_rate=16000, audio=True, **PLAIN).audio
    noisy = clean + clean.std() * rng.standard_normal(len(clean)) / 2
    for level in (1, 1 / 16):
        assert snr_db(process(level * noisy, preset=preset, **NEURAL).audio, level * clean) > snr_db(noisy, clean) + 5


def test_sound_in_which_no_speech_is_found_passes_unchanged(rng):
    """It may be a song, whose words a recognizer would get. This is a held chord in hiss."""
    sound = tone([220, 277, 330, 440, 660], 9, 9, 3) + 0.03 * rng.standard_normal(48000)
    frames = process(sound, target="neural", preset="lhotse", cmn=False)
    assert frames.speech.max() < 0.5
    assert spread_error(frames.features, process(sound, preset="lhotse", **PLAIN).features) < 0.01


def test_the_features_are_those_of_the_audio(voices, rng):
    """By two ways: gains on the frame's spectrum, and a plain analysis of the resynthesized signal."""
    noisy = voices[0] + voices[0].std() * rng.standard_normal(len(voices[0])) / 2
    frames = process(noisy, preset="lhotse", cmn=False, **NEURAL)
    of_audio, of_input = (process(x, preset="lhotse", **PLAIN).features for x in (frames.audio, noisy))
    assert spread_error(frames.features, of_audio) < 0.2 * spread_error(of_input, of_audio)


def test_with_no_noise_method_the_audio_is_the_input_unless_a_warp_is_fixed(speech):
    np.testing.assert_allclose(process(speech, noise="none", **NEURAL).audio, speech / 32768, atol=1e-5)
    warped = process(speech, noise="none", warp=1.2, **NEURAL).audio
    assert snr_db(warped, process(speech, noise="none", warp=1.2, audio=True, target="classic").audio) > 25


def test_a_known_reflection_is_learned_and_so_is_the_next(rng):
    """Bursts of noise in each bin, with a reflection that the taps can undo exactly."""
    learned, history = allocate(wpe.LEARNED), allocate(wpe.HISTORY)
    frame = allocate(np.dtype((np.record, [("real", "f4", 256), ("imag", "f4", 256)])))
    for strength, share_left in [(0.3, 0.2), (-0.3j, 0.5)]:
        dry = rng.standard_normal((3000, 256, 2)) @ [1, 1j] * np.repeat(rng.lognormal(0, 2, (600, 1)), 5, axis=0)
        wet = scipy.signal.lfilter([1], [1, 0, 0, 0, 0, -strength], dry, axis=0)
        left = []
        for x, wanted in zip(wet, dry, strict=True):
            frame["real"], frame["imag"] = x.real, x.imag
            dereverberate(learned, history, frame)
            left.append((frame["real"] + 1j * frame["imag"] - wanted)[: wpe.BINS])
        assert np.std(left[-500:]) < share_left * np.std((wet - dry)[-500:])


def test_a_reflection_is_taken_out_of_the_audio(speech):
    """A mask cannot do that, since it turns the speech down too. Without WPE, 0.46 of the 0.5 is left."""
    dry = np.tile(speech / 32768, 4)
    both, late = np.c_[dry, np.roll(dry, 800)], slice(len(dry) // 2, None)
    direct, reflected = np.linalg.lstsq(both[late], process(both @ [0.5, 0.25], **NEURAL).audio[late], rcond=None)[0]
    assert abs(reflected / direct) < 0.3


def test_a_rooms_colour_is_evened_out_and_a_dry_voices_is_not(voices, rng):
    """A boom of 12 dB at 500 Hz is added, and the share of it that comes out is measured."""
    boom = scipy.signal.iirpeak(500, 1, fs=16000)

    def decibels(x):
        hertz, power = scipy.signal.welch(x[len(x) // 2 :], 16000)
        return 10 * np.log10(power[abs(hertz - 500) < 100].mean() / power[abs(hertz - 2500) < 500].mean())

    def share_left(x):
        booming = x + 3 * scipy.signal.lfilter(*boom, x)
        plain, coloured = (decibels(process(each / 8, **NEURAL).audio) for each in (x, booming))
        return (coloured - plain) / (decibels(booming) - decibels(x))

    room = made_up_room(rng, 0.6)
    assert np.median([share_left(scipy.signal.fftconvolve(x, room)) for x in voices[:4]]) < 0.6
    assert np.median([share_left(x) for x in voices[:4]]) > 0.9


def test_whisper_errs_less_in_noise_and_in_rooms(corpora):
    """On the first utterances of each speaker. The classic target's audio fails both halves of this by far."""
    whisper_weights()
    for name in ("w-noise-5", "w-room-15"):
        alone = behind = 0
        for utterances, takes in Condition.named(name).speakers():
            said, x = " ".join(u.text for u in utterances[:2]), np.concatenate(takes[:2])
            alone += word_errors(said, whisper.hear("tiny", x), english=True)
            behind += word_errors(said, whisper.hear("tiny", process(x, **NEURAL).audio), english=True)
        assert behind < alone
