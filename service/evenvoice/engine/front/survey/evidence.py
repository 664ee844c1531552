"""What one window of audio shows of each channel, and of each pair.

One device's microphones hear a sound at nearly the same time, in the same colour and over the same noise. A reference
has the sound sooner, and a processed channel later. The lags come from GCC-PHAT.
"""

from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.compiled.records import Floats, Integers
from evenvoice.presets import FULL_SCALE, Seconds

Flags: TypeAlias = NDArray[np.bool_]
_Spectra: TypeAlias = NDArray[np.complexfloating[Any, Any]]

WINDOW: Seconds = 2.048  # This much audio is examined at once. It shows lags of half that, either way.
SILENT_DB = -85.0  # A channel is silent if its loudest frame is no louder, in dBFS.
ACROSS_A_ROOM: Seconds = 0.012  # A longer lag has a sound card's buffers in it.
ACTIVE_DB = 12.0  # A window with this much range holds some event, and not only steady noise.

_RATE = 8000  # The window is first brought down to this rate, in Hz.
_FRAME = 256  # A level is measured over this many samples.
_LEAST_POWER = 0.1  # The power of int16's rounding.
_FLOOR_FRAMES = 20  # One frame in so many lies under a channel's floor.
_LEAST_EVENT_SHARE = 1e-3  # Events count as at least this share of a channel's power.

_NEAR_PEAK = 0.9  # A sample over this share of the largest may be clipped.
_USUALLY_NEAR_PEAK = 8  # Any window has about this many such samples, so they are not counted.
_CLIPPING_STRIDE = 3  # Only one sample in so many is checked, to save time.

_NEIGHBOURS = 8  # A channel is compared only with the next so many live ones, which bounds the work.
_BAND_EDGES = np.geomspace(125, 3600, 9) / _RATE
_TAPER = np.sin(np.linspace(0, np.pi / 2, 64, dtype=np.float32)) ** 2
_PHAT_FLOOR = 0.3  # A bin under this share of the median magnitude is not whitened in full, since it is mostly noise.
_MEDIAN_STRIDE = 32  # That median is taken over one bin in so many.
_AROUND_PEAK = 512  # A GCC's chance level is taken from this many lags on each side of its peak.
_CLEAR_PEAK = 6.3  # In standard deviations. Two unrelated voices reach 6 in one window of a hundred.

# A copy and a panned channel have these correlations in every band.
_COPY_CORRELATION = 0.999
_PANNED_CORRELATION = 0.97
_SAME_GAIN_DB = 0.5  # A copy's level is also this near its source's.
_SIMULTANEOUS: Seconds = 0.0007  # No loudspeaker's echo comes as soon as this.
_ONE_DEVICE: Seconds = 0.002  # Sound takes this long to cross 70 cm.
_SAME_COLOUR_DB = 3.0  # Deviation over the bands. One array's microphones differ by 1, and a loudspeaker adds 5 to 10.
_SAME_NOISE_DB = 7.0  # An array's microphones have their noise within this, once their gains are made equal.
_SAME_FLOOR_DB = 3.0  # Spaced microphones have their noise within this, with the gains as they are.
_LEAK_DB = 25.0  # A sound that is this much weaker in one channel has only leaked into it.
_NEARER_DB = 6.5  # Of two spaced microphones, a talker is this much louder at their own.


class Relation(IntEnum):
    """How one channel is related to another."""

    UNKNOWN = 0
    COPY = 1  # The same samples, or their opposite.
    PANNED = 2  # The same sound, but for a gain.
    ARRAY = 3  # Microphones of one device.
    SPACED = 4  # Microphones of one room, and a talker near one of them.
    UNLIKE = 5  # They have a sound at the same time, and differ in colour or in noise.
    LEADS = 6  # It has the sound sooner, as a reference has before its echo.
    FOLLOWS = 7  # It has the sound later, as an echo or a processed channel has.
    APART = 8  # They share nothing.


_CONVERSES = {Relation.LEADS: Relation.FOLLOWS, Relation.FOLLOWS: Relation.LEADS}  # The others are symmetric.


class Levels(NamedTuple):
    """Statistics of each channel's frame levels in one window, in dBFS."""

    floor: Floats
    median: Floats  # This alone includes any DC offset.
    log_mean: Floats  # The mean of the dB values. It lies further under `mean`, the more gaps the sound has.
    mean: Floats  # The mean power.
    peak: Floats

    @property
    def range(self) -> Floats:
        return self.peak - self.floor

    @property
    def is_active(self) -> Flags:
        """Whether each channel holds more than steady noise."""
        return self.range > ACTIVE_DB

    @property
    def events(self) -> Floats:
        """The mean power of what is not steady noise."""
        share = np.maximum(1 - 10 ** ((self.floor - self.mean) / 10), _LEAST_EVENT_SHARE)
        return np.asarray(self.mean + 10 * np.log10(share))


class Evidence(NamedTuple):
    levels: Levels
    clipping: Floats  # The share of each channel's samples that are near its peak.
    covariation: Floats | None  # The correlation of two channels' levels, if it was asked for.
    relations: Integers  # The row's channel's `Relation` to the column's.
    lags: Floats  # Seconds by which the column's channel follows the row's, where they share a sound.
    signs: Floats  # -1 where they are in opposite phase.


def decibels(power: Floats) -> Floats:
    """In dBFS, from a power on the int16 scale."""
    return np.asarray(10 * np.log10((power + _LEAST_POWER) * (1 / FULL_SCALE**2)))


def variances(x: Floats) -> Floats:
    """As `x.var(axis=-1)`, which takes several times as long."""
    size = x.shape[-1]
    return np.asarray(np.maximum(np.vecdot(x, x) - x.sum(axis=-1) ** 2 / size, 0) / size)


def examine(window: Floats, rate: int, noise_db: Floats, wants_covariation: bool) -> Evidence:
    """`window` is (channels, samples), on the int16 scale, at 8 or 16 kHz.

    `noise_db` is each channel's lowest level of late, since the window may have no pause.
    """
    frame = min(_FRAME, window.shape[1] * _RATE // rate)
    spare = window.shape[1] % (frame * rate // _RATE)
    window = window[:, spare:]
    x = window.copy() if rate == _RATE else 0.5 * (window[:, ::2] + window[:, 1::2])
    offsets = x.mean(axis=1)
    x -= offsets[:, None]
    powers = variances(x.reshape(len(x), -1, frame))
    levels = _levels(powers, offsets)
    covariation = _covariation(powers, levels) if wants_covariation else None
    pairs = _Pairs(_spectra(x), levels, np.minimum(noise_db, levels.floor))
    return Evidence(levels, _clipping(window), covariation, pairs.relations, pairs.lags, pairs.signs)


def _levels(powers: Floats, offsets: Floats) -> Levels:
    """`powers` are (channels, frames), and do not include the DC `offsets`."""
    frames = powers.shape[1]
    rising = np.sort(powers)
    rising_db = decibels(rising)
    median, mean = decibels(np.array([rising[:, frames // 2] + offsets**2, rising.mean(axis=1)]))
    return Levels(rising_db[:, frames // _FLOOR_FRAMES], median, rising_db.mean(axis=1), mean, rising_db[:, -1])


def _clipping(window: Floats) -> Floats:
    sizes = np.abs(window[:, ::_CLIPPING_STRIDE])
    near_peak = np.count_nonzero(sizes > _NEAR_PEAK * sizes.max(axis=1, keepdims=True), axis=1)
    return np.maximum(near_peak - _USUALLY_NEAR_PEAK, 0) / sizes.shape[1]


def _covariation(powers: Floats, levels: Levels) -> Floats:
    """This shows crosstalk that is mostly reverberation, which has no peak in a GCC.

    It is 0 unless both channels are active and neither is far weaker.
    """
    swings = decibels(powers) - levels.log_mean[:, None]
    scales = np.where(levels.is_active, 1 / (np.linalg.norm(swings, axis=1) + 1e-9), 0)
    swings *= scales[:, None]
    are_comparable = np.abs(levels.peak - levels.peak[:, None]) < _LEAK_DB
    return np.where(are_comparable, swings @ swings.T, 0)


def _spectra(x: Floats) -> _Spectra:
    """Tapers the ends of `x` in place. A short window is padded, so that a long lag does not wrap around."""
    x[:, : len(_TAPER)] *= _TAPER
    x[:, -len(_TAPER) :] *= _TAPER[::-1]
    padded_size = 2 << (x.shape[1] - 1).bit_length()
    return np.fft.rfft(x, min(padded_size, round(WINDOW * _RATE)))


class _Pairs:
    """Finds the `relations`, `lags` and `signs` of an `Evidence`."""

    def __init__(self, spectra: _Spectra, levels: Levels, noise_db: Floats) -> None:
        shape = len(spectra), len(spectra)
        self.relations = np.zeros(shape, int)
        self.lags = np.zeros(shape)
        self.signs = np.ones(shape)
        self._levels = levels
        self._events_db = levels.events
        self._noise_db = noise_db
        self._colours_db, self._correlations = _in_bands(spectra)
        self._whitened = _whitened(spectra)
        live = np.flatnonzero(levels.peak > SILENT_DB).tolist()
        for at, a in enumerate(live):
            for b in live[at + 1 : at + 1 + _NEIGHBOURS]:
                relation, lag, sign = self._compare(a, b)
                self.relations[a, b] = relation
                self.relations[b, a] = _CONVERSES.get(relation, relation)
                self.lags[a, b] = lag
                self.lags[b, a] = -lag
                self.signs[a, b] = self.signs[b, a] = sign

    def _compare(self, a: int, b: int) -> tuple[Relation, Seconds, float]:
        """The relation, the lag and the sign. The cheaper tests come first."""
        correlations = self._correlations[:, a, b]
        sign = np.sign(correlations.sum())
        least = (sign * correlations).min()
        if least > _PANNED_CORRELATION:
            is_copy = least > _COPY_CORRELATION and abs(self._levels.mean[a] - self._levels.mean[b]) < _SAME_GAIN_DB
            return Relation.COPY if is_copy else Relation.PANNED, 0.0, sign
        for via in range(a):  # Two that are each in an array with a third are in it together, and need no GCC.
            if self.relations[via, a] == self.relations[via, b] == Relation.ARRAY:
                return Relation.ARRAY, self.lags[via, b] - self.lags[via, a], self.signs[via, a] * self.signs[via, b]
        peak = _gcc_peak(self._whitened[a], self._whitened[b])
        if peak is None:
            return Relation.APART, 0.0, sign
        lag, sign = peak
        return self._relation_at(lag, a, b), lag, sign

    def _relation_at(self, lag: Seconds, a: int, b: int) -> Relation:
        """For two channels that share a sound, which `b` has `lag` after `a`."""
        if self._are_spaced(lag, a, b):
            return Relation.SPACED
        gains_db = self._colours_db[:, a] - self._colours_db[:, b]
        gain_db = float(gains_db.mean())
        noise_gain_db = self._levels.floor[a] - self._levels.floor[b]
        are_alike = gains_db.std() < _SAME_COLOUR_DB and abs(noise_gain_db - gain_db) < _SAME_NOISE_DB
        if abs(lag) <= _ONE_DEVICE and are_alike:
            return Relation.ARRAY
        if abs(lag) <= _SIMULTANEOUS:
            return Relation.UNLIKE if abs(gain_db) < _LEAK_DB else Relation.APART
        return Relation.LEADS if lag > 0 else Relation.FOLLOWS

    def _are_spaced(self, lag: Seconds, a: int, b: int) -> bool:
        """Whether two microphones have the same noise, and the sound is sooner and far louder in one."""
        noise_db = self._noise_db
        have_same_noise = abs(noise_db[a] - noise_db[b]) < _SAME_FLOOR_DB and noise_db[a] > SILENT_DB
        sooner_is_louder = (self._events_db[a] - self._events_db[b]) * np.sign(lag) > _NEARER_DB
        return bool(have_same_noise and _SIMULTANEOUS < abs(lag) <= ACROSS_A_ROOM and sooner_is_louder)


def _in_bands(spectra: _Spectra) -> tuple[Floats, Floats]:
    """The power in dB, as (bands, channels), and the correlation at lag 0, as (bands, channels, channels)."""
    fft_size = 2 * (spectra.shape[1] - 1)
    edges = (_BAND_EDGES * fft_size).astype(int)
    # As two floats to a bin, a dot product is the real part of the complex one.
    bands = np.split(spectra.view(np.float32), 2 * edges, axis=1)[1:-1]
    products = np.array([np.vecdot(band[:, None], band) for band in bands], float)
    sizes = np.sqrt(np.diagonal(products, axis1=1, axis2=2) + 1.0)
    return 20 * np.log10(sizes), products / (sizes[:, None] * sizes[:, :, None])


def _whitened(spectra: _Spectra) -> _Spectra:
    """The phase transform (PHAT), with a floor under the magnitudes."""
    sizes = np.abs(spectra)
    rising = np.sort(sizes[:, ::_MEDIAN_STRIDE])
    medians = rising[:, rising.shape[1] // 2, None]
    return np.asarray(spectra * (1 / (sizes + _PHAT_FLOOR * medians + 1)))


def _gcc_peak(first: _Spectra, second: _Spectra) -> tuple[Seconds, float] | None:
    """The lag and the sign of the sound that two whitened spectra share, if they share one."""
    correlation = np.fft.irfft(second * first.conj())
    at = int(np.abs(correlation).argmax())
    height = float(correlation[at])
    around = correlation.take(np.arange(at - _AROUND_PEAK, at + _AROUND_PEAK), mode="wrap")
    chance_variance = (float(around @ around) - height**2) / len(around)
    if height**2 <= _CLEAR_PEAK**2 * chance_variance:
        return None
    size = len(correlation)
    lag = at if at < size // 2 else at - size
    return lag / _RATE, np.sign(height)
