"""Let PocketSphinx hear one speaker, live, through its own front end or through evenvoice."""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.processor import Processor
from evenvoice.engine.samples import to_pcm
from evenvoice.recognizers.sphinx import SphinxSettings, hypothesis

RATE = 16000
_CHUNK_BYTES = 640
"""20 ms. PocketSphinx's live mean depends on how its input is cut."""


@cache
def _decoder(settings: SphinxSettings, own_front_end: bool) -> Any:
    return settings.decoder(own_front_end=own_front_end)


def hear_audio(settings: SphinxSettings, takes: Iterable[Floats]) -> Iterator[str]:
    """The words of each utterance at 16 kHz. The front end starts the speaker knowing nothing."""
    decoder = _decoder(settings, True)
    decoder.reinit_feat()
    for data in map(to_pcm, takes):
        decoder.start_utt()
        for start in range(0, len(data), _CHUNK_BYTES):
            decoder.process_raw(data[start : start + _CHUNK_BYTES])
        decoder.end_utt()
        yield hypothesis(decoder)


def hear_normalized(settings: SphinxSettings, config: Config, takes: Iterable[Floats]) -> Iterator[str]:
    """The same behind evenvoice: its audio if the config asks for that, else its features."""
    processor = Processor(config)
    results = (processor.process(np.frombuffer(to_pcm(take), "<i2")) for take in takes)
    if config.audio:
        yield from hear_audio(settings, (frames.audio for frames in results))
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
