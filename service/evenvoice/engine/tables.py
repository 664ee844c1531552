"""Everything that the kernels read and never change, built once for a model and shared by its streams."""

import os
from functools import lru_cache
from pathlib import Path

from evenvoice.config import Config, WarpDomain, WarpMethod
from evenvoice.engine import listening
from evenvoice.engine.compiled.records import BANDS, Record, allocate, fill, floats, layout
from evenvoice.engine.model.file import SHIPPED, Model, read_model
from evenvoice.engine.noise import cepstral, corrector, mean
from evenvoice.engine.spectrum import mel
from evenvoice.engine.spectrum.cepstra import mfcc_matrix
from evenvoice.engine.warp import apply, canonical, local, selection
from evenvoice.engine.warp.functions import sinc_matrix
from evenvoice.errors import ModelError
from evenvoice.presets import PRESETS

TABLES = layout(
    listening=listening.TABLES,
    network=corrector.NETWORK,
    cepstral=cepstral.CLEAN,
    warps=apply.WARPS,
    canonical=canonical.CANONICAL,
    curve=selection.CURVE,
    local_transitions=floats(local.STATES, local.STATES),
    usual_by_warp=floats(len(apply.GRID), BANDS),  # The usual mean of speech, as a speaker of each warp would have it.
    pause_offset=floats(BANDS),
    mfcc=floats(BANDS, BANDS),
    waveform_weights=floats(BANDS),
)


def model_for(config: Config) -> Model:
    path = SHIPPED / f"{config.preset}.npz" if config.model is None else Path(config.model)
    try:
        status = os.stat(path)
        stamp = status.st_mtime_ns, status.st_size, status.st_ino
    except OSError:
        stamp = None  # Reading it will say why.
    model = _cached_model(path, stamp)
    if model.preset != config.preset:
        raise ModelError(
            f"{path} was trained for the preset {model.preset}, but the config has {config.preset}. "
            f"Use preset {model.preset}, or train a model with --preset {config.preset}."
        )
    return model


@lru_cache(maxsize=8)
def _cached_model(path: Path, stamp: object) -> Model:
    return read_model(path)


@lru_cache(maxsize=48)
def build_tables(model: Model, remove_mean: bool, method: WarpMethod, domain: WarpDomain) -> Record:
    preset, arrays, tables = PRESETS[model.preset], model.arrays, allocate(TABLES)
    listening.prepare(tables.listening, preset, arrays, remove_mean=remove_mean)
    corrector.prepare(tables.network, arrays)
    log_weights = tables.listening.clean.log_weights
    cepstral.prepare(tables.cepstral, log_weights, arrays["clean_means"], arrays["clean_cepstral_variances"])
    apply.prepare(tables.warps, preset, method)
    gmm = model.gmm(domain)
    canonical.prepare(
        tables.canonical, canonical.projection(preset.bands, domain), gmm.weights, gmm.means, gmm.variances
    )
    selection.prepare(tables.curve)
    tables.local_transitions = arrays["local_transitions"]
    fill(tables.usual_by_warp, [sinc_matrix(preset, 1 / warp) @ arrays["usual_channel"] for warp in apply.GRID])
    fill(tables.pause_offset, mean.pause_offset(preset.bands))
    fill(tables.mfcc, mfcc_matrix(preset.bands))
    fill(tables.waveform_weights, mel.waveform_weights(preset))
    return tables
