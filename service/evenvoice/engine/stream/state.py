"""What a processor has learned, as JSON-ready data. A state holds running estimates, and no audio."""

import base64
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from evenvoice.engine.compiled.records import Floats, allocate, boxed
from evenvoice.engine.enhance import focus, profiles, wpe
from evenvoice.engine.learned import Learned
from evenvoice.engine.noise import reverberation
from evenvoice.errors import StateError
from evenvoice.presets import MOST_BANDS, PRESETS

FORMAT = "evenvoice-state"
VERSION = 5
_FIRST_DEFLATED_VERSION = 3
_LEAST_NOISE_VARIANCE = 1e-3  # Once the noise tracker has started, a smaller one means that the state is damaged.
_REMEDY = "Pass one unchanged, as evenvoice gave it, or start without one."

# The keys of the format that the records call by another name.
_RECORD_NAMES = {
    "corrector": "gain_network",
    "echoes": "wpe",
    "certainty": "precision",
    "doubted": "short_frames",
    **{f"{name}_evidence": f"{name}_information" for name in ("noise", "variance", "channel")},
}

# The ranges that several fields share.
_LEVEL = (-1e3, 1e3)
_SUM = (-1e9, 1e9)
_COUNT = (0, 1e9)
_PROFILE: dict[str, tuple[float, float]] = {
    "spectrum": _LEVEL,
    "voiceprint": (-1, 1),
    "level": _LEVEL,
    "drr": _LEVEL,
    "weight": (0, profiles.MAX_WEIGHT),
}
# The format: each field of each part, with its range. Within these ranges no state can make a kernel give NaN.
_FIELDS: dict[str, dict[str, tuple[float, float]]] = {
    "noise": {
        "noise": _LEVEL,
        "noise_variance": (0, 10),
        "channel": _LEVEL,
        "noise_evidence": _COUNT,
        "variance_evidence": _COUNT,
        "channel_evidence": _COUNT,
        "smoothed": _LEVEL,
        "minima": _LEVEL,
        "peak": _LEVEL,
        "steps": (0, 100),
        "started": (0, 1),
    },
    "room": {"strength": reverberation.STRENGTH_RANGE, "frames": (0, 1e4)},
    "corrector": {"memory": (-1.001, 1.001)},
    "mean": {"sum": (-1e6, 1e6), "mean": _LEVEL, "drift": (-1e6, 1e6), "frames": (0, 1e4), "settled": (0, 1)},
    "warp": {
        "long": _SUM,
        "short": _SUM,
        "frames": (0, 1e4),
        "pitch": (-5, 5),
        "voiced": (0, 1e4),
        "target": (-1, 1),
        "applied": (-1, 1),
        "skipped": (0, 100),
        "doubted": (0, 1e4),
    },
    "snr": {"speech_power": (0, 1e30), "frames": (0, 1e4)},
    "scale_cepstrum": {"mean": (0, 1e6), "frames": (0, 1e4)},
    "filter_bank": {"mean": _LEVEL, "frames": (0, 1e4), "bands": (0, MOST_BANDS), "high": (0, 1e5)},
    "echoes": {"taps": (-2, 2), "certainty": (0, wpe.MAX_PRECISION), "benefit": (-1, 1)},
    "focus": {
        "bystander": (0, 1),
        "overlap": (0, 1),
        "remaining": (0, focus.LONGEST_DROP),
        "quiet": (0, focus.LONGEST_QUIET),
        "solo": _COUNT,
        "solo_level": _LEVEL,
        "alone": (-focus.PATIENCE, 1e4),
        "voice": (-1, 1),
        "scene": (-1, 1),
    },
    "talker": _PROFILE,
    "others": _PROFILE,
}
# What versions 2 to 5 added. Such a field is left out while it is all 0, which is how it starts.
_LATER_PARTS = ("room", "filter_bank", "echoes", "focus", "talker", "others")
_OPTIONAL = {(part, name) for part in _LATER_PARTS for name in _FIELDS[part]} | {("warp", "doubted")}
# Long fields that are quantized to int8, deflated and written in base64, each with its quantizer's steps per unit.
_PACKED = {"taps": wpe.STORED_STEPS, "voice": profiles.STORED_STEPS, "scene": profiles.STORED_STEPS}


def _field(learned: Learned, part: str, name: str) -> Floats:
    """A view of the values that the format keeps under these keys."""
    parent = boxed(learned)["focus"] if _FIELDS[part] is _PROFILE else boxed(learned)
    record = parent[_RECORD_NAMES.get(part, part)]
    return np.asarray(record[_RECORD_NAMES.get(name, name)][0, ...])


def export_state(learned: Learned, preset: str) -> dict[str, Any]:
    state: dict[str, Any] = {"format": FORMAT, "version": VERSION, "preset": preset}
    for part, fields in _FIELDS.items():
        for name in fields:
            values = _field(learned, part, name)
            if (part, name) not in _OPTIONAL or values.any():
                state.setdefault(part, {})[name] = _written(name, values)
    return state


def _written(name: str, values: Floats) -> Any:
    if name in _PACKED:
        steps = np.rint(_PACKED[name] * values).clip(-wpe.MAX_STORED, wpe.MAX_STORED)
        return base64.b64encode(zlib.compress(steps.astype(np.int8).tobytes())).decode()
    # By way of text, each float32 becomes the shortest number that reads back as it.
    return values.astype(bytes).astype(float).tolist()


def _read(name: str, written: Any, version: int, shape: tuple[int, ...]) -> Floats:
    if name not in _PACKED:
        return np.asarray(written)
    data = base64.b64decode(written)
    if version < _FIRST_DEFLATED_VERSION:  # Such a state has a WPE tap for every second frame only.
        taps = np.frombuffer(data, np.int8).reshape(-1, 1, wpe.BINS)
        steps = np.pad(taps, ((0, 0), (0, 1), (0, 0)))
    else:
        most_bytes = math.prod(shape) + 1  # Bounds the memory, and still shows a field that is too long.
        steps = np.frombuffer(zlib.decompressobj().decompress(data, most_bytes), np.int8)
    return steps.reshape(shape) / np.float32(_PACKED[name])


def import_state(state: Any, preset: str) -> Learned:
    """A new record of what `state` has learned, or of nothing if it is None."""
    learned = allocate(Learned)
    if state is None:
        return learned
    _check_header(state, preset)
    for part, fields in _FIELDS.items():
        for name in fields:
            if not _is_left_out(state, part, name):
                _import_field(learned, state, part, name)
    if learned.noise.started and learned.noise.noise_variance.min() < _LEAST_NOISE_VARIANCE:
        raise StateError(f"The state is damaged: noise.noise_variance is 0. {_REMEDY}")
    return learned


def _check_header(state: Any, preset: str) -> None:
    if not isinstance(state, dict) or state.get("format") != FORMAT or type(state.get("version")) is not int:
        raise StateError(f"This is not an evenvoice state. {_REMEDY}")
    if state["version"] > VERSION:
        raise StateError(
            f"The state has format version {state['version']}, and this evenvoice reads up to {VERSION}. Upgrade it."
        )
    with_same_model = [name for name, each in PRESETS.items() if each.model == PRESETS[preset].model]
    if state.get("preset") not in with_same_model:
        raise StateError(
            f"The state is for the preset {state.get('preset')!r:.40}, but the config has {preset!r}. "
            "Use that preset, or start without the state."
        )


def _is_left_out(state: dict[str, Any], part: str, name: str) -> bool:
    fields = state.get(part, {})
    return (part, name) in _OPTIONAL and isinstance(fields, Mapping) and name not in fields


def _import_field(learned: Learned, state: dict[str, Any], part: str, name: str) -> None:
    field = _field(learned, part, name)
    low, high = _FIELDS[part][name]
    try:
        values = _read(name, state[part][name], state["version"], field.shape)
        is_well_formed = values.dtype.kind in "if" and values.shape == field.shape
    except (AttributeError, KeyError, TypeError, ValueError, IndexError, zlib.error):
        is_well_formed = False
    if not is_well_formed or not ((low <= values) & (values <= high)).all():
        raise StateError(f"The state is damaged: {part}.{name} is missing, misshapen or out of range. {_REMEDY}")
    field[...] = values
