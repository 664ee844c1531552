"""Voice activity detection for sound that the model's speech probability misses: a quiet voice, a song, a noisy word.

Such sound rises over its background in a few bands, for about a syllable. Steady noise does not rise, and a click does
not last. The measure is a long-term spectral divergence of the processed audio, so a voice that the front end has
removed does not count. `python -m benchmarks.withholding` shows what a change to the constants does.
"""

from collections import deque

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

from evenvoice.engine.compiled.records import Floats
from evenvoice.presets import FRAME_SHIFT, FULL_SCALE
from evenvoice.recognizers.segmentation.endpoints import is_speech

Samples = NDArray[np.int16]

BLOCK = 4  # Frames in a hop of the level analysis. Its window is two blocks long.
_EDGES_HZ = (200, 400, 700, 1100, 1600, 2300, 3200, 4400, 6000)  # From above an engine's rumble.
_SILENCE_DB = -85.0  # dBFS. A floor under each band's level.
_RISING_BANDS = 2  # A vowel in noise may show only its strongest formants.
_SYLLABLE_BLOCKS = 3  # A rise must last this long. A click touches only two blocks.
_BACKGROUND_BLOCKS = 13  # Speech dips within this time in some band; a wave or a passing car takes longer.
_BLOCKS_AT_ONCE = 500  # Bounds the memory for a long recording's spectra.

# Thresholds on the rise over the background. Hiss and rumble reach about 6 dB, and rain and waves 9.
_SPEECH_DB = 9.5  # To send a recording or an utterance. Higher loses words under rumble, and lower takes hiss.
_SOUND_DB = 7.5  # On average over a syllable, to keep an utterance open.


class Bands:
    def __init__(self, rate: int) -> None:
        self.hop = BLOCK * round(rate * FRAME_SHIFT)
        window = np.hanning(2 * self.hop)
        self._window = (window / FULL_SCALE / np.sqrt(self.hop * window @ window)).astype(np.float32)
        self._edges = [round(edge * 2 * self.hop / rate) for edge in _EDGES_HZ if edge < rate / 2]

    def level(self, windows: Samples) -> Floats:
        """(..., two blocks of samples) to (..., bands), in dB."""
        power = np.add.reduceat(np.abs(np.fft.rfft(windows * self._window)) ** 2, self._edges, axis=-1)
        return 10 * np.log10(power[..., :-1] + 10 ** (_SILENCE_DB / 10))

    def levels(self, samples: Samples) -> Floats:
        """(blocks, bands), and at least one block."""
        padded = samples if len(samples) >= 2 * self.hop else np.resize(samples, 2 * self.hop)
        windows = sliding_window_view(padded, 2 * self.hop)[:: self.hop]
        starts = range(0, len(windows), _BLOCKS_AT_ONCE)
        return np.concatenate([self.level(windows[at : at + _BLOCKS_AT_ONCE]) for at in starts])


def _divergence(over_background: Floats) -> Floats:
    return np.sort(over_background)[..., -_RISING_BANDS:].sum(axis=-1) / _RISING_BANDS


def may_be_speech(levels: Floats, speech: Floats) -> NDArray[np.bool_]:
    """Decide for each frame of a finished piece. A rise must also fall again, so the onset of a noise is ignored."""
    padded = np.pad(levels, ((_BACKGROUND_BLOCKS, _BACKGROUND_BLOCKS), (0, 0)), "edge")
    background = ndimage.grey_opening(padded, (_BACKGROUND_BLOCKS, 1))[_BACKGROUND_BLOCKS:-_BACKGROUND_BLOCKS]
    rise = ndimage.minimum_filter1d(_divergence(levels - background), _SYLLABLE_BLOCKS)
    by_frame = rise[np.clip(np.arange(len(speech)) // BLOCK - 1, 0, len(rise) - 1)]
    return is_speech(speech) | (by_frame > _SPEECH_DB)


class Activity:
    """The causal detector for live streams: it decides for each frame from the audio before that frame."""

    def __init__(self, rate: int) -> None:
        self._bands, self._unread = Bands(rate), np.empty(0, np.int16)
        self._frames, self._sound = 0, False
        self._levels: deque[Floats] = deque(maxlen=_BACKGROUND_BLOCKS)
        self._rises: deque[float] = deque(maxlen=_SYLLABLE_BLOCKS)

    def push(self, samples: Samples, frames: int) -> list[bool]:
        self._unread, hop, sounds = np.concatenate([self._unread, samples]), self._bands.hop, []
        for _ in range(frames):
            if self._frames % BLOCK == 0 and self._frames >= 2 * BLOCK and len(self._unread) >= 2 * hop:
                self._levels.append(level := self._bands.level(self._unread[: 2 * hop]))
                self._rises.append(float(_divergence(level - np.min(self._levels, axis=0))))
                self._sound = sum(self._rises) / _SYLLABLE_BLOCKS > _SOUND_DB
                self._unread = self._unread[hop:]
            self._frames += 1
            sounds.append(self._sound)
        return sounds
