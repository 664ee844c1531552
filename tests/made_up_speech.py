"""Log Mel spectra of made-up words, whose phones and warps are known."""

import numpy as np

from evenvoice.engine.spectrum import mel
from evenvoice.presets import PRESETS
from evenvoice.recognizers.hmm.graph import SILENCE
from evenvoice.recognizers.hmm.takes import make_take

SPHINX = PRESETS["sphinx"]
FORMANTS = {"A": (750, 1200, 2500), "I": (300, 2300, 3100), "U": (350, 850, 2200), "E": (520, 1750, 2600)}
LEXICON = {"AI": [["A", "I"]], "UE": [["U", "E"]], "IUA": [["I", "U", "A"]], "EA": [["E", "A"]]}
PHONES = [SILENCE, *sorted(FORMANTS)]


def speak(rng, words, warps):
    """12 frames a phone, between silences. Each word has its own warp."""
    position, rows = np.arange(25), [np.full((15, 25), -4.0)]
    for word, warp in zip(words, np.broadcast_to(warps, len(words)), strict=True):
        for phone in LEXICON[word][0]:
            peaks = mel.band_position(SPHINX, warp * np.array(FORMANTS[phone]))
            rows.append(np.tile(5 * np.exp(-0.5 * ((position - peaks[:, None]) / 1.3) ** 2).sum(axis=0), (12, 1)))
    log_mel = np.concatenate([*rows, rows[0]])
    return make_take("take", "speaker", " ".join(words), log_mel + 0.5 * rng.standard_normal(log_mel.shape))
