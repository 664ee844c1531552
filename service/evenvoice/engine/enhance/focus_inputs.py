"""The focus network's input features. Offsets and factors bring each to about 0 ± 1, and must stay as in training."""

import math

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.maths import clip, exp
from evenvoice.engine.compiled.records import Floats, floats, record
from evenvoice.engine.compiled.simd import Vector, load, maximum, segment, store, store_row, total
from evenvoice.engine.enhance import input_features, profiles
from evenvoice.engine.enhance.focus_network import FRAME_SCALARS, TEXTURES, FocusWork
from evenvoice.engine.enhance.input_features import AHEAD, CONTEXT, OVER_SPEECH, scaled, set_spectral, spectrum
from evenvoice.engine.estimate import Estimate
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS, Axis
from evenvoice.engine.units import from_db

_PITCH_BINS = 12  # The pitch is shown to the network as a bump among these.
_SHORTEST_PERIOD = 0.2  # The pitch period of the first bin, in hops.
_PITCH_RANGE = math.log(8)  # The last bin lies three octaves under the first.
_ZONES = 4  # Equal parts of the fine bands, whose textures are described apart: to 1, 2, 4 and 8 kHz.
_ZONE = FINE_BANDS // _ZONES
_MAX_CHANGE = from_db(26.06)  # Bounds a fine band's change from one step of the network to the next.
_NEXT_STEP = 2  # The place in `AHEAD` of the frame with which the network's next step begins.
_MAGNITUDES, _GAINS, _CHANGES = range(3)  # The rows that the textures are made from.
# The places of the frame's own scalar features, and of those that compare it with the profiles.
_SPEECH, _FRAME_SPEECH, _PERIODICITY, _OVER_NOISE, _PITCH = range(5)
_TALKER_KNOWN, _OTHERS_KNOWN, _PROFILES_ALIKE, _TALKER_DRR, _LIKE_TALKER, _LIKE_OTHERS, _OVER_TALKER = range(2, 9)
_TALKER_SNR, _OTHERS_LEVEL, _OVER_OTHERS, _DRR_GAP, _OTHERS_DRR_GAP, _BYSTANDER, _OWN = range(12, 19)


@record
class FocusInputs:
    """The inputs that do not depend on the profiles. Training takes these from the engine."""

    features: input_features.Features
    noise: Floats = floats(FINE_BANDS)  # In log power, as are the levels.
    noise_level: float
    levels: Floats = floats(len(AHEAD))  # One for each frame that the network sees.
    envelope: Floats = floats(FINE_BANDS)  # The spectrum less its level.
    scalars: Floats = floats(FRAME_SCALARS)
    textures: Floats = floats(TEXTURES)
    rows: Floats = floats(3, FINE_BANDS)


@inline
def _level_of(tables: input_features.FeatureTables, log_power: Vector) -> float:
    return math.log(total(load(tables.level_weights) * exp(log_power)))


@inline
def set_frame_inputs(tables: input_features.FeatureTables, inputs: FocusInputs, estimate: Estimate) -> None:
    store(inputs.noise, input_features.noise_spectrum(tables.axis, inputs.features, estimate))
    inputs.noise_level = _level_of(tables, load(inputs.noise))
    for n, ahead in enumerate(AHEAD):
        inputs.levels[n] = _level_of(tables, spectrum(inputs.features, ahead))
    scalars = inputs.scalars
    level = inputs.levels[_NEXT_STEP]
    later = spectrum(inputs.features, AHEAD[_NEXT_STEP])
    store(inputs.envelope, input_features.scaled_spectrum(tables.axis, later - level + 2))
    scalars[_SPEECH] = 2 * estimate.speech - 1
    scalars[_FRAME_SPEECH] = 2 * estimate.frame_speech - 1
    scalars[_PERIODICITY] = 8 * estimate.periodicity
    scalars[_OVER_NOISE] = scaled(level - inputs.noise_level)
    place = (_PITCH_BINS - 1) * math.log(max(estimate.period / _SHORTEST_PERIOD, 1.0)) / _PITCH_RANGE
    for n in range(_PITCH_BINS):
        scalars[_PITCH + n] = scalars[_PERIODICITY] * max(1 - abs(place - n), 0.0)
    _set_textures(tables.axis, inputs, estimate)


@inline
def _set_textures(axis: Axis, inputs: FocusInputs, estimate: Estimate) -> None:
    """Reverberation draws the band gains down, and keeps a spectrum from falling, rising or changing quickly."""
    now = spectrum(inputs.features, 0)
    later = spectrum(inputs.features, AHEAD[_NEXT_STEP])
    rows = inputs.rows
    store_row(rows, _MAGNITUDES, load(axis.present) * exp(0.5 * now))
    store_row(rows, _GAINS, input_features.interpolated(axis, inputs.features, load(estimate.tuned_gain)))
    store_row(rows, _CHANGES, load(axis.present) * clip(later - now, -_MAX_CHANGE, _MAX_CHANGE))
    for zone in range(_ZONES):
        magnitudes = segment(rows, _MAGNITUDES * FINE_BANDS + zone * _ZONE, _ZONE)
        gain = segment(rows, _GAINS * FINE_BANDS + zone * _ZONE, _ZONE)
        change = segment(rows, _CHANGES * FINE_BANDS + zone * _ZONE, _ZONE)
        shares = magnitudes * (1 / (total(magnitudes) + 1e-6))
        scatter = change - total(change) / _ZONE
        inputs.textures[zone] = total(shares * gain)
        inputs.textures[_ZONES + zone] = 2 * total(shares * maximum(0 - change, 0))
        inputs.textures[2 * _ZONES + zone] = total(shares * maximum(change, 0))
        inputs.textures[3 * _ZONES + zone] = 2 * math.sqrt(total(scatter * scatter) / _ZONE) - 2


@inline
def compare_spectra(
    tables: input_features.FeatureTables, learned: profiles.Voices, inputs: FocusInputs, estimate: Estimate
) -> None:
    """The frames are compared with the talker's spectrum, and the context is the others' spectrum."""
    axis = tables.axis
    features = inputs.features
    guess = load(inputs.noise) + profiles.FIRST_LEVEL
    talker = guess + min(learned.talker.weight, 1.0) * (load(learned.talker.spectrum) - guess)
    input_features.set_shared_inputs(tables, features, estimate, load(inputs.noise))
    for n, ahead in enumerate(AHEAD):
        set_spectral(axis, features, OVER_SPEECH + n, spectrum(features, ahead) - talker + 2)
    others = load(learned.others.spectrum)
    set_spectral(axis, features, CONTEXT, profiles.confidence(learned.others) * (others - talker))


@inline
def compare_voices(learned: profiles.Voices, inputs: FocusInputs, work: FocusWork, talker_level: float) -> None:
    """The scalar features: the frame's voiceprint, level and DRR beside each profile's, and then the frame's own."""
    scalars = work.scalars
    own = inputs.scalars
    talker = learned.talker
    others = learned.others
    talker_known = profiles.confidence(talker)
    others_known = profiles.confidence(others)
    scalars[_SPEECH] = own[_SPEECH]
    scalars[_FRAME_SPEECH] = own[_FRAME_SPEECH]
    scalars[_TALKER_KNOWN] = 2 * talker_known - 1
    scalars[_OTHERS_KNOWN] = 2 * others_known - 1
    scalars[_PROFILES_ALIKE] = 2 * talker_known * others_known * profiles.similarity(talker, others)
    scalars[_TALKER_DRR] = talker_known * talker.drr
    scalars[_LIKE_TALKER] = 2 * talker_known * profiles.similarity(work, talker)
    scalars[_LIKE_OTHERS] = 2 * others_known * profiles.similarity(work, others)
    for n, level in enumerate(inputs.levels):
        scalars[_OVER_TALKER + n] = scaled(level - talker_level + 2)
    scalars[_TALKER_SNR] = scaled(talker_level - inputs.noise_level - 5)
    scalars[_OTHERS_LEVEL] = scaled(2 * others_known * (others.level - talker_level))
    scalars[_OVER_OTHERS] = scaled(others_known * (inputs.levels[_NEXT_STEP] - others.level))
    scalars[_DRR_GAP] = 3 * talker_known * (work.drr - talker.drr)
    scalars[_OTHERS_DRR_GAP] = 3 * others_known * (others.drr - talker.drr)
    scalars[_BYSTANDER] = 2 * learned.bystander
    for n in range(_PERIODICITY, FRAME_SCALARS):
        scalars[_OWN + n - _PERIODICITY] = own[n]
    for n in range(input_features.SCALARS):
        inputs.features.scalars[n] = scalars[n]
