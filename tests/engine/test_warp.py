"""The warp: its kernels against NumPy, and its choice against exhaustive search and known factors."""

import io

import av
import numpy as np
import pytest
import scipy.interpolate
import scipy.signal
import soundfile
import soxr
from numba import njit

from evenvoice import Config, Processor, read_audio
from evenvoice.engine.compiled.records import allocate, fill
from evenvoice.engine.learned import Learned
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.model.tables import build_tables
from evenvoice.engine.spectrum import mel
from evenvoice.engine.warp import apply, canonical, functions, local, selection
from evenvoice.io.corpora.text import read_table
from evenvoice.presets import PRESETS
from evenvoice.recognizers.hmm import registration
from evenvoice.training.classic.canonical import exhaustive_warp
from support import PLAIN, audio_frame, process, speakers_of, spread_error
from trainer.estimates import estimates_of

SPHINX, MODEL = PRESETS["sphinx"], model_for(Config())
take_frame = njit(lambda warps, frame: apply.take_frame(warps, frame, frame.power))


def subject_of(tables, x):
    frame = allocate(apply.WarpFrame)
    fill(frame.log_energies, x)
    take_frame(tables.warp.warps, frame)
    return frame


def vowels(scale, pitch=110):
    """A synthetic voice whose formants are all `scale` times the usual ones."""
    sounds = []
    for formants in [
        (730, 1090, 2440, 3400),
        (270, 2290, 3010, 3600),
        (530, 1840, 2480, 3500),
        (440, 1020, 2240, 3300),
    ]:
        x = scipy.signal.lfilter([1], [1, -0.9], 1.0 * (np.arange(4000) % round(16000 / pitch) == 0))
        for hertz in formants:
            pole = np.exp((-np.pi * 90 + 2j * np.pi * hertz) * scale / 16000)
            x = scipy.signal.lfilter([abs(1 - pole) ** 2], np.poly([pole, pole.conjugate()]).real, x)
        sounds.append(0.05 * x / x.std())
    return np.concatenate(sounds)


def restored(estimates):
    return estimates["log_mel"] + estimates["noise_gain"] + estimates["restoration_gain"]


def test_the_sinc_matrix_reads_a_smooth_spectrum_at_the_warped_places():
    def smooth(position):
        return np.cos(np.pi * 3 * (position + 0.5) / 25)

    places = mel.band_position(SPHINX, 1.1 * mel.band_centres(SPHINX)[:20])
    np.testing.assert_allclose(
        (functions.sinc_matrix(SPHINX, 1.1) @ smooth(np.arange(25)))[:20], smooth(places), atol=1e-9
    )
    np.testing.assert_allclose(functions.sinc_matrix(SPHINX, 1), np.eye(25), atol=1e-9)


def test_a_fixed_warp_is_that_matrix_on_the_log_energies(speech):
    plain = process(speech, features="fbank", **PLAIN).features
    warped = process(speech, features="fbank", **{**PLAIN, "warp": 1.137})
    np.testing.assert_allclose(warped.features, plain @ functions.sinc_matrix(SPHINX, 1.137).T, atol=0.03)
    np.testing.assert_allclose(warped.warp, 1.137)


def test_interpolated_energies_are_yomas_and_stay_sound_past_a_neighbour(rng):
    tables, x, centres = (
        build_tables(MODEL, True, "ife", "cepstral"),
        3 * rng.standard_normal(25),
        mel.band_centres(SPHINX),
    )
    frame, energy = subject_of(tables, x), np.exp(x)
    apply.warp_frame(tables.warp.warps, frame, 1.05)
    m, q = np.arange(24), np.arange(1, 25)
    moved = functions.warped_centres(SPHINX, 1.05)[m] - (centres[m] + centres[q]) / 2
    equation_3 = (energy[m] - energy[q]) / (centres[m] - centres[q]) * moved + (energy[m] + energy[q]) / 2
    np.testing.assert_allclose(frame.warped[:24], np.log(equation_3), atol=1e-3)
    apply.warp_frame(tables.warp.warps, frame, 1.4)
    wanted = np.log(np.interp(functions.warped_centres(SPHINX, 1.4), centres, energy))
    np.testing.assert_allclose(frame.warped[:25], wanted, atol=1e-3)


def test_moved_filters_are_triangles_at_the_warped_places(rng):
    tables, frame = build_tables(MODEL, True, "filterbank", "cepstral"), allocate(apply.WarpFrame)
    frame.power = power = rng.random(256)
    njit(lambda warps, s: apply._move_filters(warps, 45, 0.0, s.power, s.warped))(tables.warp.warps, frame)
    triangles = mel.triangles(SPHINX, functions.moved_bin_positions(SPHINX, apply.GRID[45]))
    np.testing.assert_allclose(frame.warped[:25], np.log(triangles @ power / triangles.sum(axis=1)), atol=1e-4)


@pytest.mark.parametrize("method", ["sinc", "ife", "filterbank"])
def test_each_method_undoes_a_scaling_of_the_formants(method):
    def features(scale, warp):
        found = process(vowels(scale), features="fbank", warp_method=method, **{**PLAIN, "warp": warp}).features[
            :, 2:19
        ]
        return found - found.mean(axis=0)

    assert spread_error(features(1.2, 1.2), features(1, 1.0)) < 0.45 * spread_error(
        features(1.2, 1.0), features(1, 1.0)
    )


def test_the_scale_cepstrum_moves_less_than_mfcc_when_formants_are_scaled():
    def movement(features):
        usual, scaled = (process(vowels(s), features=features, **PLAIN).features[12::25, 1:] for s in (1, 1.2))
        return np.linalg.norm(scaled - usual) / np.linalg.norm(usual - usual.mean(axis=0))

    assert movement("scale-cepstrum") < 0.85 * movement("mfcc")


@pytest.mark.parametrize("domain", ["cepstral", "fbank"])
def test_the_statistics_give_the_likelihoods_value_and_slope(domain):
    tables, gmm = build_tables(MODEL, True, "sinc", domain), MODEL.gmm(domain)
    x = MODEL.gmm("fbank").means[5]
    frame = subject_of(tables, x)

    def likelihood(warp):
        return gmm.posteriors((functions.sinc_matrix(SPHINX, warp) @ x @ canonical.projection(25, domain))[None])[1][0]

    assert canonical.log_likelihood(tables.warp.canonical, tables.warp.warps, frame, 1.1) == pytest.approx(
        likelihood(1.1), abs=0.01
    )
    at = selection.ANCHORS[4]
    value, slope = canonical.value_and_slope(tables.warp.canonical, tables.warp.warps, frame, 4)
    assert value == pytest.approx(likelihood(at), abs=0.1)
    assert slope == pytest.approx((likelihood(at * 1.002) - likelihood(at / 1.002)) / 0.004, rel=0.1, abs=0.5)


def test_the_choice_is_the_peak_of_the_hermite_curve():
    knots = np.log(selection.ANCHORS)
    values, slopes = -40 * (knots - 0.17) ** 2, -80 * (knots - 0.17)
    at = np.linspace(knots[0], knots[-1], 50)
    curve = np.append(values, slopes) @ selection.hermite_basis(knots, at)
    np.testing.assert_allclose(curve, scipy.interpolate.CubicHermiteSpline(knots, values, slopes)(at), atol=1e-9)
    tables, learned, selector = (
        build_tables(MODEL, True, "sinc", "cepstral"),
        allocate(selection.WarpStatistics),
        allocate(selection.SELECTOR),
    )
    selector.latest = np.append(values, slopes)
    for _ in range(400):
        learned.skipped = 4
        selection.update(tables.warp.curve, learned, selector, 1000.0)
    assert learned.target == pytest.approx(0.17, abs=0.005)


def test_the_local_warps_forward_filter(rng):
    state, transitions = allocate(local.FILTER), MODEL.arrays["local_transitions"]
    state.belief = belief = rng.dirichlet(np.ones(local.STATES))
    state.scores = scores = 5 * rng.standard_normal(local.STATES)
    belief = belief @ transitions * np.exp(local.ACOUSTIC_SCALE * 0.8 * scores)
    assert local.advance(transitions, state, 0.8) == pytest.approx(
        np.exp(belief @ local.OFFSETS / belief.sum()), rel=1e-5
    )


def test_registration_recovers_a_smooth_displacement():
    t, b = np.arange(120)[:, None], np.arange(25)

    def spectrogram(position):
        return np.cos(0.7 * position + t / 9) + np.cos(0.45 * position - t / 13)

    true = 0.8 * np.sin(t / 25) * np.cos(b / 14)
    found = registration.register(spectrogram(b - true), spectrogram(b), stiffness=0.5)
    assert np.abs(found - true).mean() < 0.2 * np.abs(true).mean()


@pytest.fixture(scope="module")
def voices(corpora):
    return {name: speakers_of(corpora / f"{name}-dev") for name in ("an4", "children", "librispeech")}


def final_warp(x, **fields):
    return process(x, **fields).warp[-1]


def test_one_pass_is_within_002_of_exhaustive_search(voices):
    gaps, grid = [], np.arange(0.74, 1.47, 0.01)
    for x in (x for group in voices.values() for x in group.values()):
        estimates, _ = estimates_of(32768 * x, allocate(Learned))
        spoken = restored(estimates)[estimates["frame_speech"] > selection.SPEECH_THRESHOLD, : SPHINX.bands]
        gaps.append(
            final_warp(x)
            - exhaustive_warp(MODEL.gmm("cepstral"), SPHINX, "cepstral", spoken - spoken.mean(axis=0), grid)
        )
    assert np.mean(np.abs(gaps) <= 0.02) >= 0.9, np.round(gaps, 3)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"warp_domain": "fbank"},
        {"warp_method": "ife"},
        {"warp_method": "filterbank"},
        {"preset": "kaldi"},
        {"preset": "telephone"},
    ],
    ids=str,
)
def test_resampled_speech_moves_the_warp_by_that_factor(voices, fields):
    speakers = [*voices["librispeech"].values(), *voices["an4"].values()][:: 2 if fields else 1]
    warps = [final_warp(x, sample_rate=16000, **fields) for x in speakers]
    for factor in (0.9, 1.1):
        moved = [final_warp(soxr.resample(x, 16000 * factor, 16000), sample_rate=16000, **fields) for x in speakers]
        ratios = np.divide(moved, warps)
        assert np.median(ratios) == pytest.approx(factor, abs=0.03)
        assert fields or np.mean(np.abs(ratios - factor) <= 0.03) >= 0.8, np.round(ratios, 3)


def as_thin_mp3(x):
    with av.open(file := io.BytesIO(), "w", format="mp3") as media:
        stream = media.add_stream("libmp3lame", rate=16000, layout="mono")
        stream.bit_rate = 16000
        media.mux(stream.encode(audio_frame(np.int16(32767 * x), 16000)) + stream.encode(None))
    return read_audio(file.getvalue())


@pytest.mark.parametrize(("preset", "rate"), [("sphinx", 11025), ("sphinx", "mp3"), ("kaldi", "mp3"), ("kaldi", 11025)])
def test_empty_top_bands_do_not_pull_the_warp_down(voices, preset, rate):
    gaps = []
    for whole in [*voices["librispeech"].values(), *[*voices["children"].values()][1::6]]:
        x = whole[: 10 * 16000]
        limited, own_rate = as_thin_mp3(x) if rate == "mp3" else (soxr.resample(x, 16000, rate), rate)
        gaps.append(final_warp(limited, preset=preset, sample_rate=own_rate) - final_warp(x, preset=preset))
    assert abs(np.mean(gaps)) < 0.03, np.round(gaps, 3)


def test_filled_bands_reach_no_output(speech):
    x = soxr.resample(soxr.resample(np.float32(speech), 16000, 8000), 8000, 16000)
    estimates, _ = estimates_of(x, allocate(Learned), warp="auto", noise="none")
    for each in estimates[estimates["frame_speech"] > selection.SPEECH_THRESHOLD][::40]:
        normalized = (restored(each) - each["mean"])[: SPHINX.bands]
        wanted = functions.sinc_matrix(SPHINX, each["warp"]) @ normalized
        np.testing.assert_allclose(normalized + each["warp_gain"][: SPHINX.bands], wanted, atol=0.05)


def test_children_are_covered_and_the_warp_does_not_jump(voices):
    tracks = [process(x).warp for x in voices["children"].values()]
    assert 1.15 < np.median([track[-1] for track in tracks]) < 1.3
    assert max(track[-1] for track in tracks) > 1.3
    assert max(np.abs(np.diff(np.log(track))).max() for track in tracks) < 0.011
    assert np.median([np.ptp(track[1200:]) for track in tracks]) < 0.05


def test_a_change_of_speaker_is_followed(voices):
    men = [x for name, x in voices["an4"].items() if name.startswith("m")]
    for man, child in zip(men[:6], voices["children"].values(), strict=False):
        for first, second in ((man, child), (child, man)):
            processor = Processor()
            before, wanted = processor.push(first).warp[-1], final_warp(second)
            assert abs(processor.process(second[: 20 * 16000]).warp[-1] - wanted) < min(0.07, abs(before - wanted) / 2)


def test_a_local_warp_follows_a_change_within_the_utterance(voices):
    x = next(iter(voices["librispeech"].values()))
    parts = [x[: 20 * 16000], *(soxr.resample(x[64000:96000], 16000 * factor, 16000) for factor in (1.08, 0.92))]
    processors = [Processor(Config(warp=warp)) for warp in ("local", "auto")]
    offsets = []
    for part in parts:
        each, whole = (processor.push(part) for processor in processors)
        offsets.append(np.log(each.warp / whole.warp)[each.speech > 0.7].mean())
    assert abs(offsets[0]) < 0.015
    assert offsets[1] - offsets[2] > 0.035


def test_the_warp_after_10_s_tells_the_gender_of_unseen_adults(corpora):
    warps, women = [], []
    for name in ("an4-train", "an4-dev", "librispeech-dev"):
        genders = read_table(corpora / name / "spk2gender")
        for speaker, x in speakers_of(corpora / name).items():
            warps.append(final_warp(x[:160000]))
            women.append(genders[speaker] == "f")
    assert max(np.mean((np.array(warps) > threshold) == women) for threshold in warps) >= 0.95


def test_noise_at_10_db_hardly_moves_the_warp(corpora, voices):
    for path in (corpora / "noise").glob("*.flac"):
        noise = soundfile.read(path)[0]
        moves = [
            final_warp(x + np.resize(noise, len(x)) * x.std() / noise.std() / 10**0.5) - final_warp(x)
            for x in voices["an4"].values()
        ]
        assert np.mean(np.abs(moves)) <= 0.04
