"""A frame's warp in each mode: none, a fixed one, the speaker's, or the frame's own."""

from collections.abc import Mapping

import numpy as np

from evenvoice.config import Config, WarpDomain, WarpMethod, why_unwarped
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import BANDS, Floats, Record, fill, floats, integers, layout
from evenvoice.engine.compiled.simd import load, store
from evenvoice.engine.warp import apply, bandwidth, canonical, local, selection
from evenvoice.engine.warp.functions import sinc_matrix
from evenvoice.presets import Preset

_UNWARPED, _FIXED, _AUTO, _LOCAL = range(4)

TABLES = layout(
    warps=apply.WARPS,
    canonical=canonical.CANONICAL,
    curve=selection.CURVE,
    local_transitions=floats(local.STATES, local.STATES),
    usual=floats(len(apply.GRID), BANDS),  # The usual mean of speech, as a speaker of each warp would have it.
)
WARPER = layout(
    mode=integers(),
    factor=floats(),
    usual=floats(BANDS),
    frame=apply.FRAME,
    selector=selection.SELECTOR,
    local=local.FILTER,
)


def prepare_tables(
    tables: Record, preset: Preset, model: Mapping[str, Floats], method: WarpMethod, domain: WarpDomain
) -> None:
    apply.prepare(tables.warps, preset, method)
    gmm = (model[f"{domain}_{part}"] for part in ("weights", "means", "variances"))
    canonical.prepare(tables.canonical, canonical.projection(preset.bands, domain), *gmm)
    selection.prepare(tables.curve)
    tables.local_transitions = model["local_transitions"]
    fill(tables.usual, [sinc_matrix(preset, 1 / warp) @ model["usual_channel"] for warp in apply.GRID])


def is_warped(config: Config) -> bool:
    return why_unwarped(config) is None


def prepare(warper: Record, config: Config) -> None:
    if not is_warped(config):
        warper.mode, warper.factor = _UNWARPED, 1
    elif isinstance(config.warp, str):
        warper.mode = _AUTO if config.warp == "auto" else _LOCAL
    else:
        warper.mode, warper.factor = _FIXED, config.warp


@inline
def expect_mean(tables: Record, warper: Record, learned: Record) -> None:
    """Set `warper.usual` for the speaker's warp so far."""
    warp = np.exp(learned.applied) if warper.mode in (_AUTO, _LOCAL) else warper.factor
    store(warper.usual, load(tables.usual, apply.nearest_point(warp)))


@kernel
def _follow_speaker(tables: Record, warper: Record, learned: Record, estimate: Record, mean_frames: float) -> bool:
    is_speech = estimate.frame_speech > selection.SPEECH_THRESHOLD
    changed = is_speech and selection.observe(tables, warper, learned, estimate, mean_frames)
    warp = float(np.exp(learned.applied))
    if warper.mode == _LOCAL:
        local.score_states(tables.canonical, tables.warps, warper.frame, warper.local, warp)
        warp *= local.advance(tables.local_transitions, warper.local, estimate.frame_speech)
    estimate.warp = apply.within_range(warp)
    return bool(changed)


@kernel
def warp(tables: Record, warper: Record, learned: Record, estimate: Record, mean: Record) -> bool:
    """Set `estimate.warp` and `warped`, given the running `mean`. True if the speaker seems to have changed."""
    frame, changed, estimate.warp = warper.frame, False, warper.factor
    store(frame.log_energies, load(estimate.clean) - load(estimate.mean))
    if warper.mode == _UNWARPED:
        store(estimate.warped, load(frame.log_energies))
        return False
    filled = warper.mode != _FIXED and bandwidth.fill_empty_bands(
        frame.log_energies, estimate.log_mel, mean, warper.usual, tables.warps.bands
    )
    apply.take_frame(tables.warps, frame, estimate.power)
    if warper.mode != _FIXED:
        changed = _follow_speaker(tables, warper, learned, estimate, mean.frames)
    if filled:
        store(frame.log_energies, load(estimate.clean) - load(estimate.mean))
        apply.take_frame(tables.warps, frame, estimate.power)
    apply.warp_frame(tables.warps, frame, estimate.warp)
    store(estimate.warped, load(frame.warped))
    return changed
