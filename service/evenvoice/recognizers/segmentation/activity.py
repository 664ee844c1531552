"""A VAD for sound that the model's speech probability misses: a quiet voice, a song, a noisy word.

Such sound rises over the noise floor in a few bands, for about a syllable. Steady noise does not rise, and a click does
not last. The measure is a long-term spectral divergence (LTSD) of the processed audio, so a voice that the front end
has removed does not count. `python -m benchmarks.withholding` shows what a change to the constants does.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

from evenvoice.engine.compiled.records import Floats
from evenvoice.presets import FRAME_SHIFT, FULL_SCALE, LIKELY

Samples = NDArray[np.int16]

ONSET_FRAMES = 3  # This many in a row with a high probability are surely speech.
BLOCK = 4  # Frames in a hop of the level analysis. Its window is two blocks long.
_EDGES_HZ = (200, 400, 700, 1100, 1600, 2300, 3200, 4400, 6000)  # The bands start above an engine's rumble.
_SILENCE_DB = -85.0  # dBFS. A floor under each band's level.
_RISING_BANDS = 2  # A vowel in noise may show only its strongest formants.
_SYLLABLE_BLOCKS = 3  # A rise must last this long. A click touches only two blocks.
_FLOOR_BLOCKS = 13  # Speech dips within this time in some band; a wave or a passing car takes longer.
_BLOCKS_AT_ONCE = 500  # Bounds the memory for a long recording's spectra.

# Thresholds on the rise over the noise floor. Hiss and rumble reach about 4 dB, and waves and a helicopter 7.
POSSIBLE_DB = 8.5  # A piece that rises this far is sent. Higher loses words under rumble, and lower takes hiss.
CLEAR_DB = 9.5  # A rise this high sets a subtitle's times. Processed hiss reaches the last one now and then.
_SOUND_DB = 7.5  # A live stream's utterance stays open while a syllable's mean rise is this high.

# A cafe or music rises over its floor all the time. So a live stream also learns how high its background's peaks are.
_BACKGROUND_BLOCKS = 250  # The peaks are those of this many of the latest blocks outside any turn.
_PENDING_BLOCKS = 15  # A block waits this long before it counts as background, since a turn may be starting.
_PEAK_PERCENTILE = 90
_OVER_PEAKS_DB = 3.0  # A sound that stays this far over those peaks for a syllable stands out.
_BLOCKS_PER_UPDATE = 8  # The peaks are found only this often, since that costs more than all the rest.


class Bands:
    """Measures the level in each of a few wide bands, once a block."""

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


def _divergence(rises: Floats) -> Floats:
    """The mean rise of the bands that rise most."""
    return np.sort(rises)[..., -_RISING_BANDS:].sum(axis=-1) / _RISING_BANDS


def may_be_speech(levels: Floats, speech: Floats, least_rise_db: float) -> NDArray[np.bool_]:
    """Decide for each frame of a finished piece. A rise must also fall again, so the onset of a noise is ignored."""
    padded = np.pad(levels, ((_FLOOR_BLOCKS, _FLOOR_BLOCKS), (0, 0)), "edge")
    floor = ndimage.grey_opening(padded, (_FLOOR_BLOCKS, 1))[_FLOOR_BLOCKS:-_FLOOR_BLOCKS]
    rise = ndimage.minimum_filter1d(_divergence(levels - floor), _SYLLABLE_BLOCKS)
    blocks = np.clip(np.arange(len(speech)) // BLOCK - 1, 0, len(rise) - 1)
    is_sure = ndimage.binary_opening(speech > LIKELY, np.ones(ONSET_FRAMES))
    return is_sure | (rise[blocks] > least_rise_db)


class Sound(NamedTuple):
    """What the last syllable's length of audio held. The defaults stand for silence."""

    rises: bool = False  # Over the noise floor.
    stands_out: bool | None = None  # Over the background's peaks. It is None until those are known.
    level_db: float = -np.inf  # The loudest band's level, in the syllable's quietest block.


class Activity:
    """The causal VAD for live streams: it decides for each frame from the audio before that frame."""

    def __init__(self, rate: int) -> None:
        self._bands = Bands(rate)
        self._levels: deque[Floats] = deque(maxlen=_FLOOR_BLOCKS)
        self._syllable: deque[tuple[float, float, float]] = deque(maxlen=_SYLLABLE_BLOCKS)
        self._pending: deque[Floats] = deque()
        self._background: deque[Floats] = deque(maxlen=_BACKGROUND_BLOCKS)
        self._background_blocks = 0  # How many there have ever been.
        self._peaks: Floats | None = None
        self.restart()

    def restart(self) -> None:
        """The next audio does not follow on from the last. The background is kept."""
        self._unread = np.empty(0, np.int16)
        self._frames = 0
        self._sound = Sound()
        self._levels.clear()
        self._syllable.clear()

    def add(self, samples: Samples) -> None:
        self._unread = np.concatenate([self._unread, samples])

    def step(self) -> Sound:
        """Advance by one frame, and return what was heard before it."""
        hop = self._bands.hop
        if self._frames % BLOCK == 0 and self._frames >= 2 * BLOCK and len(self._unread) >= 2 * hop:
            level = self._bands.level(self._unread[: 2 * hop])
            self._unread = self._unread[hop:]
            self._sound = self._judge(level)
            self._learn_background(level)
        self._frames += 1
        return self._sound

    def note_turn(self) -> None:
        """The latest audio was a talker's, so do not learn it as background."""
        self._pending.clear()

    def _judge(self, level: Floats) -> Sound:
        self._levels.append(level)
        over_floor = float(_divergence(level - np.min(self._levels, axis=0)))
        over_peaks = 0.0 if self._peaks is None else float(_divergence(level - self._peaks))
        self._syllable.append((over_floor, over_peaks, float(level.max())))
        rises, excesses, levels_db = zip(*self._syllable, strict=True)
        mean_rise = sum(rises) / _SYLLABLE_BLOCKS
        stands_out = None if self._peaks is None else min(excesses) > _OVER_PEAKS_DB
        return Sound(mean_rise > _SOUND_DB, stands_out, min(levels_db))

    def _learn_background(self, level: Floats) -> None:
        self._pending.append(level)
        if len(self._pending) > _PENDING_BLOCKS:
            self._background.append(self._pending.popleft())
            self._background_blocks += 1
            if self._background_blocks % _BLOCKS_PER_UPDATE == 0:
                self._peaks = np.percentile(self._background, _PEAK_PERCENTILE, axis=0)
