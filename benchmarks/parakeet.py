"""Parakeet TDT 0.6B v3 (NVIDIA; CC BY 4.0), run by transformers in bfloat16."""

from functools import cache
from typing import Any

import numpy as np

from benchmarks.corpora import RATE

_NAME = "nvidia/parakeet-tdt-0.6b-v3"
_TOKENS_PER_SECOND = 40  # A bound, with the blanks, so that one loop cannot decide a condition.


@cache
def _loaded() -> tuple[Any, Any]:
    import torch
    import transformers

    torch.set_num_threads(1)
    model = transformers.ParakeetForTDT.from_pretrained(_NAME, dtype=torch.bfloat16)
    return transformers.AutoProcessor.from_pretrained(_NAME), model.eval()


def hear(take: np.ndarray) -> str:
    processor, model = _loaded()
    inputs = processor(take.astype(np.float32), sampling_rate=RATE, return_tensors="pt").to(dtype=model.dtype)
    most = _TOKENS_PER_SECOND * (1 + len(take) // RATE)
    tokens = model.generate(**inputs, max_new_tokens=most, return_dict_in_generate=True).sequences
    return processor.batch_decode(tokens, skip_special_tokens=True)[0]
