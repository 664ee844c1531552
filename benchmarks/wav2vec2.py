"""wav2vec 2.0 base, as Meta fine-tuned it on LibriSpeech, with greedy search and no language model."""

from functools import cache

import numpy as np

from benchmarks.corpora import RATE


@cache
def _pipeline() -> object:
    import torch
    from transformers import pipeline

    torch.set_num_threads(1)
    return pipeline("automatic-speech-recognition", "facebook/wav2vec2-base-960h")


def hear(take: np.ndarray) -> str:
    return _pipeline()({"raw": take.astype(np.float32), "sampling_rate": RATE})["text"]
