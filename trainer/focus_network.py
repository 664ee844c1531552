"""The focus network in PyTorch. `evenvoice.engine.enhance.focus_network` describes it, and computes it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.enhance import profiles
from evenvoice.engine.enhance.focus_network import (
    ALL_SCALARS,
    DECISION_WIDTH,
    FRAME_SCALARS,
    POOLED,
    TEXTURES,
    VERDICTS,
    VOICE_INPUT_WIDTH,
)
from evenvoice.engine.enhance.input_features import CONTEXT, OVER_RECENT, OVER_SPEECH, SCALARS
from evenvoice.engine.enhance.mask_network import LSTM_WIDTH, SLICES, WIDTH
from evenvoice.engine.enhance.profiles import SCENE_WIDTH, VOICE_WIDTH, VOICEPRINT
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS
from trainer.focus_examples import Observed
from trainer.mask_network import MaskNetwork, dense

TALKER, OTHERS = range(2)
# A profile is one row here: its spectrum, voiceprint, level, DRR and weight.
_PARTS = (FINE_BANDS, VOICEPRINT, 1, 1, 1)
_LEVEL = -3
_WEIGHT = -1


class Memory(NamedTuple):
    """Of a batch of streams."""

    slice_output: Tensor
    slice_cell: Tensor
    voice: Tensor
    scene: Tensor
    profiles: Tensor
    bystander: Tensor

    @staticmethod
    def empty(batch: int) -> "Memory":
        recurrent = [(SLICES, LSTM_WIDTH), (SLICES, LSTM_WIDTH), (VOICE_WIDTH,), (SCENE_WIDTH,)]
        return Memory(*(torch.zeros(batch, *shape) for shape in [*recurrent, (2, sum(_PARTS)), ()]))

    def after_utterance(self) -> "Memory":
        return self._replace(slice_output=0 * self.slice_output, slice_cell=0 * self.slice_cell)


class Answer(NamedTuple):
    masks: Tensor  # (batch, frames, FINE_BANDS), logits.
    talker: Tensor  # (batch, steps), the logit that whoever speaks is the talker.
    bystander: Tensor  # The logit that a bystander is present.
    drr: Tensor  # The speaker's direct-to-reverberant ratio, in bels.
    voiceprints: Tensor  # (batch, steps, VOICEPRINT), of unit length.


def _scaled(log_power: Tensor) -> Tensor:
    return (log_power / 3).clamp(-5, 5)


class FocusNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.slices = MaskNetwork()
        self.voice_input = nn.Linear(FINE_BANDS + FRAME_SCALARS + TEXTURES, VOICE_INPUT_WIDTH)
        self.voice_hidden = nn.Linear(VOICE_INPUT_WIDTH, VOICE_WIDTH)
        self.drr = nn.Linear(VOICE_WIDTH, 1)
        self.voice = nn.GRU(VOICE_WIDTH, VOICE_WIDTH)
        self.voiceprint = nn.Linear(VOICE_WIDTH, VOICEPRINT)
        self.pool = nn.Parameter(torch.randn(POOLED, WIDTH) / WIDTH**0.5)
        self.scene_input = nn.Linear(SLICES * POOLED + ALL_SCALARS, SCENE_WIDTH)
        self.scene = nn.GRU(SCENE_WIDTH, SCENE_WIDTH)
        self.decision = nn.Linear(SCENE_WIDTH, DECISION_WIDTH)
        self.spread = nn.Linear(DECISION_WIDTH, SLICES * WIDTH)
        self.verdicts = nn.Linear(DECISION_WIDTH, VERDICTS)
        for gru in (self.voice, self.scene):  # Give the update gates a wide range of time constants.
            width = gru.hidden_size
            gru.bias_hh_l0.data[width : 2 * width] += torch.linspace(-1, 4, width)

    def forward(
        self, observed: Observed, memory: Memory, block: int = 1, truth: Tensor | None = None
    ) -> tuple[Answer, Memory]:
        """For (steps, batch, ...) tensors. The profiles are updated after each `block` of steps; the engine's is 1.

        Where `truth` is not NaN, the profiles learn from it in the place of the network's own answer.
        """
        frame_speech, own = observed.frame_speech, observed.scalars
        embedded = self.voice_hidden(self.voice_input(observed.voice).relu()).relu()
        hidden, voice_state = self.voice(embedded, memory.voice[None])
        drr = self.drr(hidden)[..., 0]
        voiceprints = nn.functional.normalize(self.voiceprint(hidden), dim=-1)
        memory = memory._replace(voice=voice_state[0])

        masks, verdicts = [], []
        for start in range(0, len(own), block):
            steps = slice(start, start + block)
            heard = Observed(*(part[steps] for part in observed))
            spectral, scalars, level = _compare(memory, heard, voiceprints[steps], drr[steps].detach())
            scalars = torch.cat([own[steps, :, :2], scalars, own[steps, :, 2:]], -1)
            mask, verdict, memory = self._steps(spectral, scalars, memory)
            masks.append(mask)
            verdicts.append(verdict)
            with torch.no_grad():
                talker, bystander = verdict.unbind(-1)
                belief = talker.sigmoid() if truth is None else truth[steps].where(truth[steps] >= 0, talker.sigmoid())
                frames = [heard.spectra[:, :, 0], voiceprints[steps], heard.levels[..., :1], drr[steps, :, None]]
                learned = _learn(memory.profiles, torch.cat(frames, -1), frame_speech[steps], belief, level)
                rate = 1 - (1 - profiles.BYSTANDER_RATE * frame_speech[steps]).prod(0)
                memory = memory._replace(
                    profiles=learned, bystander=memory.bystander.lerp(bystander.sigmoid().mean(0), rate)
                )
        talker, bystander = torch.cat(verdicts).permute(2, 1, 0)
        return Answer(torch.cat(masks, 1), talker, bystander, drr.T, voiceprints.transpose(0, 1)), memory

    def _steps(self, spectral: Tensor, scalars: Tensor, memory: Memory) -> tuple[Tensor, Tensor, Memory]:
        steps, batch = scalars.shape[:2]
        state = (memory.slice_output.reshape(1, -1, LSTM_WIDTH), memory.slice_cell.reshape(1, -1, LSTM_WIDTH))
        x, state = self.slices.encode(spectral, scalars[..., :SCALARS], state)
        pooled = dense(self.pool, x).permute(2, 1, 0).reshape(steps, batch, -1)
        hidden, scene = self.scene(self.scene_input(torch.cat([pooled, scalars], -1)).relu(), memory.scene[None])
        decision = self.decision(hidden).relu()
        spread = torch.addmm(self.spread.bias[:, None], self.spread.weight, decision.flatten(0, 1).T)
        output, cell = (part.reshape(batch, SLICES, LSTM_WIDTH) for part in state)
        memory = memory._replace(slice_output=output, slice_cell=cell, scene=scene[0])
        return self.slices.decode(x + spread.view_as(x), batch), self.verdicts(decision), memory

    def arrays(self) -> dict[str, Floats]:
        """As the engine's network lays them out: each matrix as (inputs, outputs)."""
        layers = {name: (each.weight, each.bias) for name, each in self.named_children() if isinstance(each, nn.Linear)}
        for name, gru in (("voice", self.voice), ("scene", self.scene)):
            layers[f"{name}_gates"] = gru.weight_ih_l0, gru.bias_ih_l0
            layers[f"{name}_recurrent"] = gru.weight_hh_l0, gru.bias_hh_l0
        layers["spread"] = tuple(
            x.unflatten(0, (WIDTH, SLICES)).transpose(0, 1).flatten(0, 1) for x in layers["spread"]
        )
        arrays = self.slices.arrays() | {"pool": self.pool.T.detach().numpy().astype("<f2")}
        for name, (weights, biases) in layers.items():
            scales = weights.abs().amax(1) / 127
            arrays[f"{name}_weights"] = (weights.T / scales).round().to(torch.int8).numpy()
            arrays[f"{name}_scales"] = scales.detach().numpy()
            arrays[f"{name}_biases"] = biases.detach().numpy()
        return arrays


def _compare(memory: Memory, heard: Observed, voiceprints: Tensor, drr: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The spectral and scalar features that depend on the profiles, and the talker's level."""
    noise, noise_level, levels = heard.noise, heard.noise_level, heard.levels
    usual_spectrum, usual_voiceprint, *numbers = memory.profiles.split(_PARTS, -1)
    usual_level, usual_drr, weight = (number[..., 0] for number in numbers)
    known = weight[:, TALKER].clamp(max=1)
    confidence = weight / (weight + profiles.HALF_CONFIDENCE)
    reference = (noise + profiles.FIRST_LEVEL).lerp(usual_spectrum[:, TALKER], known[:, None])
    level = (noise_level + profiles.FIRST_LEVEL).lerp(usual_level[:, TALKER], known)
    talker_confidence, others_confidence = confidence.unbind(1)
    spectral = heard.shared.clone()
    others = others_confidence[:, None] * (usual_spectrum[:, OTHERS] - reference)
    spectral[:, :, OVER_SPEECH:OVER_RECENT] = _scaled(heard.spectra - reference[:, :, None] + 2)
    spectral[:, :, CONTEXT] = _scaled(others)

    centres = nn.functional.normalize(usual_voiceprint, dim=-1, eps=1e-3)
    likeness = 2 * confidence * (voiceprints[:, :, None] * centres).sum(-1)
    similarity = 2 * talker_confidence * others_confidence * centres.prod(1).sum(-1)
    gaps = [
        *(levels - level[..., None] + 2).unbind(-1),
        level - noise_level - 5,
        2 * others_confidence * (usual_level[:, OTHERS] - level),
        others_confidence * (levels[..., 2] - usual_level[:, OTHERS]),
    ]
    talker_drr, others_drr = usual_drr.unbind(1)
    first = [2 * talker_confidence - 1, 2 * others_confidence - 1, similarity, talker_confidence * talker_drr]
    last = [
        3 * talker_confidence * (drr - talker_drr),
        3 * others_confidence * (others_drr - talker_drr),
        2 * memory.bystander,
    ]
    first, last = (torch.stack([each.expand_as(level) for each in scalars], -1) for scalars in (first, last))
    scalars = torch.cat([first, likeness, _scaled(torch.stack(gaps, -1)), last], -1)
    return spectral * heard.present[:, :, None], scalars, level


def _learn(before: Tensor, frames: Tensor, speech: Tensor, belief: Tensor, talker_level: Tensor) -> Tensor:
    """The two profiles after (steps, batch) `frames`, which are laid out as profiles with no weight."""
    low, high = torch.tensor([profiles.SURE, profiles.CERTAIN]).T
    sure = ((torch.stack([belief, 1 - belief], -1) - low) / (high - low)).clamp(0, 1)
    level = frames[..., sum(_PARTS) + _LEVEL]
    others_level = level.lerp(before[:, OTHERS, _LEVEL], before[:, OTHERS, _WEIGHT].clamp(max=1))
    loudness = (level[..., None] - torch.stack([talker_level, others_level], -1)).clamp(*profiles.LOUDNESS_RANGE)
    steps = sure * speech[..., None]
    weights = steps * (profiles.LOUDNESS_EXPONENT * loudness).exp()
    total = before[..., _WEIGHT] * (1 - steps / profiles.MEMORY).prod(0) + weights.sum(0)
    shares = weights / (total + 1e-6)
    means = (1 - shares.sum(0))[..., None] * before[..., :_WEIGHT] + torch.einsum("tbp,tbk->bpk", shares, frames)
    return torch.cat([means, total.clamp(max=profiles.MAX_WEIGHT)[..., None]], -1)
