"""Everything that the kernels read and never change, built once for a model and shared by its streams."""

from functools import lru_cache

from evenvoice.config import WarpDomain, WarpMethod
from evenvoice.engine import analysis
from evenvoice.engine.compiled.records import BANDS, Floats, Record, allocate, fill, floats, record
from evenvoice.engine.model.file import Model
from evenvoice.engine.noise import cepstral, gain_network, tones
from evenvoice.engine.speaker.mean import pause_offset
from evenvoice.engine.spectrum import mel
from evenvoice.engine.spectrum.cepstra import mfcc_matrix
from evenvoice.engine.warp import modes
from evenvoice.presets import PRESETS


@record
class ModelTables:
    analysis: analysis.AnalysisTables
    gain_network: Record = gain_network.NETWORK
    cepstral: Record = cepstral.CLEAN
    tones: Record = tones.TABLES
    warp: modes.WarpTables
    waveform_weights: Floats = floats(BANDS)
    pause_offset: Floats = floats(BANDS)
    mfcc: Floats = floats(BANDS, BANDS)


@lru_cache(maxsize=48)
def build_tables(model: Model, remove_dc_offset: bool, method: WarpMethod, domain: WarpDomain) -> ModelTables:
    preset = PRESETS[model.preset]
    arrays = model.arrays
    tables = allocate(ModelTables)
    analysis.prepare(tables.analysis, preset, arrays, remove_dc_offset=remove_dc_offset)
    gain_network.prepare(tables.gain_network, arrays)
    log_weights = tables.analysis.clean.log_weights
    cepstral.prepare(tables.cepstral, log_weights, arrays["clean_means"], arrays["clean_cepstral_variances"])
    tones.prepare(tables.tones, preset)
    modes.prepare_tables(tables.warp, preset, arrays, method, domain)
    fill(tables.waveform_weights, mel.waveform_weights(preset))
    fill(tables.pause_offset, pause_offset(preset.bands))
    fill(tables.mfcc, mfcc_matrix(preset.bands))
    return tables
