"""Train a model: the clean GMM, then the corrector on what VTS makes of noisy scenes, then the canonical GMMs."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, get_args

import numpy as np
from numpy.typing import NDArray

from evenvoice.config import Config, PresetName, WarpDomain
from evenvoice.engine import listening
from evenvoice.engine.chain import Chain
from evenvoice.engine.compiled.records import COMPONENTS, Floats, allocate
from evenvoice.engine.model.file import Model
from evenvoice.engine.state import LEARNED
from evenvoice.engine.warp.canonical import projection
from evenvoice.engine.warp.local import STATES
from evenvoice.errors import DataError
from evenvoice.io.corpora.utterance import Utterance
from evenvoice.presets import PRESETS, Preset, Seconds
from evenvoice.training import canonical, measure
from evenvoice.training.clean import fit_clean
from evenvoice.training.correction import fit_corrector
from evenvoice.training.sampling import Material, Piece, read_rooms, sample_corpus
from evenvoice.training.scenes import SceneMaker

_LEAST: Seconds = 20


class Reporter(Protocol):
    def begin(self, stage: str, steps: int) -> None: ...
    def advance(self) -> None: ...
    def warn(self, message: str) -> None: ...


class Sources(NamedTuple):
    """The first corpus gives the GMMs, and so the reference speaker. All of them teach the corrector."""

    corpora: Sequence[Sequence[Utterance]]
    noises: Sequence[Utterance] = ()
    rooms: Sequence[Utterance] = ()


def gather(sources: Sources, rate: int, rng: np.random.Generator, reporter: Reporter) -> tuple[list[Piece], Material]:
    def sample(utterances: Sequence[Utterance]) -> list[Piece]:
        return sample_corpus(utterances, rate, rng, reporter.advance, reporter.warn) if utterances else []

    reporter.begin("Reading the corpora", sum(map(len, (*sources.corpora, sources.noises))))
    reference, *others = map(sample, sources.corpora)
    if (seconds := sum(map(len, reference)) / rate) < _LEAST:
        raise DataError(
            f"The corpus holds {seconds:.1f} s of usable audio. Give at least {_LEAST:g} s, and better an hour."
        )
    noises, rooms = sample(sources.noises), read_rooms(sources.rooms, rate, reporter.warn) if sources.rooms else []
    for flag, given, usable in (("--noises", sources.noises, noises), ("--rooms", sources.rooms, rooms)):
        if given and not usable:
            raise DataError(f"No file of {flag} can be used. Give others, or leave {flag} out.")
    return reference, Material([*reference, *(piece for other in others for piece in other)], noises, rooms)


def train(sources: Sources, name: PresetName, steps: int, seed: int, reporter: Reporter) -> dict[str, NDArray[Any]]:
    """A model's arrays. The same sources, `steps` and `seed` give the same ones on the same machine."""
    preset, rng = PRESETS[name], np.random.default_rng(seed)
    voices, material = gather(sources, preset.rate, rng, reporter)

    reporter.begin("Fitting the clean GMM", 1)
    arrays: dict[str, NDArray[Any]] = dict(fit_clean(preset, voices, rng))
    tables = allocate(listening.TABLES)
    listening.prepare(tables, preset, arrays, remove_mean=True)

    reporter.begin("Fitting the corrector", steps)
    arrays |= fit_corrector(SceneMaker(rng, preset, tables, material), steps, reporter.advance)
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
    recordings = [_speech(preset, voice, Chain(config, unwarped, allocate(LEARNED))) for voice in voices]
    if sum(map(len, recordings)) < 8 * COMPONENTS:
        raise DataError("The corpus holds too little speech to train on. Give more, or check that it is speech.")
    for domain in get_args(WarpDomain):
        gmm, warps = canonical.fit_canonical(preset, domain, recordings, rng, reporter.advance)
        found |= {f"{domain}_weights": gmm.weights, f"{domain}_means": gmm.means, f"{domain}_variances": gmm.variances}
        if domain == "cepstral":
            found["local_transitions"] = canonical.fit_local_transitions(preset, gmm, recordings, warps)
    return found


def _speech(preset: Preset, voice: Piece, processor: Chain) -> Floats:
    """The frames that the warp will be chosen on: cleaned by VTS, speech only, and less their mean."""
    cleaned = processor.process(voice).features
    frames = cleaned[measure.speech_frames(cleaned)]
    return np.asarray(frames - frames.mean(axis=0))


def _blank_warp_models(preset: Preset) -> dict[str, NDArray[Any]]:
    """Fills the places that a processor with no warp never reads."""
    shape = COMPONENTS, projection(preset.bands, "cepstral").shape[1]
    blanks = {"cepstral_weights": shape[:1], "cepstral_means": shape, "cepstral_variances": shape}
    return {name: np.ones(size) for name, size in (blanks | {"local_transitions": (STATES, STATES)}).items()}
