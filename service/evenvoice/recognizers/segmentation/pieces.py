"""A part of a stream's processed audio, and the places at which it can be cut."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.front.samples import to_int16, to_pcm
from evenvoice.engine.stream.frames import Frames
from evenvoice.presets import FRAME_SHIFT, FULL_SCALE, LIKELY, Seconds
from evenvoice.recognizers.base import Timed
from evenvoice.recognizers.segmentation.activity import BLOCK, CLEAR_DB, POSSIBLE_DB, Bands, Samples, may_be_speech
from evenvoice.recognizers.segmentation.endpoints import Endpointer
from evenvoice.recognizers.turn_rules import RECORDING_RULES

_SMOOTHING_BLOCKS = 11  # The level is averaged this long, so that a cut falls in a pause and not in a stop consonant.
_CUE_ERROR: Seconds = 0.7  # Speech this near a segment's edge may be its neighbour's.
_CUE_PAUSE: Seconds = 3  # A segment that starts or ends this far from its speech is shortened.
_PEAK_QUANTILE = 0.999  # The peak is this quantile of the samples' magnitudes, so that a click is no peak.
_PEAK_STRIDE = 3  # Every third sample is enough for a quantile, and saves memory.

# Peaks as a share of full scale.
_QUIET_PEAK = 0.05  # Speech with lower peaks, which is under about -42 dBFS, is raised.
_USUAL_PEAK = 0.25  # It is raised to this, or about -28 dBFS.
_LEAST_PEAK = 0.0025  # This limits the gain to 40 dB.


@dataclass(frozen=True)
class Piece:
    samples: Samples
    speech: Floats  # Each frame's probability of speech. The last samples may have no frame.
    rate: int
    start: Seconds  # In the stream.

    @property
    def seconds(self) -> Seconds:
        return len(self.samples) / self.rate

    def part(self, first: int, end: int | None = None) -> "Piece":
        """The frames from `first` up to `end`."""
        hop = round(self.rate * FRAME_SHIFT)
        samples = self.samples[first * hop : None if end is None else end * hop]
        return replace(self, samples=samples, speech=self.speech[first:end], start=self.start + first * FRAME_SHIFT)

    def spoken_frames(self, least_rise_db: float) -> list[int]:
        """The indices of the frames that may be speech."""
        if not (len(self.speech) and len(self.samples)):
            return []
        levels = Bands(self.rate).levels(self.samples)
        return np.flatnonzero(may_be_speech(levels, self.speech, least_rise_db)).tolist()

    def spoken(self, least_rise_db: float = POSSIBLE_DB) -> range:
        """The frames from the first that may be speech to the last."""
        frames = self.spoken_frames(least_rise_db)
        return range(frames[0], frames[-1] + 1) if frames else range(0)

    def fitted(self, cues: Sequence[Timed]) -> list[Timed]:
        """Trim long pauses off subtitle cues. Whisper starts each segment where the last one ended."""
        times = FRAME_SHIFT * np.array(self.spoken_frames(CLEAR_DB))
        fitted = []
        for cue in cues:
            start = cue["start"]
            end = min(cue["end"], self.seconds)
            inner = times[(times > start + _CUE_ERROR) & (times < end - _CUE_ERROR)]
            if len(inner) and inner[0] > start + _CUE_PAUSE:
                start = float(inner[0])
            if len(inner) and inner[-1] < end - _CUE_PAUSE:
                end = float(inner[-1])
            fitted.append(cue | {"start": start, "end": end})
        return fitted

    def raised(self) -> Samples:
        """The samples, at a usual level if they are very quiet speech. Moonshine errs less for it, and none errs more.

        Sound with no sure speech is not raised, since it may be residual echo or what remains of a bystander.
        """
        if not np.any(self.speech > LIKELY) or not len(self.samples):
            return self.samples
        peak = np.quantile(np.abs(self.samples[::_PEAK_STRIDE] / np.float32(FULL_SCALE)), _PEAK_QUANTILE)
        if peak >= _QUIET_PEAK:
            return self.samples
        return to_int16(self.samples * np.float32(_USUAL_PEAK / max(peak, _LEAST_PEAK) / FULL_SCALE))

    def quietest(self, first: int, end: int) -> int:
        """The quietest frame from `first` up to `end`, where a cut does least harm."""
        loudness = Bands(self.rate).levels(self.part(first, end).samples).mean(axis=1)
        block = int(ndimage.uniform_filter1d(loudness, _SMOOTHING_BLOCKS).argmin())
        return first + BLOCK * (1 + block)  # The middle of its window, which is two blocks long.

    def quiet_middle(self) -> int:
        """The quietest frame of the middle third, at which to cut the piece in two."""
        return self.quietest(len(self.speech) // 3, len(self.speech) * 2 // 3)

    def utterances(self) -> list["Piece"]:
        """The whole piece, cut where a live stream's utterances would start."""
        edges = Endpointer(RECORDING_RULES, self.rate).push(self.speech, self.samples)
        starts = [edge.frame for edge in edges if edge.kind == "opened"]
        spans = pairwise([*starts, len(self.speech)])
        spoken_starts = [first for first, end in spans if self.part(first, end).spoken(CLEAR_DB)]
        cuts = spoken_starts[1:]
        return [self.part(first, end) for first, end in zip([0, *cuts], [*cuts, None], strict=True)]


class Backlog:
    """The frames of a stream that have not been taken yet."""

    def __init__(self, rate: int) -> None:
        self._rate = rate
        self._pcm = bytearray()
        self._speech = bytearray()  # A float32 for each frame.
        self._samples_taken = 0

    def __len__(self) -> int:
        return len(self._speech) // np.float32().nbytes

    @property
    def start(self) -> Seconds:
        return self._samples_taken / self._rate

    def add(self, frames: Frames) -> None:
        self._pcm += to_pcm(frames.audio)
        self._speech += frames.speech.tobytes()

    def peek(self, frames: int | None = None) -> Piece:
        """A copy of the first `frames` frames, or of all."""
        whole = Piece(np.frombuffer(self._pcm, "<i2"), np.frombuffer(self._speech, np.float32), self._rate, 0)
        first = whole.part(0, frames)
        return Piece(first.samples.copy(), first.speech.copy(), self._rate, self.start)

    def take(self, frames: int | None = None) -> Piece:
        piece = self.peek(frames)
        del self._pcm[: piece.samples.nbytes]
        del self._speech[: piece.speech.nbytes]
        self._samples_taken += len(piece.samples)
        return piece
