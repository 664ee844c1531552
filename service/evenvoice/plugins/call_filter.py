"""A call's audio, filtered frame by frame on an event loop. The plugins for voice agents are thin over this."""

import inspect
import logging
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import soxr

import evenvoice
from evenvoice.config import AUTO, UNSTATED, Config, check_layout_fits, checked_rate, stated_layout
from evenvoice.engine.front.samples import to_int16
from evenvoice.engine.stream.frames import Frames, seconds_of
from evenvoice.errors import AudioError, ConfigError
from evenvoice.plugins.loudspeaker import Loudspeaker
from evenvoice.plugins.stretch import FADE, Block, Stretch, ramp
from evenvoice.presets import FULL_SCALE, Seconds

Listener = Callable[[Frames, str], object]
"""Is given the frames that a piece of audio completes, and the framework's name for whoever sent it."""

_Function = TypeVar("_Function", bound=Callable[..., None])

_WORRYING_DROP: Seconds = 10  # Warn once the focus has dropped this much speech, and kept none meanwhile.
_SAMPLE_BYTES = 2  # Frames hold int16 samples.
_RESAMPLED_RATE = 48000  # Hz. No preset has this rate, so a filter at it needs the resampler's kernels too.

_LOGGER = logging.getLogger("evenvoice")
_loads: dict[Config, Future[None]] = {}


def _load(config: Config, done: Future[None]) -> None:
    """Import the engine, and call each kernel that a stream at any rate will call."""
    try:
        for rate in (_RESAMPLED_RATE, config.output_rate):
            trial = evenvoice.Filter(replace(config, sample_rate=rate))
            trial(np.zeros(2 * trial.delay, np.int16))
            trial.flush()
        from evenvoice.engine.stream.warmup import are_cached

        multichannel = replace(config, layout=AUTO)
        if are_cached([multichannel]):  # Cached kernels load quickly, so stereo frames need not wait for a second load.
            _loads.setdefault(multichannel, done)
    except Exception as error:
        _LOGGER.exception("evenvoice's kernels failed to load, so audio passes unchanged. Try `evenvoice warm-up`.")
        done.set_exception(error)
    else:
        done.set_result(None)


def _loading(config: Config) -> Future[None]:
    """The calls of a process share one load, in a thread. A new call tries a failed one again."""
    config = replace(config, sample_rate=None, layout=config.layout and AUTO)
    load = _loads.get(config)
    if load is None or (load.done() and load.exception()):
        load = _loads[config] = Future()
        threading.Thread(target=_load, args=(config, load), name="evenvoice-load", daemon=True).start()
    return load


# Finish loading before a fork. The child would inherit the load's locks and half-imported modules, but not its thread.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=lambda: wait(list(_loads.values())))


def _without_voices(state: dict[str, Any] | None) -> dict[str, Any] | None:
    return state and {part: fields for part, fields in state.items() if part not in ("focus", "talker", "others")}


def showing_config_fields(initialize: _Function) -> _Function:
    """Add `Config`'s fields to a plugin's signature, so that `help` lists what its `**fields` stands for."""
    shown = inspect.signature(initialize)
    *own, rest = shown.parameters.values()
    fields = [each for each in inspect.signature(Config).parameters.values() if not each.name.startswith("_")]
    initialize.__signature__ = shown.replace(parameters=[*own, *fields, rest])  # type: ignore[attr-defined]
    return initialize


class CallFilter:
    """Gives back each frame of interleaved int16 samples at its own size, and never waits for the kernels.

    Until the kernels are loaded a frame passes as it is. From then on the output is `Filter.delay` late, whether
    `enabled` or not. Where that delay begins, and where the rate or the channels change, the audio before the
    seam fades out and the audio after it fades in.
    """

    def __init__(
        self, fields: dict[str, Any], state: dict[str, Any] | None = None, on_frames: Listener | None = None
    ) -> None:
        self.enabled = True
        self.sender = ""
        fields = fields | {"audio": True}
        self._config = Config(**fields)
        self.output_rate = self._config.output_rate
        if self._config.model is not None or state is not None:  # Only these need the engine to check them.
            from evenvoice.engine.model.lookup import model_for
            from evenvoice.engine.stream.state import import_state

            model_for(self._config)
            import_state(state, self._config.preset)
        self.first_state = state
        self._on_frames = on_frames
        self._layout = stated_layout(self._config.layout)
        self.loudspeaker: Loudspeaker | None = None  # The far-end audio, from `expect_playback` on.
        self._last_state = state  # The state of the last stream that ended.
        self._dropped: Seconds = 0  # Speech that the focus has dropped since it last kept any.
        self._load = _loading(self._config)
        self._told: set[str] = set()
        self._state = state  # The state that the next stretch starts from.
        self._stretch: Stretch | None = None
        self._passing = False  # Whether the audio before the seam passed with no delay.
        self._since_seam: int | None = None  # Samples since the seam, or None if no fade is under way.
        self._owed: Block = np.zeros((0, 1))  # The end of the last stretch, which fills this one's delay.

    def __call__(self, pcm: bytes, rate: int, channels: int) -> bytes:
        if channels < 1 or len(pcm) % (_SAMPLE_BYTES * channels):
            raise AudioError(
                f"A frame of {len(pcm)} bytes is not whole 16-bit samples in {channels} channels. "
                "Check the stream's encoding and its number of channels."
            )
        if self.loudspeaker:
            self.loudspeaker.note_microphone()
        self._follow_channels(channels)
        if not pcm or not self._is_ready():
            if pcm:
                self._passing = True
            if self.loudspeaker:
                self.loudspeaker.skip(len(pcm) / (_SAMPLE_BYTES * channels * rate))
            return pcm
        stretch = self._stretch
        if stretch is None or (stretch.rate, stretch.channels, stretch.config) != (rate, channels, self._config):
            stretch = self._begin(rate, channels)
        block = np.frombuffer(pcm, "<i2").reshape(-1, channels) / FULL_SCALE
        filtered = stretch.push(block, self.loudspeaker, self.enabled)
        out = self._across_seam(block, filtered, stretch)
        self._report(stretch.filter.frames)
        return to_int16(out).tobytes()

    def expect_playback(self) -> Loudspeaker:
        """From now on, take the AEC's references from the returned loudspeaker, and not from the frames' channels."""
        if self.loudspeaker is None:
            if "R" in (self._layout or "").removesuffix("R"):
                raise ConfigError(f"The layout {self._layout} has references of its own. Mark them N.")
            self._layout = self._layout and self._layout.removesuffix("R")
            self.loudspeaker = Loudspeaker()
            self._follow_channels(1)
        return self.loudspeaker

    def _follow_channels(self, channels: int) -> None:
        """Keep the config's layout to what the filter is given: the frames' channels, and then the references."""
        references = self.loudspeaker.references if self.loudspeaker else 0
        near_end = self._layout or (UNSTATED * channels if channels > 1 else "M")
        layout = near_end + "R" * references
        wanted = None if layout == "M" else layout
        if wanted != self._config.layout:
            self._config = replace(self._config, layout=wanted)
            self._load = _loading(self._config)

    def end(self) -> None:
        """The stream is over. The next may be another caller's, so it begins as the first did."""
        self._last_state = self.state()
        self._stretch = None
        self._state = self.first_state
        self._passing = False
        self._since_seam = None
        self._dropped = 0
        self._told.clear()
        if self.loudspeaker:
            self.loudspeaker.reset()

    def state(self) -> dict[str, Any] | None:
        return self._stretch.filter.processor.state() if self._stretch else self._last_state

    def forget(self) -> None:
        """Forget the voices in the saved states as well as the processor, or the next caller would begin with them."""
        if self._stretch:
            self._stretch.filter.processor.forget()
        self.first_state = _without_voices(self.first_state)
        self._last_state = _without_voices(self._last_state)
        self._state = _without_voices(self._state)

    def _report(self, frames: Frames) -> None:
        if self._on_frames and len(frames):
            self._on_frames(frames, self.sender)
        for warning in frames.warnings:
            self._tell_once(warning)
        if frames.channels and UNSTATED in (self._config.layout or ""):
            self._tell_once(f"evenvoice finds {frames.channels.description}.", logging.INFO)
        if not self.enabled or seconds_of(frames.speech):
            self._dropped = 0
        else:
            self._dropped += seconds_of(frames.dropped)
        if self._dropped >= _WORRYING_DROP:
            self._tell_once(
                f"evenvoice has dropped {_WORRYING_DROP} s of speech as a bystander's, and kept none meanwhile. "
                'If that voice is wanted, call forget(), or give focus="all".'
            )

    def _is_ready(self) -> bool:
        if self._load.done():
            return not self._load.exception()
        self._tell_once(
            "evenvoice's kernels are not ready, so audio passes unchanged until they are. "
            "Loading takes seconds, so construct the plugin early. Compiling takes a minute, "
            "unless you ran `evenvoice warm-up` when you deployed."
        )
        return False

    def _tell_once(self, message: str, level: int = logging.WARNING) -> None:
        if message not in self._told:
            self._told.add(message)
            _LOGGER.log(level, message)

    def _finish(self) -> Block | None:
        """Keep what the stretch has learned, and return the samples that it still held."""
        stretch, self._stretch = self._stretch, None
        if stretch is None:
            return None
        held = stretch.flush()
        self._state = stretch.filter.processor.state()
        return held

    def _begin(self, rate: int, channels: int) -> Stretch:
        if self._config.sample_rate not in (None, checked_rate(rate)):
            self._tell_once(f"evenvoice follows the stream's {rate} Hz, and not sample_rate. Leave sample_rate out.")
        check_layout_fits(self._layout, channels)
        last = self._stretch
        held = self._finish()
        self._owed = np.zeros((0, channels))
        if last is not None and held is not None:
            if last.channels != channels:
                held = held.mean(1, keepdims=True)
            held = soxr.resample(held, last.rate, rate)
            self._owed = held * ramp(0, len(held), rate)[::-1]
            self._passing = False
        self._since_seam = 0 if last or self._passing else None
        self._stretch = Stretch(self._config, rate, channels, self._state, self.enabled)
        return self._stretch

    def _across_seam(self, block: Block, out: Block, stretch: Stretch) -> Block:
        """Fade `out` in, and mix in the fading audio from before the seam: the input or the last stretch's end."""
        at = self._since_seam
        if at is None:
            return out
        out = out * ramp(at - stretch.delay, len(out), stretch.rate)
        if self._passing:
            out += block * (1 - ramp(at, len(out), stretch.rate))
        owed = self._owed[at : at + len(out)]
        out[: len(owed)] += owed
        at += len(out)
        fades_end = max(stretch.delay + FADE * stretch.rate, len(self._owed))
        self._since_seam = at if at < fades_end else None
        return out
