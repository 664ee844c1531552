"""Fit the focus network, with its own answers feeding its profiles as they do in use.

Many streams are under way at once, and each step takes a few of them a little further. A stream hears one mixture after
another. At times it is left with profiles that are wrong, so that the network learns to find its way back.
"""

from collections.abc import Generator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from evenvoice.engine.enhance.mask_network import STRIDE
from evenvoice.engine.enhance.profiles import VOICEPRINT
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS
from trainer.focus_examples import COMPRESSION, Observed, Truth, draw_example
from trainer.focus_network import Answer, FocusNetwork, Memory
from trainer.simulation.bystanders import SPEAKERS, MixtureMaker

MIXTURE = 1 << 19  # Samples: 33 s.
STREAMS = 160
_BATCH = 26  # Streams in a training step.
_SPAN = 48  # Network steps for which one training step follows a stream.
_BLOCK = 8  # Network steps between two updates of the profiles.
_UTTERANCE = 700  # Network steps, on average, after which the mask's LSTM starts afresh.
_INHERITING = 0.3  # Share of the mixtures that start with the memory of the one before.
_SWAPPED = 0.04  # Share of the utterances that start with the two profiles swapped.
# Until a bystander has overlapped a talker for this many network steps, they are kept, like anyone who takes a turn.
_FIRST_OVERLAP = 12
_GUIDED = 200  # Training steps over which the profiles go from learning by the labels to learning by the network.
_LOST_SPEECH = 1.4  # Taking too much away costs this many times as much as leaving too much.
_LOST_TALKER = 2.0  # Multiplies the cost of taking a talker for a bystander.
_FALSE_BYSTANDER = 2.0  # Multiplies the cost of hearing a bystander where there is none.
_SAME_ROOM_WEIGHT = 3.0  # For telling apart the voices in one room. Finding them in other rooms has a weight of 1.
_NEVER = -50.0  # A logit that stands for a probability of 0.
_UNUSED_MASK = 0.15  # The weight of the mask where there is no bystander. The engine then hardly applies it.
# The weights of the losses: the mask, the two verdicts, the DRR and the voiceprint.
_WEIGHTS = torch.tensor([1, 0.25, 0.08, 0.05, 0.02])
_DRR_RANGE_DB = (-10, 18)  # Beyond these, speech sounds much the same.
_SHARPNESS = 10.0  # Scales the cosine between two voiceprints to a logit.
_CENTROID_RATE = 0.02  # A centroid's step size, for each network step in which its speaker is heard.
_EMPHASIS = torch.linspace(1, 2, FINE_BANDS)  # Speech is weaker at high frequencies, and matters no less.


class _Stream:
    def __init__(self, maker: MixtureMaker) -> None:
        self._maker = maker
        self.memory = Memory.empty(1)
        self._begin_mixture()

    def _begin_mixture(self) -> None:
        self._observed, self._truth = draw_example(self._maker)
        self.memory = self.memory.after_utterance() if self._maker.rng.random() < _INHERITING else Memory.empty(1)
        self.centroids = torch.zeros(len(SPEAKERS), VOICEPRINT)
        self.people = torch.tensor(self._truth.people[0])
        self._at = 0
        self._seek_bystander()

    def _seek_bystander(self) -> None:
        """Find the step by which a bystander has been heard under a talker's words."""
        self._overlapped_at = self._at + int(np.searchsorted(self._truth.overlap[self._at :].cumsum(), _FIRST_OVERLAP))

    def take(self) -> tuple[Observed, Truth]:
        """The next span."""
        if self._at + _SPAN > len(self._truth.talker):
            self._begin_mixture()
        elif self._maker.rng.random() < _SPAN / _UTTERANCE:
            self.memory = self.memory.after_utterance()
            if self._maker.rng.random() < _SWAPPED:
                self.memory = self.memory._replace(profiles=self.memory.profiles.flip(1))
                self._seek_bystander()
        span = slice(self._at, self._at + _SPAN)
        early = slice(max(self._overlapped_at - self._at, 0))  # In these steps all that is heard must be kept.
        truth = Truth(*(part[span].copy() for part in self._truth))
        truth.magnitudes[early] = truth.magnitudes[early, :, :1]
        truth.talker[early] = 1
        truth.bystander[early] = 0
        self._at += _SPAN
        return Observed(*(part[span] for part in self._observed)), truth


def _stacked(items: Any, axis: int) -> list[Tensor]:
    return [torch.from_numpy(np.stack(parts, axis)) for parts in zip(*items, strict=True)]


def spectral_loss(answer: Answer, truth: Truth) -> Tensor:
    heard, least, most = truth.magnitudes.flatten(1, 2).unbind(2)
    left = heard * (COMPRESSION * nn.functional.logsigmoid(answer.masks)).exp()
    errors = _EMPHASIS * (_LOST_SPEECH * (least - left).relu().square() + (left - most).relu().square())
    return (errors.mean(2) * truth.bystander.clamp(min=_UNUSED_MASK).repeat_interleave(STRIDE, 1)).mean()


def verdict_losses(answer: Answer, truth: Truth) -> list[Tensor]:
    cross_entropy = nn.functional.binary_cross_entropy_with_logits
    return [
        cross_entropy(answer.talker, truth.talker, truth.judged * _LOST_TALKER**truth.talker),
        cross_entropy(answer.bystander, truth.bystander, _FALSE_BYSTANDER ** (1 - truth.bystander)),
        ((answer.drr - truth.drr_db.clamp(*_DRR_RANGE_DB) / 10).abs() * (truth.speaker >= 0)).mean(),
    ]


def voiceprint_loss(answer: Answer, truth: Truth, centroids: Tensor, people: Tensor, chosen: Tensor) -> Tensor:
    """A voiceprint should find the same person in other streams' rooms, and tell apart the people in its own room.

    This is the generalized end-to-end loss of Wan et al. (2018), with a running centroid for each speaker of each
    stream. Its own centroid is left out of the first term, or the room and the microphone would do for a voice.
    """
    known = centroids.norm(dim=-1) > 0.1
    has_centroid = known[chosen].gather(1, truth.speaker.clamp(min=0))
    rows, steps = ((truth.speaker >= 0) & has_centroid).nonzero().T
    each = torch.arange(len(rows))
    stream = chosen[rows]
    speaker = truth.speaker[rows, steps]
    logits = _SHARPNESS * answer.voiceprints[rows, steps] @ nn.functional.normalize(centroids, dim=-1).flatten(0, 1).T
    logits = logits.unflatten(1, known.shape)
    nearby = logits[each, stream] + _NEVER * ~known[stream]
    rivals = known.expand_as(logits).clone()
    rivals[each, stream, speaker] = False
    same = rivals & (people == people[stream, speaker, None, None])
    every, right = ((logits + _NEVER * ~among).flatten(1).logsumexp(1) for among in (rivals, same))
    elsewhere = (every - right) * same.flatten(1).any(1)
    return (elsewhere + _SAME_ROOM_WEIGHT * (nearby.logsumexp(1) - nearby[each, speaker])).sum() / max(len(rows), 1)


def on_mixtures(network: FocusNetwork, maker: MixtureMaker, first_step: int) -> Generator[Tensor, None, None]:
    rng = maker.rng
    streams: list[_Stream] = []
    step = first_step
    while True:
        # The streams begin one by one, so that they do not all reach the same place together.
        while len(streams) < _BATCH or (len(streams) < STREAMS and rng.random() < 0.5):
            streams.append(_Stream(maker))
        chosen = rng.choice(len(streams), _BATCH, replace=False)
        batch = [streams[n] for n in chosen]
        observations, truths = zip(*(stream.take() for stream in batch), strict=True)
        observed = Observed(*_stacked(observations, 1))
        truth = Truth(*_stacked(truths, 0))
        memory = Memory(*map(torch.cat, zip(*(stream.memory for stream in batch), strict=True)))
        guided = torch.from_numpy(chosen / len(streams) >= step / _GUIDED)
        answer, memory = network(observed, memory, _BLOCK, truth.talker.T.where(guided, torch.nan))

        centroids = torch.stack([stream.centroids for stream in streams])
        people = torch.stack([stream.people for stream in streams])
        losses = [spectral_loss(answer, truth), *verdict_losses(answer, truth)]
        losses.append(voiceprint_loss(answer, truth, centroids, people, torch.from_numpy(chosen)))
        heard = _CENTROID_RATE * (truth.speaker[:, None] == torch.tensor(SPEAKERS)[:, None])
        for row, stream in enumerate(batch):
            stream.memory = Memory(*(part[row : row + 1].detach() for part in memory))
            kept = (1 - heard[row]).prod(1, keepdim=True)
            stream.centroids = kept * stream.centroids + heard[row] @ answer.voiceprints[row].detach()
        step += 1
        yield _WEIGHTS * torch.stack(losses)
