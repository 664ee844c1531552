"""Train a model: the clean GMM, then the band-gain network on noisy mixtures, then the canonical GMMs."""

from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from evenvoice.config import Config, PresetName, WarpDomain
from evenvoice.engine import analysis
from evenvoice.engine.compiled.records import COMPONENTS, Floats, allocate
from evenvoice.engine.learned import Learned
from evenvoice.engine.model.file import Model
from evenvoice.engine.stream.processor import Processor, processor_on
from evenvoice.engine.warp.canonical import projection
from evenvoice.engine.warp.local import STATES
from evenvoice.errors import DataError
from evenvoice.presets import PRESETS, Preset
from evenvoice.training.classic import canonical, measure
from evenvoice.training.classic.clean import fit_clean
from evenvoice.training.classic.examples import ExampleMaker
from evenvoice.training.classic.gain_fit import fit_gain_network
from evenvoice.training.sampling import Piece, Reporter, Sources, gather

_LEAST_FRAMES_PER_COMPONENT = 8


def train(sources: Sources, name: PresetName, steps: int, seed: int, reporter: Reporter) -> dict[str, NDArray[Any]]:
    """A model's arrays. The same sources, `steps` and `seed` give the same ones on the same machine."""
    preset = PRESETS[name]
    rng = np.random.default_rng(seed)
    voices, material = gather(sources, preset.rate, rng, reporter)

    reporter.begin("Fitting the clean GMM", 1)
    arrays: dict[str, NDArray[Any]] = dict(fit_clean(preset, voices, rng))
    tables = allocate(analysis.AnalysisTables)
    analysis.prepare(tables, preset, arrays, remove_dc_offset=True)

    reporter.begin("Fitting the band-gain network", steps)
    arrays |= fit_gain_network(ExampleMaker(rng, preset, tables, material), steps, reporter.advance)
    return arrays | fit_warp_models(name, arrays, voices, rng, reporter)


def fit_warp_models(
    name: PresetName,
    arrays: dict[str, NDArray[Any]],
    voices: Sequence[Piece],
    rng: np.random.Generator,
    reporter: Reporter,
) -> dict[str, NDArray[Any]]:
    preset = PRESETS[name]
    found: dict[str, NDArray[Any]] = {}
    reporter.begin("Fitting the canonical GMMs", canonical.ROUNDS * len(get_args(WarpDomain)))
    config = Config(preset=name, features="fbank", warp="none", cmn=False)
    unwarped = Model(name, arrays | _blank_warp_models(preset))
    recordings = [_speech(preset, voice, processor_on(config, unwarped, allocate(Learned))) for voice in voices]
    if sum(map(len, recordings)) < _LEAST_FRAMES_PER_COMPONENT * COMPONENTS:
        raise DataError("The corpus holds too little speech to train on. Give more, or check that it is speech.")
    for domain in get_args(WarpDomain):
        gmm, warps = canonical.fit_canonical(preset, domain, recordings, rng, reporter.advance)
        found |= {f"{domain}_weights": gmm.weights, f"{domain}_means": gmm.means, f"{domain}_variances": gmm.variances}
        if domain == "cepstral":
            found["local_transitions"] = canonical.fit_local_transitions(preset, gmm, recordings, warps)
    return found


def _speech(preset: Preset, voice: Piece, processor: Processor) -> Floats:
    """The frames that the warp will be chosen on: cleaned by VTS, speech only, and less their mean."""
    cleaned = processor.process(voice).features
    frames = cleaned[measure.speech_frames(cleaned)]
    return np.asarray(frames - frames.mean(axis=0))


def _blank_warp_models(preset: Preset) -> dict[str, NDArray[Any]]:
    """Placeholders for the warp's arrays, which a model must have but a processor with no warp never reads."""
    shape = COMPONENTS, projection(preset.bands, "cepstral").shape[1]
    blanks = {"cepstral_weights": shape[:1], "cepstral_means": shape, "cepstral_variances": shape}
    return {name: np.ones(size) for name, size in (blanks | {"local_transitions": (STATES, STATES)}).items()}
