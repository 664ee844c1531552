"""Go between values on the Mel bands and values on the FFT's bins, along straight lines.

A bin lies under at most two bands. So the bins are taken in short tiles, each with only the bands that reach it.
"""

import numpy as np

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.maths import exp, weigh_rows
from evenvoice.engine.compiled.records import BANDS, Floats, Record, fill, floats, integers, layout
from evenvoice.engine.compiled.simd import load, segment, store_segment, total
from evenvoice.engine.spectrum import mel
from evenvoice.engine.spectrum.fft import BINS
from evenvoice.presets import Preset

_TILE = 16  # Bins.
_TILES = BINS // _TILE

# A range is a first index and a count: of the bands that reach each tile, and of the tiles that each band reaches.
TABLE = layout(weights=floats(_TILES * BANDS, _TILE), tile_ranges=integers(_TILES, 2), band_ranges=integers(BANDS, 2))


def prepare(table: Record, preset: Preset) -> None:
    weights = mel.interpolation(preset, mel.bin_frequencies(preset)).reshape(-1, _TILES, _TILE).swapaxes(0, 1)
    fill(table.weights.reshape(_TILES, BANDS, _TILE), weights)
    for ranges, reached in ((table.tile_ranges, weights.any(axis=2)), (table.band_ranges, weights.any(axis=2).T)):
        fill(ranges, np.column_stack([reached.argmax(axis=1), reached.sum(axis=1)]))


@kernel
def to_bins(table: Record, log_gains: Floats, exponent: float, out: Floats) -> None:
    """Set `out` to each bin's gain, raised to `exponent`."""
    for tile in range(_TILES):
        first, count = table.tile_ranges[tile, 0], table.tile_ranges[tile, 1]
        line = weigh_rows(log_gains[first:], table.weights, count, tile * BANDS + first)
        store_segment(out, tile * _TILE, exp(exponent * line))


@kernel
def to_bands(table: Record, power: Floats, gains: Floats, out: Floats) -> None:
    """Set `out` to each band's energy, once the bins' `power` has been multiplied by their `gains`."""
    for band in range(BANDS):
        first = table.band_ranges[band, 0]
        energy = 0 * load(table.weights)
        for tile in range(first, first + table.band_ranges[band, 1]):
            filtered = segment(power, tile * _TILE, _TILE) * segment(gains, tile * _TILE, _TILE)
            energy += filtered * load(table.weights, tile * BANDS + band)
        out[band] = total(energy)
