"""Utterances as the HMM sees them. `Take` is the public name for one."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from evenvoice.config import Config, preset_of
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.outputs.deltas import with_deltas
from evenvoice.engine.spectrum.cepstra import mfcc_matrix
from evenvoice.engine.stream.speakers import SpeakerMemory
from evenvoice.errors import AudioWarning, DataError
from evenvoice.io.corpora.listing import list_transcribed
from evenvoice.io.corpora.reading import CorpusReader
from evenvoice.io.corpora.utterance import by_speaker
from evenvoice.presets import CEPSTRA

ORDERS = 3  # An observation has the cepstra, their deltas and their delta-deltas.
DIMENSIONS = ORDERS * CEPSTRA


@dataclass(frozen=True, eq=False)
class Take:
    """One utterance. `log_mel` is (frames, bands), less its own mean, as in all the papers."""

    key: str
    speaker: str
    words: tuple[str, ...]
    log_mel: Floats


def front_end(config: Config) -> Config:
    """The config that gives a take's energies. Only the preset, noise and warp settings of `config` matter."""
    if config.features == "scale-cepstrum" or preset_of(config).bands < CEPSTRA:
        raise DataError(f"The HMM works on {CEPSTRA} MFCCs. Leave features out, and give at least that many bands.")
    target = config.target or "classic"  # This recognizer is a GMM, whichever preset's bands it is given.
    return replace(config, features="fbank", cmn=False, deltas=0, audio=False, target=target)


def make_take(key: str, speaker: str, text: str, log_mel: Floats) -> Take:
    if len(log_mel):
        log_mel = log_mel - log_mel.mean(axis=0)
    return Take(key, speaker, tuple(text.upper().split()), log_mel)


def observations(log_mel: Floats) -> Floats:
    """(frames, DIMENSIONS). The HMM's code calls one take's observations `x`, and a list of those `xs`."""
    return with_deltas(np.asarray(log_mel @ mfcc_matrix(log_mel.shape[1])))


def load_takes(
    data_dir: str | os.PathLike[str],
    config: Config,
    *,
    allow_commands: bool = False,
    warn: Callable[[str], None] = lambda message: warnings.warn(message, AudioWarning, stacklevel=3),
) -> list[Take]:
    """A Kaldi data directory's transcribed utterances, through the front end. State is carried within a speaker."""
    takes = []
    listed = list_transcribed(Path(data_dir), warn, allow_commands=allow_commands)
    with CorpusReader(listed) as reader:
        for utterances in by_speaker(listed):
            memory = SpeakerMemory(front_end(config))
            for utterance, rate, samples in reader.read_each(utterances, warn):
                with memory.processor(rate) as processor:
                    log_mel = processor.process(samples).features
                takes.append(make_take(utterance.key, utterance.speaker, utterance.text or "", log_mel))
    if not takes:
        raise DataError(f"No recording of {data_dir} could be read. Check the paths in wav.scp.")
    return takes
