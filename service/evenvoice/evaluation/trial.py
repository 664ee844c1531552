"""Let a recognizer hear one speaker, alone or through evenvoice."""

import asyncio
from collections.abc import Iterable, Iterator
from contextlib import AsyncExitStack
from functools import cache
from typing import Any

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.chain import stream_utterance
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.frames import Frames
from evenvoice.engine.processor import Processor
from evenvoice.engine.samples import to_int16, to_pcm
from evenvoice.presets import FRAME_SHIFT
from evenvoice.recognizers.base import RecognitionOptions, joined
from evenvoice.recognizers.choice import recognizer_for
from evenvoice.recognizers.settings import RecognizerSettings
from evenvoice.recognizers.sphinx.decoder import SphinxSettings, hypothesis

RATE = 16000
_CHUNK_BYTES = 640
"""20 ms. PocketSphinx's live mean depends on how its input is cut."""


@cache
def _decoder(settings: SphinxSettings, own_front_end: bool) -> Any:
    return settings.decoder(own_front_end=own_front_end)


def hear_audio(settings: SphinxSettings, takes: Iterable[Floats], whole: bool = False) -> Iterator[str]:
    """The words of each utterance at 16 kHz. The front end starts the speaker knowing nothing.

    It hears an utterance live, or else `whole`, so that it can take out that utterance's own mean.
    """
    decoder = _decoder(settings, True)
    decoder.reinit_feat()
    for data in map(to_pcm, takes):
        decoder.start_utt()
        size = max(len(data), 1) if whole else _CHUNK_BYTES
        for start in range(0, len(data), size):
            decoder.process_raw(data[start : start + size], full_utt=whole)
        decoder.end_utt()
        yield hypothesis(decoder)


def _normalized(config: Config, takes: Iterable[Floats], whole: bool) -> Iterator[Frames]:
    processor = Processor(config)
    return (Frames.join(stream_utterance(processor, [to_int16(take) / 32768], whole)) for take in takes)


def hear_normalized(
    settings: SphinxSettings, config: Config, takes: Iterable[Floats], whole: bool = False
) -> Iterator[str]:
    """The same behind evenvoice: its audio if the config asks for that, else its features. `whole` primes it."""
    results = _normalized(config, takes, whole)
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


def hear(settings: RecognizerSettings, config: Config | None, takes: Iterable[Floats], whole: bool) -> list[str]:
    """The words of each utterance, from the recognizer that the settings name. With no config it is alone."""
    if settings.upstream:
        return asyncio.run(_hear_upstream(settings, config, takes, whole))
    sphinx = SphinxSettings.of(settings)
    return list(hear_normalized(sphinx, config, takes, whole) if config else hear_audio(sphinx, takes, whole))


def _untouched(take: Floats) -> Frames:
    """All of it counts as speech, so that all of it is sent."""
    ones = np.ones(round(len(take) / RATE / FRAME_SHIFT), np.float32)
    return Frames(ones[:, None], ones, ones, ones, take)


async def _hear_upstream(
    settings: RecognizerSettings, config: Config | None, takes: Iterable[Floats], whole: bool
) -> list[str]:
    heard = []
    async with AsyncExitStack() as held:
        held.push_async_callback((recognizer := recognizer_for(settings)).close)
        session = await recognizer.open(Config(), RecognitionOptions(whole=True))
        held.push_async_callback(session.close)
        for frames in _normalized(recognizer.adapt(config), takes, whole) if config else map(_untouched, takes):
            heard.append(joined([*await session.accept(frames), await session.end_utterance()]).text)
    return heard
