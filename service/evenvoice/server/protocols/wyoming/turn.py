"""Find the end of a turn, for a client that streams until it is answered."""

import io
import wave

from evenvoice.config import Config
from evenvoice.engine.stream.frames import LIKELY
from evenvoice.engine.stream.processor import Processor, push_quietly, talker_probability
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.audio.stream import StreamDecoder
from evenvoice.presets import FRAME_SHIFT, Seconds
from evenvoice.server.protocols.wyoming.utterance import AudioFormat
from evenvoice.server.worker.shared import Worker

# Home Assistant's own detector has the same three. With that turned off, nothing else limits the turn.
_LEAST_SPEECH: Seconds = 0.3
_PAUSE: Seconds = 0.7
_LONGEST: Seconds = 15
_PIECE: Seconds = 0.02  # The focus is asked this often.


class Turn:
    """A command is over before the focus would drop anyone, so this takes its network's word on who speaks."""

    def __init__(self, worker: Worker, format: AudioFormat) -> None:
        self._processor = Processor(
            worker.with_input(Config(target="neural", focus="near"), format.rate, format.channels)
        )
        self._decoder, self._piece = StreamDecoder(InputOptions()), round(_PIECE * format.rate)
        with wave.open(header := io.BytesIO(), "wb") as wav:
            wav.setparams((format.channels, format.width, format.rate, 0, "NONE", ""))
        self._decoder.feed(header.getvalue())
        self._frames = self._spoken = self._quiet = 0

    def ends_in(self, data: bytes) -> bool:
        samples = self._decoder.feed_scaled(data)
        for start in range(0, len(samples), self._piece):
            for speech in push_quietly(self._processor, samples[start : start + self._piece]).speech.tolist():
                talking = speech > LIKELY and talker_probability(self._processor) > LIKELY
                self._frames, self._spoken = self._frames + 1, self._spoken + talking
                self._quiet = 0 if talking else self._quiet + 1
            has_spoken = self._spoken * FRAME_SHIFT >= _LEAST_SPEECH
            if (has_spoken and self._quiet * FRAME_SHIFT >= _PAUSE) or self._frames * FRAME_SHIFT >= _LONGEST:
                return True
        return False
