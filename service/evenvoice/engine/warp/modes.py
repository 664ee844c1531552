"""A frame's warp in each mode: none, a fixed one, the speaker's, or the frame's own."""

import numpy as np

from evenvoice.config import Config, WarpDomain, WarpMethod, why_unwarped
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import BANDS, Arrays, Floats, Record, fill, floats, record
from evenvoice.engine.compiled.simd import load, store
from evenvoice.engine.estimate import Estimate, normalized
from evenvoice.engine.speaker.mean import RunningMean
from evenvoice.engine.warp import apply, bandwidth, canonical, local, selection
from evenvoice.engine.warp.functions import sinc_matrix
from evenvoice.presets import Preset

_UNWARPED, _FIXED, _AUTO, _LOCAL = range(4)


@record
class WarpTables:
    warps: apply.Warps
    canonical: Record = canonical.CANONICAL
    curve: Record = selection.CURVE
    local_transitions: Floats = floats(local.STATES, local.STATES)
    usual: Floats = floats(len(apply.GRID), BANDS)  # The usual mean of speech, as a speaker of each warp would have it.


@record
class Warper:
    mode: int
    factor: float  # The warp, in the modes that do not choose one.
    usual: Floats = floats(BANDS)  # The row of `WarpTables.usual` for the speaker's warp.
    frame: apply.WarpFrame
    selector: Record = selection.SELECTOR
    local: Record = local.FILTER


def prepare_tables(tables: WarpTables, preset: Preset, model: Arrays, method: WarpMethod, domain: WarpDomain) -> None:
    apply.prepare(tables.warps, preset, method)
    gmm = (model[f"{domain}_{part}"] for part in ("weights", "means", "variances"))
    canonical.prepare(tables.canonical, canonical.projection(preset.bands, domain), *gmm)
    selection.prepare(tables.curve)
    tables.local_transitions = model["local_transitions"]
    fill(tables.usual, [sinc_matrix(preset, 1 / warp) @ model["usual_channel"] for warp in apply.GRID])


def prepare(warper: Warper, config: Config) -> None:
    if why_unwarped(config):
        warper.mode = _UNWARPED
        warper.factor = 1
    elif isinstance(config.warp, str):
        warper.mode = _AUTO if config.warp == "auto" else _LOCAL
    else:
        warper.mode = _FIXED
        warper.factor = config.warp


@inline
def expect_mean(tables: WarpTables, warper: Warper, learned: selection.WarpStatistics) -> None:
    """Set `warper.usual` for the speaker's warp so far."""
    warp = np.exp(learned.applied) if warper.mode in (_AUTO, _LOCAL) else warper.factor
    store(warper.usual, load(tables.usual, apply.nearest_point(warp)))


@kernel
def _learn_warp(
    tables: WarpTables, warper: Warper, learned: selection.WarpStatistics, estimate: Estimate, mean_frames: float
) -> bool:
    """Take in a speech frame, and move the applied warp towards the best. True if the speaker seems to have changed."""
    selection.observe_pitch(learned, warper.selector, estimate.periodicity, estimate.period)
    learned.skipped += 1
    changed = False
    if learned.skipped >= selection.STRIDE:
        selection.score_anchors(tables.canonical, tables.warps, warper.frame, warper.selector.latest)
        changed = selection.update(tables.curve, learned, warper.selector, mean_frames)
    selection.approach_target(learned)
    return changed


@kernel
def _follow_speaker(
    tables: WarpTables, warper: Warper, learned: selection.WarpStatistics, estimate: Estimate, mean_frames: float
) -> bool:
    """Set `estimate.warp` to the speaker's warp, or to the frame's own. True if the speaker seems to have changed."""
    changed = False
    if estimate.frame_speech > selection.SPEECH_THRESHOLD:
        changed = _learn_warp(tables, warper, learned, estimate, mean_frames)
    warp = float(np.exp(learned.applied))
    if warper.mode == _LOCAL:
        local.score_states(tables.canonical, tables.warps, warper.frame, warper.local, warp)
        warp *= local.advance(tables.local_transitions, warper.local, estimate.frame_speech)
    estimate.warp = apply.within_range(warp)
    return bool(changed)


@kernel
def warp(
    tables: WarpTables, warper: Warper, learned: selection.WarpStatistics, estimate: Estimate, mean: RunningMean
) -> bool:
    """Set `estimate.warp` and `warper.frame.warped`, given the running `mean`. True if the speaker seems new."""
    frame = warper.frame
    changed = False
    estimate.warp = warper.factor
    store(frame.log_energies, normalized(estimate))
    if warper.mode == _UNWARPED:
        store(frame.warped, load(frame.log_energies))
        return False
    is_chosen = warper.mode != _FIXED
    filled = False
    if is_chosen:
        bands = tables.warps.bands
        filled = bandwidth.fill_empty_bands(frame.log_energies, estimate.log_mel, mean, warper.usual, bands)
    apply.take_frame(tables.warps, frame, estimate.power)
    if is_chosen:
        changed = _follow_speaker(tables, warper, learned, estimate, mean.frames)
    if filled:  # Only the choice may see the filled bands.
        store(frame.log_energies, normalized(estimate))
        apply.take_frame(tables.warps, frame, estimate.power)
    apply.warp_frame(tables.warps, frame, estimate.warp)
    return changed
