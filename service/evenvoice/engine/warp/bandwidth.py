"""Keep the bands that the audio lacks out of the choice of a warp.

A recording at 11 kHz, or a thin MP3, has nothing in its top bands. A warp above 1 reads more of them than a warp
below 1, so left as they are they pull the choice down. An empty band therefore repeats the band below it, which
favours no warp. Only the choice sees this: the outputs are made from the frame as it was.
"""

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.speaker.mean import RunningMean
from evenvoice.engine.units import from_db

# A band this far below the usual spectrum at the speaker's level is empty. Voices and microphones stay above it.
_EMPTY_DEPTH = from_db(17.37)
# The speaker's level is taken over the bands from the first of these to the second, which even a telephone passes.
_LEVEL_BANDS = (4, 16)


@kernel
def fill_empty_bands(log_energies: Floats, heard: Floats, mean: RunningMean, usual: Floats, bands: int) -> bool:
    """Change `log_energies` in place if the top band is empty on average, and return whether it is.

    `heard` is the same frame before any cleaning. The average is the running `mean`'s plain sum, which has no prior,
    and so shows an empty band from the first word. An encoder that is short of bits also drops lower bands from single
    frames, so in such audio a band is empty if either its average or this frame says so.
    """
    if mean.frames < 1:
        return False
    floor = -_EMPTY_DEPTH  # With the speaker's level added, this is the least that a band has over the usual spectrum.
    for b in range(_LEVEL_BANDS[0], _LEVEL_BANDS[1]):
        floor += (mean.sum[b] / mean.frames - usual[b]) / (_LEVEL_BANDS[1] - _LEVEL_BANDS[0])
    if mean.sum[bands - 1] / mean.frames - usual[bands - 1] >= floor:
        return False
    for b in range(_LEVEL_BANDS[0], bands):
        if min(mean.sum[b] / mean.frames, heard[b]) - usual[b] < floor:
            log_energies[b] = log_energies[b - 1]
    return True
