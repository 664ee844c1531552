"""Fit the mask network: first to spectra, then to a teacher's encoder, and last to the words that it understands.

The first two learn quickly, from speech with no transcripts. Only the last learns how little to take away.
"""

from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np
import soxr
import torch
from torch import Tensor

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.enhance.mask_network import LSTM_WIDTH, SLICES, STRIDE
from evenvoice.training.simulation.simulator import WIDE
from trainer import losses
from trainer.mask_examples import Example, ExampleMaker
from trainer.mask_network import MaskNetwork, State
from trainer.teacher import Teacher

MIXTURE = 3 << 16  # Samples: 12 s.
SENTENCE_MIXTURE = 1 << 18  # Samples: 16 s.
_POOL = 3000  # Mixtures that are kept.
_STAY = 800  # Frames for which a mixture is followed, on average.
_RANDOM_START = 0.6  # Share of the mixtures that are entered at a random frame, in place of the first.
_NOISE_KEPT = 0.1  # The noise's gain in the target. Whisper does not mind that much, and removing it would cost speech.
# A little of the spectral loss keeps the gains from playing on one teacher's quirks.
_SPECTRAL_BESIDE_ENCODER = 0.15
_SPECTRAL_BESIDE_WORDS = 0.05
_SENTENCES = 3  # In a step.
_SPEEDS = (0.88, 1.15)  # At which a sentence is played.


class Sentence(NamedTuple):
    text: str
    samples: Floats


def _forward(
    network: MaskNetwork, examples: Sequence[Example], starts: Sequence[int], span: int, state: State | None
) -> tuple[Tensor, Tensor, Tensor, State]:
    """The logits for `span` frames of each example, and the spectra that were heard and are wanted."""
    frames = [slice(start, start + span, STRIDE) for start in starts]
    samples = [slice(start * WIDE.hop, (start + span - 1) * WIDE.hop + WIDE.window) for start in starts]
    spectral, scalars, heard, wanted = (
        torch.from_numpy(np.stack([part[cut] for part, cut in zip(parts, cuts, strict=True)])).float()
        for parts, cuts in zip(zip(*examples, strict=True), (frames, frames, samples, samples), strict=True)
    )
    logits, state = network.forward_batch(spectral, scalars, state)
    return logits, losses.spectra(heard), losses.spectra(wanted.lerp(heard, _NOISE_KEPT)), state


def on_mixtures(
    network: MaskNetwork, maker: ExampleMaker, batch: int, span: int, teachers: Sequence[Teacher]
) -> Generator[Tensor, None, None]:
    """Each step goes on for `span` frames in each of `batch` mixtures. With no teachers, only spectra are compared."""
    rng = maker.rng
    pool: list[Example] = []
    examples: dict[int, Example] = {}
    starts = np.zeros(batch, int)
    state = (torch.zeros(1, batch * SLICES, LSTM_WIDTH),) * 2
    while True:
        while len(pool) < batch or rng.random() < 1 / 3:
            pool = [*pool[1 - _POOL :], Example(*(part.astype(np.float16) for part in maker.draw()))]
        last = len(pool[0].scalars) - span
        ended = (starts > last) | (rng.random(batch) < span / _STAY) | (not examples)
        for row in np.flatnonzero(ended).tolist():
            examples[row] = pool[rng.integers(len(pool))]
            start = rng.integers(last)
            starts[row] = start if rng.random() < _RANDOM_START else 0
        kept = torch.from_numpy(~ended).repeat_interleave(SLICES)[:, None]
        logits, heard, wanted, state = _forward(
            network, [*examples.values()], [*starts], span, (state[0].detach() * kept, state[1].detach() * kept)
        )
        starts += span
        loss = losses.spectral_loss(logits, heard, wanted)
        if teachers:
            teacher = teachers[int(rng.integers(len(teachers)))]
            loss = _SPECTRAL_BESIDE_ENCODER * loss + losses.encoder_loss(teacher, logits, heard, wanted)
        yield loss


def on_sentences(
    network: MaskNetwork, maker: ExampleMaker, sentences: Sequence[Sentence], teachers: Sequence[Teacher]
) -> Generator[Tensor, None, None]:
    """Each step has a few sentences, each at a new speed and in a new mixture."""
    rng = maker.rng
    while True:
        chosen = [sentences[n] for n in rng.integers(len(sentences), size=_SENTENCES)]
        speeds = (rng.uniform(max(_SPEEDS[0], len(each.samples) / maker.length), _SPEEDS[1]) for each in chosen)
        voices = [
            soxr.resample(each.samples / each.samples.std(), speed, 1, "MQ")
            for each, speed in zip(chosen, speeds, strict=True)
        ]
        examples = [maker.draw(voice) for voice in voices]
        lengths = [len(voice) // WIDE.hop + 8 for voice in voices]
        rounded_up = max(lengths) + -max(lengths) % 100
        span = min(rounded_up, len(examples[0].scalars) // STRIDE * STRIDE)
        logits, heard, wanted, _ = _forward(network, examples, [0] * _SENTENCES, span, None)
        loss = _SPECTRAL_BESIDE_WORDS * losses.spectral_loss(logits, heard, wanted)
        for row, (sentence, length) in enumerate(zip(chosen, lengths, strict=True)):
            teacher = teachers[int(rng.integers(len(teachers)))]
            loss += losses.word_loss(teacher, logits[row, :length], heard[row, :length], sentence.text) / _SENTENCES
        yield loss
