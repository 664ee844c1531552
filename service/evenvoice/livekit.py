"""evenvoice on a LiveKit agent's input: `AudioInputOptions(noise_cancellation=EvenvoiceProcessor())`."""

import sys
from typing import Any

from evenvoice.call_filter import CallFilter

try:
    from livekit.rtc import AudioFrame, AudioStream, FrameProcessor
except ImportError as error:
    raise ImportError('evenvoice.livekit needs LiveKit. Install it with: pip install "evenvoice[livekit]"') from error

__all__ = ["EvenvoiceProcessor"]


class EvenvoiceProcessor(FrameProcessor[AudioFrame]):
    """Keeps the near talker, and removes noise and bystanders. Set `enabled` to switch it off and on.

    `fields` are those of `Config`, with `target="neural"` and `focus="near"` by default.
    """

    def __init__(self, **fields: Any) -> None:
        self._call, self._participant = CallFilter(fields), ""

    @property
    def enabled(self) -> bool:
        """What was set, except that an `AudioStream` always reads True.

        A stream goes around a processor that is off. The audio would then jump by the filter's delay, with a click.
        """
        return self._call.enabled or sys._getframe(1).f_globals.get("__name__") == AudioStream.__module__

    @enabled.setter
    def enabled(self, value: bool) -> None:
        self._call.enabled = value

    def _process(self, frame: AudioFrame) -> AudioFrame:
        rate, channels, samples = frame.sample_rate, frame.num_channels, frame.samples_per_channel
        pcm = self._call(frame.data[: samples * channels].tobytes(), rate, channels)
        out = AudioFrame(bytearray(pcm), rate, channels, samples)  # The agents' gain control writes into it.
        out.userdata.update(frame.userdata)
        return out

    def _on_stream_info_updated(self, *, room_name: str, participant_identity: str, publication_sid: str) -> None:
        """An agent can turn to another participant, who must not be taken for the last one's bystander."""
        if self._participant and participant_identity not in ("", self._participant):
            self._call.end(forget=True)
        self._participant = participant_identity or self._participant

    def _close(self) -> None:
        self._call.end()
