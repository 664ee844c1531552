"""`evenvoice train`, and the model file."""

import io
import json
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.stats
import soundfile
import soxr
from hypothesis import given
from hypothesis import strategies as st

from evenvoice import Config, EvenvoiceError, Processor
from evenvoice.engine.estimate import LOOK_AHEAD
from evenvoice.engine.model.file import SHIPPED, read_model, write_arrays
from evenvoice.engine.model.gmm import fit_gmm
from evenvoice.engine.noise.gain_network import INPUTS, WIDTH
from evenvoice.engine.warp.functions import sinc_matrix
from evenvoice.io.corpora.utterance import Utterance
from evenvoice.presets import MODELS, PRESETS
from evenvoice.training import sampling
from evenvoice.training.classic import canonical, gain_fit, gain_network
from evenvoice.training.classic.examples import Example
from support import PLAIN, SAMPLE, command, made_up_room, process


def test_em_finds_known_gaussians_and_never_lowers_the_likelihood(rng):
    x = np.concatenate([rng.normal(-3, 0.5, (3000, 2)), rng.normal(2, 1, (1000, 2))])
    gmm, scores = fit_gmm(x, 2, 0, rng), []
    for _ in range(25):
        gmm = gmm.refit(x, 1)
        scores.append(gmm.posteriors(x)[1].mean())
    assert (np.diff(scores) > -1e-6).all()
    np.testing.assert_allclose(np.sort(gmm.means[:, 0]), [-3, 2], atol=0.1)
    densities = [
        scipy.stats.multivariate_normal(m, np.diag(v)).pdf(x) for m, v in zip(gmm.means, gmm.variances, strict=True)
    ]
    assert scores[-1] == pytest.approx(np.log(gmm.weights @ densities).mean(), abs=1e-4)


def test_the_gain_networks_gradients_match_finite_differences(rng):
    parameters = {
        name: v + 0.05 * rng.standard_normal(v.shape) for name, v in gain_network.initial_parameters(rng).items()
    }
    shape, memory = (12 - LOOK_AHEAD, 2), rng.standard_normal((2, WIDTH)) / 3
    inputs, level, labels = rng.standard_normal((12, 2, INPUTS)), rng.standard_normal(shape), rng.random((2, *shape))
    scene = Example(inputs, *3 * rng.standard_normal((2, *shape, 25)), level, *1.0 * (labels > 0.5))

    def loss(values):
        forward = gain_network.Pass(values, scene.inputs, memory)
        return forward, *gain_fit.loss(forward.outputs, scene, gain_fit.error_metric(25).astype(float))

    forward, _, d_outputs = loss(parameters)
    for name, gradient in forward.gradients(d_outputs).items():
        step = 1e-7 * rng.standard_normal(gradient.shape)
        up, down = (loss(parameters | {name: parameters[name] + sign * step})[1] for sign in (1, -1))
        assert np.sum(gradient * step) == pytest.approx((up - down) / 2, rel=1e-3), name


def test_the_canonical_gmm_recovers_the_warps_of_its_speakers(speech, rng):
    frames = process(speech, features="fbank", warp="none")
    x, preset, true = frames.features[frames.speech > 0.7], PRESETS["sphinx"], np.exp(np.linspace(-0.06, 0.06, 24))
    recordings = [
        (x - x.mean(axis=0)) @ sinc_matrix(preset, 1 / warp).T + 0.3 * rng.standard_normal(x.shape) for warp in true
    ]
    _, warps = canonical.fit_canonical(preset, "cepstral", recordings, rng, lambda: None)
    assert np.corrcoef(warps, true)[0, 1] > 0.9


def test_training_is_seeded_and_its_model_works(tmp_path, speech, rng):
    for factor in (0.9, 0.95, 1.05, 1.1):
        soundfile.write(tmp_path / f"{factor}.wav", soxr.resample(speech, 16000 * factor, 16000), 16000)
    for name, seed in [("a", 1), ("b", 1), ("c", 2)]:
        done = command(
            "train",
            tmp_path,
            "-o",
            tmp_path / f"{name}.npz",
            "--preset",
            "telephone",
            "--steps",
            10,
            "--seed",
            seed,
            "--credit",
            "Ours",
        )
        assert done.returncode == 0
    assert "Fitting the band-gain network" in done.stderr
    assert (tmp_path / "a.npz").read_bytes() == (tmp_path / "b.npz").read_bytes()
    assert read_model(tmp_path / "a.npz").fingerprint != read_model(tmp_path / "c.npz").fingerprint
    assert read_model(tmp_path / "a.npz").credit == "Ours"
    hiss, same = rng.standard_normal(40000) / 100, {"preset": "telephone", "features": "fbank", **PLAIN}
    assert (
        process(hiss, **same | {"noise": "vts", "model": tmp_path / "a.npz"}).features.mean()
        < process(hiss, **same).features.mean() - 1
    )


def test_training_takes_noises_and_rooms_and_names_a_file_that_is_no_room(tmp_path, speech, rng):
    for folder in ("speech", "noises", "rooms"):
        (tmp_path / folder).mkdir()
    for factor in (0.9, 0.95, 1.05, 1.1):
        soundfile.write(tmp_path / f"speech/{factor}.wav", soxr.resample(speech, 16000 * factor, 16000), 16000)
    soundfile.write(tmp_path / "noises/hum.flac", np.sin(np.arange(20000) / 9) / 4, 22050)
    soundfile.write(tmp_path / "rooms/hall.wav", np.pad(made_up_room(rng, 0.5, 48000), (9000, 0)), 48000)
    soundfile.write(tmp_path / "rooms/talk.wav", speech, 16000)
    same = ["train", "speech", SAMPLE, "--preset", "lhotse", "--steps", 5, "--noises", "noises"]
    done = command(*same, "--rooms", "rooms", "-o", "a.npz", cwd=tmp_path)
    assert (done.returncode, "warning: talk: This does not die away" in done.stderr) == (1, True)
    model = read_model(tmp_path / "a.npz")
    assert (model.preset, "CORPUS CORPUS --noises NOISES --rooms ROOMS" in model.recipe) == ("kaldi", True)
    assert "No file of --rooms can be used" in command(*same, "--rooms", "speech", "-o", "b.npz", cwd=tmp_path).stderr


def test_too_little_audio_is_refused_and_leaves_no_file(tmp_path):
    assert "at least 20 s" in command("train", SAMPLE, "-o", tmp_path / "model.npz").stderr
    assert not list(tmp_path.iterdir())


def test_memory_does_not_grow_with_the_corpus(tmp_path, speech, rng):
    soundfile.write(tmp_path / "a.wav", speech, 16000)
    ten_hours = [Utterance(str(n), str(n % 500), tmp_path / "a.wav") for n in range(36000 * 16000 // len(speech))]
    tracemalloc.start()
    voices = sampling.sample_corpus(ten_hours, 16000, rng, lambda: None, pytest.fail)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sum(map(len, voices)) / 16000 == pytest.approx(sampling.BUDGET, rel=0.01)
    assert peak < 130e6


@pytest.mark.parametrize("preset", MODELS)
def test_a_shipped_model_is_small_and_has_its_credit_and_recipe(preset):
    model = read_model(SHIPPED / f"{preset}.npz")
    assert (SHIPPED / f"{preset}.npz").stat().st_size < 300_000
    assert all(name in model.credit for name in ("LibriSpeech", "AN4", "speechocean762", "Conner", "MacLeod"))
    assert model.recipe == read_model(SHIPPED / "sphinx.npz").recipe.replace("sphinx", preset)


def rewritten(header=None, **arrays):
    file, model = io.BytesIO(), read_model(SHIPPED / "sphinx.npz")
    write_arrays(
        file,
        {"format": "evenvoice-model", "version": 2, "preset": "sphinx", **(header or {})},
        {**model.arrays, **arrays},
    )
    return file.getvalue()


def pickled():
    file = io.BytesIO()
    np.savez(file, header=np.array(json.dumps({"format": "evenvoice-model", "version": 1}), object))
    assert zipfile.is_zipfile(file)
    return file.getvalue()


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: (SHIPPED / "kaldi.npz").read_bytes(), "preset kaldi, but the config has sphinx"),
        (lambda: rewritten({"version": 3}), "version 3.*up to 2"),
        (lambda: rewritten({"format": "evenvoice-hmm"}), "'evenvoice-hmm', not 'evenvoice-model'"),
        (lambda: rewritten(clean_means=np.zeros((64, 3))), "clean_means"),
        (lambda: rewritten(clean_variances=np.zeros((64, 25))), "clean_variances"),
        (lambda: rewritten(usual_channel=np.full(25, np.nan)), "usual_channel"),
        (lambda: rewritten()[:5000], "damaged"),
        (pickled, "not an evenvoice model"),
    ],
)
def test_a_wrong_model_is_refused(tmp_path, make, said):
    (tmp_path / "model.npz").write_bytes(make())
    with pytest.raises(EvenvoiceError, match=said):
        Processor(Config(model=tmp_path / "model.npz"))


@given(st.integers(-3000, 3000), st.integers(1, 255))
def test_a_changed_byte_is_caught_or_harmless(tmp_path, place, flip):
    data = bytearray((SHIPPED / "sphinx.npz").read_bytes())
    data[place] ^= flip
    (tmp_path / "model.npz").write_bytes(data)
    try:
        assert read_model(tmp_path / "model.npz").fingerprint == read_model(SHIPPED / "sphinx.npz").fingerprint
    except EvenvoiceError as error:
        assert "damaged" in str(error)
