"""Audio in fixed blocks, as a voice agent's pipeline wants it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evenvoice.config import Config, check_layout_fits, stated_layout
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.front.playback import Playback, takes_playback
from evenvoice.engine.front.samples import to_int16
from evenvoice.engine.stream.frames import Frames
from evenvoice.engine.stream.processor import checked_config, checked_samples, warn_of
from evenvoice.engine.stream.realignment import Realigner
from evenvoice.engine.stream.steady import Steady
from evenvoice.errors import AudioError, ConfigError
from evenvoice.presets import Seconds

_BURST_GAP: Seconds = 0.3  # Audio that `played` is given after so long a pause may begin a new turn.
_REALIGNED_EVERY: Seconds = 0.1  # On the stream's own clock, so that the cutting of the blocks does not matter.


class Filter:
    """Called with a block of samples, returns a normalized block of the same length, rate and dtype.

    The output is the processor's audio, brought back to `config.sample_rate` and late by exactly
    `delay` samples, however the input is cut. It holds nothing above half the preset's rate.
    """

    def __init__(self, config: Config | None = None, state: dict[str, Any] | None = None) -> None:
        config = checked_config(config)
        self._config = config
        self._steady = Steady(config, state)
        self._frames = self._steady.frames
        self._layout = stated_layout(config.layout) or ""
        self._rate = config.sample_rate or config.output_rate
        self._dtype = np.dtype(np.float32)
        self._spare_axis: int | None = None  # The axis of length 1, if mono comes as a column or a row.
        self._playback = Playback()
        self._since_played: int | None = None  # Samples of input since the latest call of `played`, if any.
        self._front = self._steady.front if "R" in self._layout else None
        self._realigner = Realigner(self._front) if self._front else None
        self._period = round(_REALIGNED_EVERY * self._rate)  # Samples.
        self._until_realigned = self._period

    @property
    def delay(self) -> int:
        """In samples at the input's rate. It is under 80 ms, and several channels add up to 48 ms.

        With no layout, the first block shows whether there are several. After that the delay changes only while a
        stated reference is found to come after its echo, and has to be waited for.
        """
        return self._steady.delay

    @property
    def frames(self) -> Frames:
        """The frames that the latest block or flush completed. Their `speech` and `dropped` say who was heard."""
        return self._frames

    def __call__(self, block: ArrayLike) -> NDArray[Any]:
        """`block` is int16, or floats in [-1, 1], of any length. It is mono, or (samples, channels)."""
        samples = checked_samples(self._steady.processor, block)
        if self._realigner:
            out = self._push_realigning(self._with_columns(samples), self._realigner)
        else:
            out = self._steady.push(samples)
            self._frames = self._steady.frames
        like = np.asarray(block)
        self._dtype = like.dtype
        warn_of(self._frames)
        is_mono = not self._layout and samples.ndim == 1
        self._spare_axis = None
        if is_mono and like.ndim > 1:
            self._spare_axis = 1 if like.shape[1] == 1 else 0
        return self._like_input(out)

    def played(self, samples: ArrayLike, sample_rate: int) -> None:
        """Take mono audio that has just been handed to the loudspeaker, at any rate and up to five minutes ahead.

        The layout must end in its only R, and blocks then come without that column. Any thread may call this.
        """
        if not takes_playback(self._layout):
            layout = self._steady.processor.config.layout
            raise ConfigError(f'played needs a layout that ends in its only R, such as "MR", not {layout!r}.')
        assert self._front
        self._front.trust_references()
        follows_pause = (self._since_played or 0) > _BURST_GAP * self._rate
        echo = self._front.echo
        if follows_pause and echo and echo.is_lost:
            self._playback.clear()  # The far end's last turn was cut short, and `interrupted` was not called.
        self._playback.add(samples, sample_rate)
        self._since_played = 0

    def interrupted(self) -> None:
        """Say that the loudspeaker has dropped whatever it had not yet played. Any thread may call this."""
        self._playback.clear()

    def flush(self) -> NDArray[Any]:
        """End the stream, and return the `delay` samples that are still owed. What was learned is kept."""
        tail = self._steady.flush()
        self._frames = warn_of(self._steady.frames)
        return self._like_input(tail)

    def state(self) -> dict[str, Any]:
        """As `Processor.state`."""
        return self._steady.processor.state()

    def forget(self) -> None:
        """As `Processor.forget`."""
        self._steady.processor.forget()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._config, self.state())

    def _with_columns(self, samples: Floats) -> Floats:
        """As (samples, channels): a column for each letter, or for all but a reference that comes from `played`."""
        has_played = self._since_played is not None
        if samples.ndim == 1:
            expected = len(self._layout) - 1 if has_played else len(self._layout)
            samples = samples.reshape(-1, 1 if len(samples) else expected)  # An empty block fits any layout.
        columns = samples.shape[1]
        if has_played and columns == len(self._layout):
            raise AudioError(
                "The reference comes from played, so blocks must not hold it too. Leave their last column out."
            )
        if not (takes_playback(self._layout) and columns == len(self._layout) - 1):
            check_layout_fits(self._layout, columns)
        return samples

    def _push_realigning(self, samples: Floats, realigner: Realigner) -> Floats:
        """Add the reference from `played` if the samples lack one, and realign it at the end of each period."""
        queues = [self._playback] if samples.shape[1] < len(self._layout) else []
        out: list[Floats] = []
        frames: list[Frames] = []
        while len(samples) or not out:  # Even an empty block is pushed once.
            piece, samples = samples[: self._until_realigned], samples[self._until_realigned :]
            played = [queue.take(len(piece), self._rate) for queue in queues]
            out.append(self._steady.push(np.column_stack([piece, *played])))
            frames.append(self._steady.frames)
            realigner.note(frames[-1])
            self._until_realigned -= len(piece)
            if self._since_played is not None:
                self._since_played += len(piece)
            if not self._until_realigned:
                self._until_realigned = self._period
                self._steady.shift(realigner.realign(queues))
        self._frames = frames[0] if len(frames) == 1 else Frames.join(frames)
        return np.concatenate(out)

    def _like_input(self, out: Floats) -> NDArray[Any]:
        """The output in the dtype and the orientation of the latest block."""
        if self._spare_axis is not None:
            out = np.expand_dims(out, self._spare_axis)
        if self._dtype.kind == "i":
            out = to_int16(out)
        return out.astype(self._dtype, copy=False)
