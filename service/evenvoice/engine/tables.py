"""Everything that the kernels read and never change, built once for a model and shared by its streams."""

from functools import lru_cache

from evenvoice.config import WarpDomain, WarpMethod
from evenvoice.engine import listening
from evenvoice.engine.compiled.records import BANDS, Record, allocate, fill, floats, layout
from evenvoice.engine.model.file import Model
from evenvoice.engine.noise import cepstral, corrector, tones
from evenvoice.engine.spectrum import mel
from evenvoice.engine.warp import modes
from evenvoice.presets import PRESETS

TABLES = layout(
    listening=listening.TABLES,
    network=corrector.NETWORK,
    cepstral=cepstral.CLEAN,
    tones=tones.TABLES,
    warp=modes.TABLES,
    waveform_weights=floats(BANDS),
)


@lru_cache(maxsize=48)
def build_tables(model: Model, remove_mean: bool, method: WarpMethod, domain: WarpDomain) -> Record:
    preset, arrays, tables = PRESETS[model.preset], model.arrays, allocate(TABLES)
    listening.prepare(tables.listening, preset, arrays, remove_mean=remove_mean)
    corrector.prepare(tables.network, arrays)
    log_weights = tables.listening.clean.log_weights
    cepstral.prepare(tables.cepstral, log_weights, arrays["clean_means"], arrays["clean_cepstral_variances"])
    tones.prepare(tables.tones, preset)
    modes.prepare_tables(tables.warp, preset, arrays, method, domain)
    fill(tables.waveform_weights, mel.waveform_weights(preset))
    return tables
