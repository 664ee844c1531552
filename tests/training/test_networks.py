"""The trainer of the mask and the focus network, and the kernels against the same networks in PyTorch."""

import importlib
import itertools
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from evenvoice import Config, Processor
from evenvoice.engine.compiled.records import allocate
from evenvoice.engine.enhance import focus, mask, mask_network
from evenvoice.engine.learned import Learned
from evenvoice.engine.model.file import read_arrays
from evenvoice.presets import PRESETS
from evenvoice.training.sampling import Material
from support import SAMPLE, lacking, made_up_room, process, whisper_weights
from trainer.estimates import estimates_of
from trainer.simulation.codecs import through_a_codec

LENGTH = 3 << 15
NEURAL = "descent losses teacher mask_examples mask_network focus_examples focus_fit focus_network"


@pytest.fixture(scope="module")
def trainer():
    """Its modules by name, and `torch`. They are imported only here, since PyTorch is optional and slow to load."""
    names = ["__main__", "simulation.bystanders", *NEURAL.split()]
    try:
        modules = {name.split(".")[-1]: importlib.import_module(f"trainer.{name}") for name in names}
    except ModuleNotFoundError as error:
        lacking(f"the extra `refiner` ({error})")
    torch = importlib.import_module("torch")
    torch.set_num_threads(1)
    return SimpleNamespace(torch=torch, **modules)


@pytest.fixture
def maker(trainer, speech, rng):
    material = Material([speech, speech[::-1].copy()], rooms=[made_up_room(rng, 0.4)])
    return lambda seed: trainer.bystanders.MixtureMaker(np.random.default_rng(seed), material, LENGTH)


@pytest.fixture
def with_weights(monkeypatch):
    """Makes the engine run the given arrays in the place of the shipped ones."""

    def forget():
        focus.tables_of.cache_clear()
        mask.tables_of.cache_clear()

    def use(arrays):
        monkeypatch.setattr(mask_network, "shipped", lambda _: arrays)
        forget()

    yield use
    forget()


@pytest.mark.parametrize("preset", ["sphinx", "telephone"])
def test_the_focus_kernels_are_the_network_in_pytorch(trainer, with_weights, speech, preset):
    """With random weights, whose answer is made to waver so that both profiles learn."""
    torch, samples = trainer.torch, speech[:48000]
    torch.manual_seed(1)
    model = trainer.focus_network.FocusNetwork().requires_grad_(False)
    observed = trainer.focus_examples.observe(preset, samples)
    observed = type(observed)(*(torch.tensor(np.array(part))[:, None] for part in observed))
    empty = trainer.focus_network.Memory.empty(1)
    model.slices.output *= 8
    model.verdicts.weight[0] *= 120
    for _ in range(3):  # The profiles feed back into the answer.
        model.verdicts.bias[0] -= model(observed, empty)[0].talker.median() + 0.7
    answer, memory = model(observed, empty)

    with_weights(model.arrays())
    processor, masks = Processor(Config(preset=preset, focus="near")), []
    learned = processor._learned
    work = processor._core.mono.bindings["focus"].memory.work  # The profiles may overrule a mask, so read its source.
    for start in range(0, len(samples), PRESETS[preset].hop):
        if len(processor.push(samples[start:][: PRESETS[preset].hop])):
            masks.append(work.slices.logits[len(masks) % mask_network.STRIDE].copy())
    processor.flush()
    assert memory.profiles[..., -1].min() > 1 and answer.masks.std() > 0.5
    for profile, wanted in zip((learned.focus.talker, learned.focus.others), memory.profiles[0], strict=True):
        spectrum, voiceprint, _, drr, weight = wanted.split(trainer.focus_network._PARTS)
        np.testing.assert_allclose(profile.weight, weight, rtol=0.1)
        np.testing.assert_allclose(profile.spectrum, spectrum, atol=0.15)
        np.testing.assert_allclose(profile.voiceprint, voiceprint, atol=0.02)
        np.testing.assert_allclose(profile.drr, drr, atol=0.01)
    assert np.abs(masks - answer.masks[0, : len(masks)].numpy()).mean() < 0.03 * answer.masks.std()


def test_the_mask_kernels_are_the_network_in_pytorch(trainer, with_weights, speech, rng):
    torch, samples = trainer.torch, speech[:32000] + 2 * speech.std() * rng.standard_normal(32000)
    torch.manual_seed(1)
    model = trainer.mask_network.MaskNetwork().requires_grad_(False)
    model.output *= 8
    features = estimates_of(samples, allocate(Learned))[1]["features"][:: mask_network.STRIDE, None]
    logits = model(*(torch.tensor(features[part]) for part in ("spectral", "scalars")))[0][0]

    with_weights(model.arrays())
    got, _ = estimates_of(samples, allocate(Learned), target="neural")
    wanted = 0.15 + 0.85 * logits[: len(got)].sigmoid().numpy()  # In this much noise the gains count in full.
    spoken = got["speech_frames"] > 10
    assert wanted.std() > 0.1 and np.abs(got["noise_mask"] - wanted)[spoken].mean() < 0.003


def test_a_bystander_is_weaker_than_the_talker_and_the_bounds_are_in_order(trainer, maker):
    gaps, maker = [], maker(seed=0)
    for _ in range(12):
        mixture = maker.draw()
        talking, meddling = (np.repeat(rows.any(0), 160) for rows in np.split(mixture.speaking, [2]))
        assert meddling.any() or np.abs(mixture.bystander).max() < 0.1
        if meddling.any() and talking.any():
            gaps.append(
                20 * np.log10(mixture.talker[talking.nonzero()].std() / mixture.bystander[meddling.nonzero()].std())
            )
    assert len(gaps) >= 4 and 6 < np.median(gaps) < 20
    magnitudes = np.concatenate([trainer.focus_examples.draw_example(maker)[1].magnitudes for _ in range(3)])
    heard, least, most = np.moveaxis(magnitudes, 2, 0)
    assert (least <= most).all() and (most <= heard).all() and least.any()


def test_a_codec_changes_the_sound_but_neither_its_level_nor_its_timing(speech, rng):
    x = np.float32(speech[:32000] / speech.std())
    for _ in range(8):
        assert 1e-3 < np.std(through_a_codec(rng, x, 16000) - x) < 0.7 * x.std()


def test_a_moving_talkers_mixture_holds_the_sound_to_aim_for(trainer, speech, rng, monkeypatch):
    for share in ("_IN_A_ROOM", "_MOVING", "_QUIET"):
        monkeypatch.setattr(trainer.mask_examples, share, 1.0)
    maker = trainer.mask_examples.ExampleMaker(rng, Material([speech], rooms=[made_up_room(rng, 0.4)]), LENGTH)
    assert np.std(np.subtract(*maker._places())) > 0.5
    similarities = [np.corrcoef(maker.draw()[2:])[0, 1] for _ in range(4)]
    assert min(similarities) > 0.4 and max(similarities) < 0.995  # The rest is late reverberation.


def test_descent_lowers_the_focus_networks_loss(trainer, maker, monkeypatch):
    """On the same streams before and after, which are drawn apart from those that it learns from."""
    fit, descent = trainer.focus_fit, trainer.descent
    for name, value in {"STREAMS": 6, "_BATCH": 6, "_SPAN": 16}.items():
        monkeypatch.setattr(fit, name, value)
    monkeypatch.setattr(descent, "_WARM_UP", 1)
    trainer.torch.manual_seed(0)
    model = trainer.focus_network.FocusNetwork()

    def loss():
        with trainer.torch.no_grad():
            steps = itertools.islice(fit.on_mixtures(model, maker(seed=1), 0), 12)
            return sum(parts[0].item() for parts in steps)  # The mask's.

    before, source = loss(), maker(seed=2)
    stage = descent.Stage("spectra", 20, 0.01, partial(fit.on_mixtures, model, source))
    descent.descend(model, [stage], source.rng, None, print)
    assert loss() < 0.85 * before


def test_whispers_encoder_and_its_words_prefer_the_ideal_mask_to_none(trainer, speech, rng):
    whisper_weights()
    torch, losses, teacher = trainer.torch, trainer.losses, trainer.teacher.Teacher("openai/whisper-tiny")
    clean = np.float32(speech[:64000] / speech.std()).reshape(2, -1)
    noisy = clean + 2 * rng.standard_normal(clean.shape, np.float32)
    wanted, heard = (losses.spectra(torch.from_numpy(x)) for x in (clean, noisy))
    fine = torch.eye(128)[losses._FINE_BAND]
    ideal = ((wanted.abs().square() @ fine) / (heard.abs().square() @ fine)).sqrt().logit(1e-3)
    masked, unmasked = (losses.encoder_loss(teacher, x, heard, wanted) for x in (ideal, ideal + 30))
    assert masked < 0.7 * unmasked
    masked, unmasked = (losses.word_loss(teacher, x[0], heard[0], "This is a test") for x in (ideal, ideal + 30))
    assert masked < unmasked


def test_a_run_that_is_stopped_and_resumed_ends_where_an_unbroken_one_does(trainer, tmp_path, monkeypatch):
    torch, descent = trainer.torch, trainer.descent
    monkeypatch.setattr(descent, "_SAVED", 4)

    def run(checkpoint, stop_after=None):
        torch.manual_seed(0)
        model, rng, steps = torch.nn.Linear(24, 32), np.random.default_rng(0), itertools.count()

        def losses(_):
            while next(steps) != stop_after:
                yield model(torch.from_numpy(rng.random((8, 24), np.float32))).square().mean()
            raise KeyboardInterrupt

        descent.descend(model, [descent.Stage(name, 10, 0.1, losses) for name in "ab"], rng, checkpoint, print)
        return model.weight.detach().numpy()

    for stop_after in (6, 11):
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path / "checkpoint", stop_after)
    np.testing.assert_array_equal(run(tmp_path / "checkpoint"), run(None))


def test_the_recipe_writes_weights_that_the_engine_runs(trainer, with_weights, tmp_path, speech, rng, monkeypatch):
    monkeypatch.setattr(trainer.focus_fit, "MIXTURE", LENGTH)
    monkeypatch.setattr(trainer.focus_fit, "_BATCH", 2)
    for name, sound in {"speech": np.tile(speech, 3), "noise": speech[::-1], "room": made_up_room(rng, 0.4)}.items():
        (tmp_path / name).mkdir()
        soundfile.write(tmp_path / name / "a.wav", sound, soundfile.info(SAMPLE).samplerate)
    speech_folder, noises, rooms, output = (tmp_path / name for name in ("speech", "noise", "room", "focus.npz"))
    trainer.__main__.main([speech_folder], noises, [rooms], output, focus_steps=2, credit="Someone")
    trainer.torch.set_flush_denormal(False)
    header, arrays = read_arrays(output, mask_network.FORMAT, mask_network.VERSION, "")
    assert header["credit"] == "Someone" and arrays.keys() == mask_network.shipped("focus").keys()
    with_weights(arrays)
    assert np.isfinite(process(speech[:8000], focus="near").features).all()
