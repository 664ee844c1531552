"""Recognize one speaker's utterances, with the recognizer alone or through evenvoice."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.front.samples import to_int16, to_pcm
from evenvoice.engine.stream.frames import Frames
from evenvoice.engine.stream.processor import Processor, stream_utterance, warn_of
from evenvoice.presets import FRAME_SHIFT
from evenvoice.recognizers.base import RecognitionOptions, joined
from evenvoice.recognizers.blocking import BlockingRecognizer
from evenvoice.recognizers.settings import RecognizerSettings
from evenvoice.recognizers.sphinx.decoder import SphinxSettings, hypothesis

RATE = 16000
_CHUNK_BYTES = 640  # 20 ms. PocketSphinx's live cepstral mean depends on how its input is cut.
_kept_recognizer = cache(BlockingRecognizer)


@cache
def _decoder(settings: SphinxSettings, own_front_end: bool) -> Any:
    return settings.decoder(own_front_end=own_front_end)


def hear_audio(settings: SphinxSettings, waveforms: Iterable[Floats], whole: bool = False) -> Iterator[str]:
    """PocketSphinx's words for each 16 kHz utterance, through its own front end, which is reset first.

    An utterance is fed live, or else `whole`, so that its own cepstral mean can be subtracted.
    """
    decoder = _decoder(settings, True)
    decoder.reinit_feat()
    for data in map(to_pcm, waveforms):
        decoder.start_utt()
        size = max(len(data), 1) if whole else _CHUNK_BYTES
        for start in range(0, len(data), size):
            decoder.process_raw(data[start : start + size], full_utt=whole)
        decoder.end_utt()
        yield hypothesis(decoder)


def _normalized(config: Config, waveforms: Iterable[Floats], whole: bool) -> Iterator[Frames]:
    processor = Processor(config)
    for waveform in waveforms:
        yield warn_of(Frames.join(stream_utterance(processor, [to_int16(waveform)], whole, is_live=not whole)))


def hear_normalized(
    settings: SphinxSettings, config: Config, waveforms: Iterable[Floats], whole: bool = False
) -> Iterator[str]:
    """PocketSphinx's words behind evenvoice, from audio or from features as the config says. `whole` primes it."""
    results = _normalized(config, waveforms, whole)
    if config.audio:
        yield from hear_audio(settings, (frames.audio for frames in results), whole)
        return
    decoder = _decoder(settings, False)
    decoder.reinit_feat()
    for frames in results:
        if not len(frames):
            yield ""
            continue
        decoder.start_utt()
        decoder.process_cep(frames.features.tobytes(), full_utt=True)
        decoder.end_utt()
        yield hypothesis(decoder)


def hear(settings: RecognizerSettings, config: Config | None, waveforms: Iterable[Floats], whole: bool) -> list[str]:
    """The words of each utterance, from the recognizer that the settings name. With no config it is alone."""
    if settings.takes_audio:
        return _hear_by_session(settings, config, waveforms, whole)
    sphinx = SphinxSettings.of(settings)
    return list(hear_normalized(sphinx, config, waveforms, whole) if config else hear_audio(sphinx, waveforms, whole))


def _untouched(waveform: Floats) -> Frames:
    """Unprocessed audio as frames. None is marked as speech, so a model hears no part of it twice."""
    zeros = np.zeros(round(len(waveform) / RATE / FRAME_SHIFT), np.float32)
    return Frames(zeros[:, None], zeros, zeros, zeros, waveform, zeros)


def recognizer_of(settings: RecognizerSettings) -> AbstractContextManager[BlockingRecognizer]:
    """A model is slow to load, so each process caches it. Any other recognizer is closed after use."""
    return nullcontext(_kept_recognizer(settings)) if settings.recognizer else closing(BlockingRecognizer(settings))


def _hear_by_session(
    settings: RecognizerSettings, config: Config | None, waveforms: Iterable[Floats], whole: bool
) -> list[str]:
    with recognizer_of(settings) as recognizer:
        utterances = _normalized(recognizer.adapt(config), waveforms, whole) if config else map(_untouched, waveforms)
        mono = replace(config or Config(), split=False)
        with recognizer.open(mono, RecognitionOptions(whole=True), may_withhold=config is not None) as transcriber:
            return [joined(list(transcriber.final_results([frames]))).text for frames in utterances]
