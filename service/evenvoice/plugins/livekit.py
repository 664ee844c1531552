"""evenvoice on a LiveKit agent's input: `AudioInputOptions(noise_cancellation=EvenvoiceProcessor())`."""

import sys
from typing import TYPE_CHECKING, Any

from evenvoice.plugins.call_filter import CallFilter, Listener, showing_config_fields

try:
    from livekit.rtc import AudioFrame, AudioStream, FrameProcessor, Room

    from evenvoice.plugins.livekit_room import RoomTap
except ImportError as error:
    raise ImportError('evenvoice.livekit needs LiveKit. Install it with: pip install "evenvoice[livekit]"') from error

if TYPE_CHECKING:
    from livekit.agents.voice.io import AudioOutput


class EvenvoiceProcessor(FrameProcessor[AudioFrame]):
    """Removes noise, and with `focus="near"` bystanders. Set `enabled` to switch it off and on.

    `fields` are those of `Config`. Each participant begins from `state`. `on_frames` is called with the `Frames` of
    each piece of audio, and the participant's identity.
    """

    @showing_config_fields
    def __init__(
        self, *, state: dict[str, Any] | None = None, on_frames: Listener | None = None, **fields: Any
    ) -> None:
        self._call = CallFilter(fields, state, on_frames)

    def state(self) -> dict[str, Any] | None:
        """What was learned of the latest participant, or None if nothing was."""
        return self._call.state()

    def forget(self) -> None:
        """As `Processor.forget`."""
        self._call.forget()

    def listen_to(self, room: Room) -> None:
        """Cancel, in the input, every track that the agent plays in the room. Call it before `session.start`."""
        RoomTap(self._call.expect_playback(), room, self._call.output_rate)  # The room's handlers keep it alive.

    def playback(self, output: "AudioOutput") -> "AudioOutput":
        """For an output that is no track of the room, such as an avatar's. What it plays is cancelled in the input.

        `session.output.audio = processor.playback(session.output.audio)`
        """
        from evenvoice.plugins.livekit_output import PlaybackTap  # Only this needs livekit-agents.

        return PlaybackTap(self._call, output)

    @property
    def enabled(self) -> bool:
        """What was set, except that an `AudioStream` always reads True.

        LiveKit bypasses a processor that is off. The audio would then jump by the filter's delay, with a click.
        LiveKit has no public way to prevent that, so pyproject.toml allows only the release that this is tested with.
        """
        return self._call.enabled or sys._getframe(1).f_globals.get("__name__") == AudioStream.__module__

    @enabled.setter
    def enabled(self, value: bool) -> None:
        self._call.enabled = value

    def _process(self, frame: AudioFrame) -> AudioFrame:
        rate = frame.sample_rate
        channels = frame.num_channels
        samples = frame.samples_per_channel
        pcm = self._call(frame.data[: samples * channels].tobytes(), rate, channels)
        out = AudioFrame(bytearray(pcm), rate, channels, samples)  # The agents' gain control writes into it.
        out.userdata.update(frame.userdata)
        return out

    def _on_stream_info_updated(self, *, room_name: str, participant_identity: str, publication_sid: str) -> None:
        """An agent can turn to another participant, whom the focus must not take for a bystander."""
        if self._call.sender and participant_identity not in ("", self._call.sender):
            self._call.end()
        self._call.sender = participant_identity or self._call.sender

    def _close(self) -> None:
        self._call.end()
