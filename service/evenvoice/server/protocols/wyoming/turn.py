"""Find the end of a turn, for a client that streams until it is answered.

An utterance is processed in two passes, of which the first primes the processor. Here the first pass is made as the
audio arrives, and its VAD feeds the endpointer.
"""

import io
import wave
from dataclasses import replace

from wyoming.event import Event
from wyoming.vad import VoiceStarted, VoiceStopped

from evenvoice.engine.stream.processor import LivePriming, Processor
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.audio.stream import StreamDecoder
from evenvoice.presets import FRAME_SHIFT, Seconds
from evenvoice.recognizers.segmentation.endpoints import Endpointer, frames_in
from evenvoice.recognizers.turn_rules import TurnRules
from evenvoice.server.protocols.wyoming.utterance import AudioFormat
from evenvoice.server.schemas import TranscribeQuery
from evenvoice.server.worker.shared import Worker

# The end of the wake word may be heard first, and must not count as the whole command.
_RULES = TurnRules(least_speech=0.2, shortest=1, keeps_doubtful=False)
# These three values are those of Home Assistant's own VAD. While that is turned off, nothing else limits the turn.
_AGGRESSIVE_SILENCE: Seconds = 0.25
_RELAXED_SILENCE: Seconds = 1.25
_LONGEST: Seconds = 15


def _silence_for(sensitivity: object, usual: Seconds) -> Seconds:
    match sensitivity:
        case "aggressive":
            return min(usual, _AGGRESSIVE_SILENCE)
        case "relaxed":
            return max(usual, _RELAXED_SILENCE)
    return usual


class Turn:
    def __init__(self, worker: Worker, format: AudioFormat, sensitivity: object) -> None:
        config = worker.with_input(worker.config_for(TranscribeQuery(), "text"), format.rate, format.channels)
        self.priming = LivePriming(Processor(config), (format.channels,) if format.channels > 1 else ())
        self.has_ended = False
        self._endpointer = Endpointer(replace(_RULES, silence=_silence_for(sensitivity, worker.settings.silence)))
        self._decoder = StreamDecoder(InputOptions())
        header = io.BytesIO()  # The decoder learns the format from a WAV header, as it will in the second pass.
        with wave.open(header, "wb") as wav:
            wav.setparams((format.channels, format.width, format.rate, 0, "NONE", ""))
        self._decoder.feed(header.getvalue())

    def hear(self, data: bytes) -> list[Event]:
        """The events that tell of the speech's start and stop."""
        speech = self.priming.push(self._decoder.feed_scaled(data))
        edges = self._endpointer.push(speech)
        is_overdue = self._endpointer.frame >= frames_in(_LONGEST)
        if is_overdue:
            edges = edges + self._endpointer.close()
        events = []
        for kind, frame in edges:
            milliseconds = round(1000 * frame * FRAME_SHIFT)
            if kind == "started":
                events.append(VoiceStarted(milliseconds).event())
            elif kind == "stopped":
                self.has_ended = True
                return [*events, VoiceStopped(milliseconds).event()]
        self.has_ended = is_overdue
        return events
