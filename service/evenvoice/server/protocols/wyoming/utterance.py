"""Buffer one utterance's audio chunks as a WAV file, within the limits of an upload."""

import tempfile
import wave
from contextlib import ExitStack

from pydantic import BaseModel, Field

from evenvoice.config import MOST_CHANNELS, RATE_RANGE
from evenvoice.errors import LimitError
from evenvoice.server.errors import ProtocolError
from evenvoice.server.uploads.body import IN_MEMORY_BYTES
from evenvoice.server.worker.shared import Worker


class AudioFormat(BaseModel):
    rate: int = Field(ge=RATE_RANGE[0], le=RATE_RANGE[1])
    width: int = Field(ge=1, le=4)  # Bytes per sample.
    channels: int = Field(ge=1, le=MOST_CHANNELS)


class Utterance:
    def __init__(self, worker: Worker, format: AudioFormat) -> None:
        self._worker = worker
        self._format = format
        self.size = 0
        with ExitStack() as held:
            held.enter_context(worker.uploads.take())
            self.file = held.enter_context(tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES))
            self.wav = held.enter_context(wave.open(self.file, "wb"))
            self.wav.setparams((format.channels, format.width, format.rate, 0, "NONE", ""))
            self.held = held.pop_all()

    def add(self, format: AudioFormat, samples: bytes) -> None:
        if format != self._format:
            raise ProtocolError("The audio's format changed within an utterance. Send audio-stop first.")
        self.size += len(samples)
        longest = self._worker.settings.max_duration
        self._worker.check_size(self.size)
        if self.size > longest * format.rate * format.width * format.channels:
            raise LimitError(f"The utterance is longer than the limit of {longest:g} s. Send shorter ones.")
        self.wav.writeframesraw(samples)
