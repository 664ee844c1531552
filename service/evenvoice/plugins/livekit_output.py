"""Pass a LiveKit agent's audio on to its output, and tell the filter what is being played."""

from livekit.agents.voice.io import AudioOutput, AudioOutputCapabilities
from livekit.rtc import AudioFrame

from evenvoice.errors import ConfigError
from evenvoice.plugins.call_filter import CallFilter
from evenvoice.presets import Seconds

_ROOM_QUEUE: Seconds = 0.2  # A room's output queues this much audio, and discards it when it pauses.


class PlaybackTap(AudioOutput):
    def __init__(self, call: CallFilter, output: AudioOutput | None) -> None:
        if output is None:
            raise ConfigError("The session has no audio output. In a room, call listen_to(room) before session.start.")
        can_pause = AudioOutputCapabilities(pause=True)  # It holds only if the wrapped output can pause too.
        super().__init__(
            label="evenvoice", capabilities=can_pause, next_in_chain=output, sample_rate=output.sample_rate
        )
        self._loudspeaker = call.expect_playback()

    async def capture_frame(self, frame: AudioFrame) -> None:
        await super().capture_frame(frame)
        samples = frame.data[: frame.samples_per_channel * frame.num_channels]
        self._loudspeaker.play(self, samples.tobytes(), frame.sample_rate, frame.num_channels)
        await self.next_in_chain.capture_frame(frame)

    def flush(self) -> None:
        super().flush()
        self.next_in_chain.flush()

    def clear_buffer(self) -> None:
        self._loudspeaker.track(self).clear()
        self.next_in_chain.clear_buffer()

    def pause(self) -> None:
        self._loudspeaker.track(self).skip(_ROOM_QUEUE)
        self._loudspeaker.track(self).paused = True
        super().pause()

    def resume(self) -> None:
        self._loudspeaker.track(self).paused = False
        super().resume()
