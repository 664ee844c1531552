"""Encode one utterance's features, a block at a time."""

import json
import struct
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evenvoice.config import Config, with_defaults
from evenvoice.engine.stream.frames import Frames
from evenvoice.io.features.names import FeatureFormat
from evenvoice.io.features.spool import Spool
from evenvoice.io.headers import npy_header
from evenvoice.presets import FRAME_SHIFT

_TRACKS = ("warp", "speech", "snr_db", "dropped")
_HTK_KINDS = {"mfcc": 6 | 0o20000, "fbank": 7, "scale-cepstrum": 9}  # MFCC_0, FBANK, USER.
_HTK_DELTAS = (0, 0o400, 0o1400)  # _D, _D_A.
_HTK_ZERO_MEAN = 0o4000  # _Z.
_HTK_TICKS_PER_SECOND = 1e7  # HTK counts time in units of 100 ns.


@dataclass
class Extraction:
    """An utterance's frames, gathered for writing. `key` names it in an archive."""

    config: Config
    key: str
    warnings: list[str] = field(default_factory=list)
    state: dict[str, Any] | None = None
    channels: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        self.config = with_defaults(self.config)
        self.features = Spool(self.config.dim)
        self.tracks = Spool(len(_TRACKS))

    def extend(self, parts: Iterable[Frames]) -> None:
        for frames in parts:
            self.features.append(frames.features)
            self.tracks.append(np.stack([getattr(frames, name) for name in _TRACKS], axis=1))

    def encode(self, name: FeatureFormat) -> Iterator[bytes]:
        return _ENCODERS[name](self)

    def close(self) -> None:
        self.features.close()
        self.tracks.close()


def _with_header(header: bytes, rows: Spool) -> Iterator[bytes]:
    yield header
    for block in rows.blocks():
        yield block.astype("<f4", copy=False).tobytes()


def _npy(extraction: Extraction) -> Iterator[bytes]:
    rows = extraction.features
    return _with_header(npy_header(rows.rows, rows.width), rows)


def _ark(extraction: Extraction) -> Iterator[bytes]:
    rows = extraction.features
    shape = struct.pack("<BiBi", 4, rows.rows, 4, rows.width if rows.rows else 0)  # Kaldi refuses 0 by n.
    return _with_header(ark_prefix(extraction.key) + b"\0BFM " + shape, rows)


def ark_prefix(key: str) -> bytes:
    """What comes before an archive entry's matrix. An scp offset points just past it."""
    return key.encode(errors="surrogateescape") + b" "


def _mfc(extraction: Extraction) -> Iterator[bytes]:
    rows = extraction.features
    return _with_header(struct.pack("<i", rows.rows * rows.width), rows)


def _htk(extraction: Extraction) -> Iterator[bytes]:
    config = extraction.config
    rows = extraction.features
    kind = _HTK_KINDS[str(config.features)] | _HTK_DELTAS[config.deltas]
    if config.cmn:
        kind |= _HTK_ZERO_MEAN
    yield struct.pack(">iihH", rows.rows, round(FRAME_SHIFT * _HTK_TICKS_PER_SECOND), 4 * rows.width, kind)
    for block in rows.blocks():
        orders = block.reshape(len(block), 1 + config.deltas, -1)
        yield np.roll(orders, -1 if config.features == "mfcc" else 0, axis=2).astype(">f4").tobytes()  # c0 goes last.


def _text(rows: Spool, pattern: str, between: str, column: int | None = None) -> Iterator[bytes]:
    """Each row, or one column of it, in `pattern`. Nine digits give a float32 back exactly."""
    for index, block in enumerate(rows.blocks()):
        values = block if column is None else block[:, column : column + 1]
        row = pattern.format(",".join(["%.9g"] * values.shape[1]))
        text = between.join([row] * len(block)) % tuple(values.ravel().tolist())
        yield (between + text if index else text).encode()


def _csv(extraction: Extraction) -> Iterator[bytes]:
    return _text(extraction.features, "{}\n", "")


def _json(extraction: Extraction) -> Iterator[bytes]:
    facts = {"dim": extraction.config.dim, "frame_shift": FRAME_SHIFT, "warnings": extraction.warnings}
    if extraction.channels:
        facts["channels"] = extraction.channels
    if extraction.state:
        facts["state"] = extraction.state
    yield json.dumps(facts).removesuffix("}").encode() + b', "features": ['
    yield from _text(extraction.features, "[{}]", ",")
    for column, name in enumerate(_TRACKS):
        yield f'], "{name}": ['.encode()
        yield from _text(extraction.tracks, "{}", ",", column)
    yield b"]}\n"


_ENCODERS: dict[FeatureFormat, Callable[[Extraction], Iterator[bytes]]] = {
    "json": _json,
    "npy": _npy,
    "ark": _ark,
    "htk": _htk,
    "mfc": _mfc,
    "csv": _csv,
}
