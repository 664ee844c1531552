"""Let PocketSphinx hear one speaker, through its own front end or through evenvoice."""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

from evenvoice.config import Config
from evenvoice.engine.chain import stream_utterance
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.frames import Frames
from evenvoice.engine.processor import Processor
from evenvoice.engine.samples import to_int16, to_pcm
from evenvoice.recognizers.sphinx import SphinxSettings, hypothesis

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


def hear_normalized(
    settings: SphinxSettings, config: Config, takes: Iterable[Floats], whole: bool = False
) -> Iterator[str]:
    """The same behind evenvoice: its audio if the config asks for that, else its features. `whole` primes it."""
    processor = Processor(config)
    results = (Frames.join(stream_utterance(processor, [to_int16(take) / 32768], whole)) for take in takes)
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
