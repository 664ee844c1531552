"""The trainer of the refiner and the focus network, and the kernels against the same networks in PyTorch."""

import importlib
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from evenvoice import Config
from evenvoice.engine.compiled.records import allocate
from evenvoice.engine.estimator import Estimator
from evenvoice.engine.model.file import read_arrays
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.neural import focus, network, refiner
from evenvoice.engine.state import LEARNED
from evenvoice.engine.tables import build_tables
from evenvoice.presets import PRESETS
from evenvoice.training.sampling import Material
from support import SAMPLE, lacking, made_up_room, process

LENGTH = 3 << 15


@pytest.fixture(scope="module")
def trainer():
    """Its modules by name, and `torch`. They are imported only here, since PyTorch is optional and slow to load."""
    names = ["__main__", "bystanders", "descent", "examples", "focus_examples", "focus_fit", "focus_network", "network"]
    try:
        modules = {name.strip("_"): importlib.import_module(f"evenvoice.training.refiner.{name}") for name in names}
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
        refiner._tables.cache_clear()

    def use(arrays):
        monkeypatch.setattr(network, "shipped", lambda _: arrays)
        forget()

    yield use
    forget()


def estimator_for(config):
    learned, tables = allocate(LEARNED), build_tables(model_for(config), True, "sinc", "cepstral")
    return Estimator(config, PRESETS[config.preset], tables, learned), learned


@pytest.mark.parametrize("preset", ["sphinx", "telephone"])
def test_the_focus_kernels_are_the_network_in_pytorch(trainer, with_weights, speech, preset):
    """With random weights, whose answer is made to waver so that both profiles learn."""
    torch, samples = trainer.torch, speech[:48000]
    torch.manual_seed(1)
    model = trainer.focus_network.FocusNetwork().requires_grad_(False)
    observed = trainer.focus_examples.observe(Config(preset=preset), samples)
    observed = type(observed)(*(torch.tensor(np.array(part))[:, None] for part in observed))
    empty = trainer.focus_network.Memory.empty(1)
    model.slices.output *= 8
    model.verdicts.weight[0] *= 20
    model.verdicts.bias[0] -= model(observed, empty)[0].talker.median()
    answer, memory = model(observed, empty)

    with_weights(model.arrays())
    estimator, learned = estimator_for(Config(preset=preset, focus="near"))
    work, masks = (
        estimator._focus[1][0].work,
        [],
    )  # The engine's rules may overrule a mask, so it is read at its source.
    for start in range(0, len(samples), PRESETS[preset].hop):
        if len(estimator.push(samples[start:][: PRESETS[preset].hop].astype(np.float32), False)[0]):
            masks.append(work.slices.logits[len(masks) % network.STRIDE].copy())
    estimator.push(np.empty(0, np.float32), True)
    assert memory.weight.min() > 1 and answer.masks.std() > 0.5
    np.testing.assert_allclose(learned.focus.weight, memory.weight[0], rtol=0.1)
    np.testing.assert_allclose(learned.focus.spectrum, memory.spectrum[0], atol=0.15)
    np.testing.assert_allclose(learned.focus.voiceprint, memory.voiceprint[0], atol=0.02)
    np.testing.assert_allclose(learned.focus.drr, memory.drr[0], atol=0.01)
    assert np.abs(masks - answer.masks[0, : len(masks)].numpy()).mean() < 0.03 * answer.masks.std()


def test_the_refiners_kernels_are_the_network_in_pytorch(trainer, with_weights, speech, rng):
    torch, config = trainer.torch, Config(target="neural")
    samples = speech[:32000] + 2 * speech.std() * rng.standard_normal(32000)
    torch.manual_seed(1)
    model = trainer.network.Network().requires_grad_(False)
    model.output *= 8
    evidence = trainer.examples.describe(config, samples, allocate(LEARNED))
    logits = model(*(torch.from_numpy(part[:: network.STRIDE, None]) for part in evidence))[0][0]

    with_weights(model.arrays())
    estimator, _ = estimator_for(config)
    got, _ = estimator.push(samples.astype(np.float32), True)
    refiner.Refiner(config).push(got, *estimator.waiting(), True)
    wanted = 0.15 + 0.85 * logits[: len(got)].sigmoid().numpy()  # In this much noise the gains count in full.
    spoken = got["speech_frames"] > 10
    assert wanted.std() > 0.1 and np.abs(got["fine_gain"] - wanted)[spoken].mean() < 0.003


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

    before, teacher = loss(), maker(seed=2)
    stage = descent.Stage("mixtures", 20, 0.01, lambda first: fit.on_mixtures(model, teacher, first))
    descent.descend(model, [stage], teacher.rng, None, print)
    assert loss() < 0.85 * before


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
    trainer.main.main([speech_folder], noises, [rooms], output, focus_steps=2, credit="Someone")
    trainer.torch.set_flush_denormal(False)
    header, arrays = read_arrays(output, network.FORMAT, network.VERSION, "")
    assert header["credit"] == "Someone" and arrays.keys() == network.shipped("focus").keys()
    with_weights(arrays)
    assert np.isfinite(process(speech[:8000], focus="near").features).all()
