"""evenvoice on a Pipecat transport's input: `TransportParams(audio_in_filter=EvenvoiceFilter())`."""

import asyncio
import inspect
import logging
from collections.abc import Callable
from functools import partial
from typing import Any

from evenvoice.config import checked_rate
from evenvoice.errors import ConfigError, EvenvoiceError
from evenvoice.plugins.call_filter import CallFilter, Listener, showing_config_fields
from evenvoice.presets import Seconds

try:
    from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
    from pipecat.frames.frames import (
        AudioRawFrame,
        FilterControlFrame,
        FilterEnableFrame,
        Frame,
        InterruptionFrame,
        OutputAudioRawFrame,
    )
    from pipecat.processors.frame_processor import FrameDirection, FrameProcessor
except ImportError as error:
    raise ImportError('evenvoice.pipecat needs Pipecat. Install it with: pip install "evenvoice[pipecat]"') from error


_STACK_DEPTH = 5  # Searching this far up the stack reaches the transport through a subclass and a chain of filters.
_ON_ITS_WAY: Seconds = 0.2  # Of the audio that has been sent, this much is still played after an interruption.
_MOST_SENDERS = 100  # Pipecat does not tell a filter who has left, so the one who was heard longest ago is forgotten.


def _frame_holding(audio: bytes) -> AudioRawFrame | None:
    """Pipecat hands a filter the bytes alone. Their rate and channels are in a frame among the caller's variables.

    There is no public way to them, so pyproject.toml allows only the Pipecat that this is tested with.
    """
    caller = inspect.currentframe()
    for _ in range(_STACK_DEPTH):
        caller = caller.f_back if caller else None
        if caller is None:
            break
        for value in caller.f_locals.values():
            if isinstance(value, AudioRawFrame) and value.audio is audio:
                return value
    return None


class _PlaybackTap(FrameProcessor):
    """Gives the AEC its far-end audio. An output transport passes on each audio frame that it has played."""

    def __init__(self, calls: Callable[[], set[CallFilter]]) -> None:
        super().__init__()
        self._calls = calls

    async def queue_frame(
        self, frame: Frame, direction: FrameDirection = FrameDirection.DOWNSTREAM, callback: Any = None
    ) -> None:
        """Each destination calls this from its own task, which identifies the track when a mixer's frames do not."""
        if isinstance(frame, OutputAudioRawFrame) and direction == FrameDirection.DOWNSTREAM:
            track = asyncio.current_task(), frame.transport_destination
            for call in self._calls():
                call.expect_playback().play(track, frame.audio, frame.sample_rate, frame.num_channels)
        elif isinstance(frame, InterruptionFrame):
            for call in self._calls():
                for queue in call.expect_playback().queues:
                    queue.clear(keep=_ON_ITS_WAY)
        await super().queue_frame(frame, direction, callback)

    async def process_frame(self, frame: Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        await self.push_frame(frame, direction)


class EvenvoiceFilter(BaseAudioFilter):
    """Removes noise, and with `focus="near"` bystanders. A `FilterEnableFrame` switches it off and on.

    `fields` are those of `Config`. The rate and channels are those of each frame that the transport filters. Bytes
    from no frame have the rate of `start`, and `channels`. Each `user_id` is filtered apart, and begins from `state`.
    `on_frames` is called with the `Frames` of each piece of audio, and its `user_id`.
    """

    @showing_config_fields
    def __init__(
        self,
        *,
        channels: int = 1,
        state: dict[str, Any] | None = None,
        on_frames: Listener | None = None,
        **fields: Any,
    ) -> None:
        if type(channels) is not int or channels < 1:
            raise ConfigError(f"channels cannot be {channels!r}. Give a whole number from 1 up.")
        self._new_call = partial(CallFilter, fields, on_frames=on_frames)
        self._channels = channels
        self._enabled = True
        self._call = self._new_call(state)  # The filter of whoever sent audio last.
        self._calls: dict[tuple[str, str | None], CallFilter] = {}  # By user and source, with the latest last.
        self._rate: int | None = None

    def state(self, user_id: str | None = None) -> dict[str, Any] | None:
        """What was learned of a user, by default the latest to send audio, or None if nothing was."""
        calls = [call for call in (*self._calls.values(), self._call) if user_id in (None, call.sender)]
        return calls[-1].state() if calls else None

    def forget(self) -> None:
        """As `Processor.forget`, for every user."""
        for call in self._every_call():
            call.forget()

    def playback(self) -> FrameProcessor:
        """A processor to put right after `transport.output()`. The bot's own voice is then cancelled in the input."""
        for call in self._every_call():
            call.expect_playback()
        return _PlaybackTap(self._every_call)

    async def start(self, sample_rate: int) -> None:
        self._rate = checked_rate(sample_rate)

    async def stop(self) -> None:
        for call in self._calls.values():
            call.end()

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._enabled = frame.enable
        else:
            logging.getLogger("evenvoice").warning(
                "EvenvoiceFilter ignores a %s. Give its settings to the constructor.", type(frame).__name__
            )

    async def filter(self, audio: bytes) -> bytes:
        if frame := _frame_holding(audio):
            call = self._call_of(getattr(frame, "user_id", ""), getattr(frame, "transport_source", None))
            return call(audio, frame.sample_rate, frame.num_channels)
        if self._rate is None:
            raise EvenvoiceError("EvenvoiceFilter does not know the rate. Call start(sample_rate) before filter.")
        return self._call_of("", None)(audio, self._rate, self._channels)

    def _every_call(self) -> set[CallFilter]:
        return {self._call, *self._calls.values()}

    def _call_of(self, user_id: str, source: str | None) -> CallFilter:
        """The sender's filter, which becomes the latest. The first sender gets the one that the constructor made."""
        key = user_id, source
        if self._calls:
            last = self._call
            self._call = self._calls.pop(key) if key in self._calls else self._new_call(last.first_state)
            if last.loudspeaker:
                self._call.expect_playback()
        self._calls[key] = self._call
        if len(self._calls) > _MOST_SENDERS:
            del self._calls[next(iter(self._calls))]
        self._call.enabled = self._enabled
        self._call.sender = user_id
        return self._call
