"""Guess what each channel of a recording is, from when its sound arrives and from how quiet its pauses are.

One device's microphones hear a sound at nearly the same time, over the same noise and in the same colour. A reference
has the sound sooner, and a channel that the device has processed has it later. Both have far quieter pauses.
"""

from typing import Literal, NamedTuple

import numpy as np

from evenvoice.config import MOST_MICROPHONES, MOST_REFERENCES
from evenvoice.engine.compiled.records import Floats
from evenvoice.presets import Seconds

Kind = Literal["microphone", "reference", "processed", "copy", "silent", "unrelated"]

_WINDOW: Seconds = 0.05
_SILENT_DB = -85.0  # dBFS, of a channel's loudest window.
_SAME_DEVICE: Seconds = 0.002  # Sound takes this long to cross 70 cm.
_LONGEST_LAG: Seconds = 1.0
_CLEAR_PEAK = 9.0  # Standard deviations of a cross-correlation. Chance reaches about 5.
_QUIETER_DB = 15.0  # A microphone's pauses lie no further than this below the noisiest one's, beside its own level.
_SAME_COLOUR_DB = 3.0  # Deviation over the bands. One array's microphones differ by 1, and a loudspeaker adds 5 to 10.
_BAND_EDGES = np.geomspace(125, 3600, 9)  # Hz.
_PIECE: Seconds = 2.0  # Within this, a lag that drifts or moves still gives one peak.
_FLOOR = 1e-12  # The power that stands for digital silence.


class Channel(NamedTuple):
    kind: Kind
    level_db: float  # Of its loudest window, in dBFS.
    range_db: float  # From its pauses to that level.
    lag: Seconds | None  # Behind the first microphone, if they share a sound.


def _spectrum(samples: Floats) -> Floats:
    return np.fft.rfft(samples, 1 << (2 * len(samples)).bit_length() - 1)


def _colour(spectrum: Floats, rate: int) -> Floats:
    """The power in each band, in dB."""
    bands = np.split(np.abs(spectrum) ** 2, (_BAND_EDGES * 2 * len(spectrum) / rate).astype(int))[1:-1]
    return 10 * np.log10([band.sum() + _FLOOR for band in bands])


def _moving_lag(first: Floats, second: Floats, rate: int) -> Seconds | None:
    """The median over pieces of two signals, if half of the pieces have one."""
    count = max(round(len(first) / (_PIECE * rate)), 1)
    pieces = zip(np.array_split(first, count), np.array_split(second, count), strict=True)
    lags = [lag for a, b in pieces if (lag := _lag(_spectrum(a), _spectrum(b), rate)) is not None]
    return float(np.median(lags)) if 2 * len(lags) >= count else None


def _lag(first: Floats, second: Floats, rate: int) -> Seconds | None:
    """By GCC-PHAT of two spectra. A bin that holds next to nothing is not whitened in full."""
    cross = second * first.conj()
    correlation = np.fft.irfft(cross / (np.abs(cross) + 0.1 * np.median(np.abs(cross)) + _FLOOR))
    reach = min(round(_LONGEST_LAG * rate), len(correlation) // 4)
    near = np.abs(np.roll(correlation, reach)[: 2 * reach + 1])
    return (int(near.argmax()) - reach) / rate if near.max() > _CLEAR_PEAK * np.sqrt(np.mean(near**2)) else None


def survey(samples: Floats, rate: int) -> list[Channel]:
    """`samples` are (samples, channels), in [-1, 1], and at least a second long."""
    size, count = round(_WINDOW * rate), samples.shape[1]
    powers = samples[: len(samples) // size * size].reshape(-1, size, count).var(axis=1)
    floors, levels = 10 * np.log10(np.quantile(powers, [0.05, 1], axis=0) + _FLOOR)
    kinds: dict[int, Kind] = {n: "silent" for n in range(count) if levels[n] < _SILENT_DB}
    for n in range(count):
        if n not in kinds and any(np.array_equal(samples[:, n], samples[:, other]) for other in range(n)):
            kinds[n] = "copy"
    live, ranges = [n for n in range(count) if n not in kinds], levels - floors
    spectra = {n: _spectrum(samples[:, n]) for n in live}
    colours = {n: _colour(spectra[n], rate) for n in live}
    lags = {(a, b): _lag(spectra[a], spectra[b], rate) if a != b else 0.0 for a in live for b in live}
    lags |= {(a, b): _moving_lag(samples[:, a], samples[:, b], rate) for (a, b), lag in lags.items() if lag is None}

    def device_of(a: int) -> list[int]:
        together = [b for b in live if (lag := lags[a, b]) is not None and abs(lag) <= _SAME_DEVICE]
        alike = [b for b in together if np.std(colours[b] - colours[a]) < _SAME_COLOUR_DB]
        return [b for b in alike if abs(ranges[b] - ranges[a]) < _QUIETER_DB]

    def likelihood(group: list[int]) -> tuple[int, float]:
        """The largest group, and the noisiest. A lone microphone comes more often with a reference than processed."""
        lateness = max(lags[other, group[0]] or 0.0 for other in live)
        return len(group), -ranges[group].mean() if len(group) > 1 else lateness

    microphones = max(map(device_of, live), key=likelihood, default=[])
    late = {n: lags[microphones[0], n] for n in live}
    for n, lag in late.items():
        if n in microphones:
            kinds[n] = "microphone"
        else:
            kinds[n] = "unrelated" if lag is None else "reference" if lag < 0 else "processed"
    return [Channel(kinds[n], float(levels[n]), float(ranges[n]), late.get(n)) for n in range(count)]


def proposed_layout(channels: list[Channel]) -> str:
    letters = ""
    for kind, *_ in channels:
        is_microphone = kind == "microphone" and letters.count("M") < MOST_MICROPHONES
        letters += (
            "M" if is_microphone else "R" if kind == "reference" and letters.count("R") < MOST_REFERENCES else "N"
        )
    return letters
