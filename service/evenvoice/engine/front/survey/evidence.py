"""What one window of audio shows of each channel, and of each pair.

One device's microphones hear a sound at nearly the same time, in the same colour and over the same noise. A reference
has the sound sooner, and a processed channel later. The lags come from GCC-PHAT.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.compiled.records import Floats
from evenvoice.presets import FULL_SCALE, Seconds

WINDOW: Seconds = 2.048  # That is examined at once. It shows lags of half that, either way.
RATE = 8000  # Hz, to which the window is brought down.
SILENT_DB = -85.0  # dBFS, of a channel's loudest frame.
ACROSS_A_ROOM: Seconds = 0.012  # A longer lag has a sound card's buffers in it.
ACTIVE_DB = 12.0  # A window with this much range holds some event, and not only steady noise.
_FRAME = 256  # Samples over which a level is measured.
_LEAST_POWER = 0.1  # That of int16's rounding.
_NEIGHBOURS = 8  # A channel is compared with those that are no further from it, which bounds the work.
_BAND_EDGES = np.geomspace(125, 3600, 9) / RATE
_TAPER = np.sin(np.linspace(0, np.pi / 2, 64, dtype=np.float32)) ** 2
_AROUND_PEAK = 512  # Samples on each side of a correlation's peak, from which its chance level is taken.
_CLEAR_PEAK = 6.3  # In standard deviations. Two unrelated voices reach 6 in one window of a hundred.
_COPY = 0.999  # Correlations, in every band.
_PANNED = 0.97
_SAME_GAIN_DB = 0.5
_SIMULTANEOUS: Seconds = 0.0007  # No loudspeaker's echo comes as soon as this.
_ONE_DEVICE: Seconds = 0.002  # Sound takes this long to cross 70 cm.
_SAME_COLOUR_DB = 3.0  # Deviation over the bands. One array's microphones differ by 1, and a loudspeaker adds 5 to 10.
_SAME_NOISE_DB = 7.0  # Between two microphones' noise, once their gains are made equal.
_SAME_FLOOR_DB = 3.0  # The same with the gains as they are.
_CROSSTALK_DB = 25.0  # A sound that is this much weaker in one channel has only leaked into it.
_NEARER_DB = 6.5  # By which a talker is louder at their own microphone.
_NEAR_PEAK = 0.9  # A sample over this share of the largest may be clipped,
_USUALLY_NEAR_PEAK = 8  # though any window has a few.


class Relation(IntEnum):
    """Of one channel to another."""

    UNKNOWN = 0
    COPY = 1  # The same samples, or their opposite.
    PANNED = 2  # The same sound, but for a gain.
    ARRAY = 3  # Microphones of one device.
    SPACED = 4  # Microphones of one room, and a talker near one of them.
    UNLIKE = 5  # They have a sound at the same time, and differ in colour or in noise.
    LEADS = 6
    FOLLOWS = 7
    APART = 8  # They share nothing.


class Levels(NamedTuple):
    """Of each channel's frames, in dBFS."""

    floor: Floats
    median: Floats  # With any DC offset.
    log_mean: Floats  # It lies further under the mean, the more gaps the sound has.
    mean: Floats
    peak: Floats

    @property
    def range(self) -> Floats:
        return self.peak - self.floor

    @property
    def rise(self) -> Floats:
        """The level of what is not steady noise."""
        return np.asarray(self.mean + 10 * np.log10(np.maximum(1 - 10 ** ((self.floor - self.mean) / 10), 1e-3)))


class Evidence(NamedTuple):
    levels: Levels
    clipping: Floats  # The share of each channel's samples that are near its peak.
    covariation: Floats  # The correlation of two channels' levels, where both are active and neither is far weaker.
    relations: NDArray[Any]  # Of the row's channel to the column's.
    lags: Floats  # Seconds by which the column's channel follows the row's, where they share a sound.
    signs: Floats  # -1 where they are in opposite phase.


def decibels(power: Floats) -> Floats:
    return np.asarray(10 * np.log10((power + _LEAST_POWER) * (1 / FULL_SCALE**2)))


def variances(x: Floats) -> Floats:
    """Along the last axis. `var` takes several times as long."""
    size = x.shape[-1]
    return np.asarray(np.maximum(np.vecdot(x, x) - x.sum(axis=-1) ** 2 / size, 0) / size)


def examine(window: Floats, rate: int, noise_db: Floats) -> Evidence:
    """`window` is (channels, samples), on the int16 scale, at 8 or 16 kHz.

    `noise_db` is each channel's lowest level of late, since the window may have no pause.
    """
    frame = min(_FRAME, window.shape[1] * RATE // rate)
    window = window[:, window.shape[1] % (frame * rate // RATE) :]
    x = window.copy() if rate == RATE else 0.5 * (window[:, ::2] + window[:, 1::2])
    offsets = x.mean(axis=1)
    x -= offsets[:, None]
    powers = variances(x.reshape(len(x), -1, frame))
    levels = _levels(np.sort(powers), offsets)
    sizes = np.abs(window[:, ::3])
    near_peak = np.count_nonzero(sizes > _NEAR_PEAK * sizes.max(axis=1, keepdims=True), axis=1)
    clipping = np.maximum(near_peak - _USUALLY_NEAR_PEAK, 0) / sizes.shape[1]
    x[:, : len(_TAPER)] *= _TAPER
    x[:, -len(_TAPER) :] *= _TAPER[::-1]
    size = min(2 << (x.shape[1] - 1).bit_length(), round(WINDOW * RATE))  # Padded, so that a long lag does not wrap.
    compared = _compare(np.fft.rfft(x, size), levels, np.minimum(noise_db, levels.floor))
    return Evidence(levels, clipping, _covariation(powers, levels), *compared)


def _covariation(powers: Floats, levels: Levels) -> Floats:
    """It shows crosstalk that is mostly reverberation, which has no peak in a GCC."""
    swings = decibels(powers) - levels.log_mean[:, None]
    swings *= ((levels.range > ACTIVE_DB) / (np.linalg.norm(swings, axis=1) + 1e-9))[:, None]
    return np.asarray(swings @ swings.T * (np.abs(levels.peak - levels.peak[:, None]) < _CROSSTALK_DB))


def _levels(powers: Floats, offsets: Floats) -> Levels:
    """From each channel's powers, in rising order."""
    frames, each_db = powers.shape[1], decibels(powers)
    median, mean = decibels(np.array([powers[:, frames // 2] + offsets**2, powers.mean(axis=1)]))
    return Levels(each_db[:, frames // 20], median, each_db.mean(axis=1), mean, each_db[:, -1])


def _compare(spectra: Floats, levels: Levels, noise_db: Floats) -> tuple[NDArray[Any], Floats, Floats]:
    count = len(spectra)
    relations, lags, signs = np.zeros((count, count), int), np.zeros((count, count)), np.ones((count, count))
    colours, correlations = _in_bands(spectra)
    whitened = _whitened(spectra)
    rises_db = levels.rise
    live = np.flatnonzero(levels.peak > SILENT_DB).tolist()
    for at, a in enumerate(live):
        for b in live[at + 1 : at + 1 + _NEIGHBOURS]:
            sign, lag = np.sign(correlations[:, a, b].sum()), 0.0
            if (least := (sign * correlations[:, a, b]).min()) > _PANNED:
                is_equal = least > _COPY and abs(levels.mean[a] - levels.mean[b]) < _SAME_GAIN_DB
                relation = Relation.COPY if is_equal else Relation.PANNED
            elif (via := _shared_neighbour(relations, a, b)) is not None:  # This spares an array most of the work.
                relation, lag, sign = Relation.ARRAY, lags[via, b] - lags[via, a], signs[via, a] * signs[via, b]
            elif peak := _peak(whitened[a], whitened[b]):
                lag, sign = peak
                is_spaced = _are_spaced(lag, rises_db[a] - rises_db[b], noise_db[a], noise_db[b])
                floor_db = levels.floor[a] - levels.floor[b]
                relation = Relation.SPACED if is_spaced else _relation(lag, colours[:, a] - colours[:, b], floor_db)
            else:
                relation = Relation.APART
            relations[a, b] = relation
            relations[b, a] = {Relation.LEADS: Relation.FOLLOWS, Relation.FOLLOWS: Relation.LEADS}.get(
                relation, relation
            )
            lags[a, b], lags[b, a] = lag, -lag
            signs[a, b] = signs[b, a] = sign
    return relations, lags, signs


def _shared_neighbour(relations: NDArray[Any], a: int, b: int) -> int | None:
    """An earlier channel that is in an array with both."""
    return next((n for n in range(a) if relations[n, a] == relations[n, b] == Relation.ARRAY), None)


def _in_bands(spectra: Floats) -> tuple[Floats, Floats]:
    """For each band: each channel's power in dB, and each pair's correlation."""
    edges = 2 * (_BAND_EDGES * 2 * (spectra.shape[1] - 1)).astype(int)
    bands = np.split(spectra.view(np.float32), edges, axis=1)[1:-1]
    products = np.array([np.vecdot(band[:, None], band) for band in bands], float)
    sizes = np.sqrt(np.diagonal(products, axis1=1, axis2=2) + 1.0)
    return 20 * np.log10(sizes), products / (sizes[:, None] * sizes[:, :, None])


def _whitened(spectra: Floats) -> Floats:
    """A bin that holds next to nothing is not whitened in full."""
    sizes = np.abs(spectra)
    sample = np.sort(sizes[:, ::32])
    return np.asarray(spectra * (1 / (sizes + 0.3 * sample[:, sample.shape[1] // 2, None] + 1)))


def _peak(first: Floats, second: Floats) -> tuple[Seconds, float] | None:
    """The lag and the sign of the sound that two whitened spectra share, if they share one."""
    correlation = np.fft.irfft(second * first.conj())
    size, at = len(correlation), int(np.abs(correlation).argmax())
    around = correlation.take(np.arange(at - _AROUND_PEAK, at + _AROUND_PEAK), mode="wrap")
    height = float(correlation[at])
    chance = (float(around @ around) - height**2) / len(around)
    if height**2 <= _CLEAR_PEAK**2 * chance:
        return None
    return ((at + size // 2) % size - size // 2) / RATE, np.sign(height)


def _are_spaced(lag: Seconds, louder_db: float, first_noise_db: float, second_noise_db: float) -> bool:
    """Whether two microphones have the same noise, and the sound is sooner and far louder in one."""
    has_same_noise = abs(first_noise_db - second_noise_db) < _SAME_FLOOR_DB and first_noise_db > SILENT_DB
    return bool(has_same_noise and _SIMULTANEOUS < abs(lag) <= ACROSS_A_ROOM and louder_db * np.sign(lag) > _NEARER_DB)


def _relation(lag: Seconds, louder_db: Floats, floor_db: float) -> Relation:
    """The first channel's power over the second's is `louder_db` in each band, and `floor_db` in the pauses."""
    gain_db = float(louder_db.mean())
    is_alike = louder_db.std() < _SAME_COLOUR_DB and abs(floor_db - gain_db) < _SAME_NOISE_DB
    if abs(lag) <= _ONE_DEVICE and is_alike:
        return Relation.ARRAY
    if abs(lag) <= _SIMULTANEOUS:
        return Relation.UNLIKE if abs(gain_db) < _CROSSTALK_DB else Relation.APART
    return Relation.LEADS if lag > 0 else Relation.FOLLOWS
