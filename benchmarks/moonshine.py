"""Moonshine tiny (Useful Sensors; MIT), from the ONNX files in its makers' package, with greedy search."""

import io
from functools import cache
from importlib.metadata import distribution
from pathlib import Path

import numpy as np

from benchmarks.signals import RATE

_START = 1  # A token, as is the next.
_END = 2
_TOKENS_PER_SECOND = 8  # A bound, so that one loop cannot decide a condition.
_HEADS = 8  # Of attention.
_HEAD_SIZE = 36


def _asset(name: str) -> Path:
    return Path(distribution("moonshine-voice").locate_file(f"moonshine_voice/assets/tiny-en/{name}"))


@cache
def _session(name: str) -> object:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(_asset(f"{name}.ort"), options)


@cache
def _vocabulary() -> list[bytes]:
    """Each entry is a length and then that many bytes. A length from 128 on takes a second byte."""
    file = io.BytesIO(_asset("tokenizer.bin").read_bytes())
    entries = []
    while first := file.read(1):
        high, low = divmod(first[0], 128)
        entries.append(file.read(low + 128 * file.read(1)[0] if high else low))
    return entries


def hear(take: np.ndarray) -> str:
    samples = take.astype(np.float32)[None]
    decoder = _session("decoder_model_merged")
    attended = np.ones(samples.shape, np.int64)
    (encoded,) = _session("encoder_model").run(None, {"input_values": samples, "attention_mask": attended})
    caches = [each.name for each in decoder.get_inputs() if each.name.startswith("past")]
    feed = {name: np.empty((0, _HEADS, 1, _HEAD_SIZE), np.float32) for name in caches}
    feed |= {"encoder_hidden_states": encoded, "encoder_attention_mask": attended}
    token = _START
    said = b""
    for step in range(int(np.ceil(_TOKENS_PER_SECOND * (1 + len(take) / RATE))) - 1):
        logits, *kept = decoder.run(None, feed | {"input_ids": [[token]], "use_cache_branch": [step > 0]})
        # The cross-attention's keys and values come only from the first step.
        feed.update((name, values) for name, values in zip(caches, kept, strict=True) if not step or "decoder" in name)
        token = int(logits[0, -1].argmax())
        if token == _END:
            break
        said += _vocabulary()[token] * (token > _END)
    return said.decode(errors="ignore").replace("\N{LOWER ONE EIGHTH BLOCK}", " ")
