"""Gradient descent that can be stopped and resumed."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from evenvoice.io.atomic import atomic_write
from evenvoice.training.muon import nesterov_direction, orthogonalized

_WARM_UP = 40  # Steps over which the learning rate rises.
_WEIGHT_DECAY = 0.02
_ADAM_SHARE = 0.3  # Of Muon's learning rate.
_SAVED = 100  # Steps between two checkpoints, and between two lines of the log.
_NARROWEST = 17  # The fewest rows or columns of a matrix that Muon takes. Narrower ones are input or output layers.
_GRADIENT_NORM = 1e-3  # Gradients are clipped to a norm so small that every step counts alike.
_MOMENTUM = 0.95


class _Muon(torch.optim.Optimizer):
    """`evenvoice.training.muon`, on the tensors' own memory."""

    @torch.no_grad()
    def step(self) -> None:
        rate = self.param_groups[0]["lr"]
        for weights in self.param_groups[0]["params"]:
            momentum = self.state[weights].setdefault("momentum", torch.zeros_like(weights))
            direction = nesterov_direction(weights.grad.numpy(), momentum.numpy(), _MOMENTUM)
            tallness = len(weights) / min(weights.shape)
            weights.mul_(1 - rate * _WEIGHT_DECAY)
            weights.sub_(torch.from_numpy(orthogonalized(direction)), alpha=rate * tallness**0.5)


class Stage(NamedTuple):
    name: str
    steps: int
    rate: float  # The learning rate at its start. It falls in a line to 0.
    losses: Callable[[int], Iterator[Tensor]]  # From a given step on. The parts of each loss are added.


def descend(
    network: nn.Module, stages: Sequence[Stage], rng: Generator, checkpoint: Path | None, log: Callable[[str], None]
) -> None:
    """By Muon for the hidden matrices, and Adam for the rest. It goes on from `checkpoint`, if that exists."""
    saved = torch.load(checkpoint) if checkpoint and checkpoint.exists() else {}
    if saved and "network" not in saved:  # Weights alone, to start from.
        saved = {"network": saved}
    if saved:
        network.load_state_dict(saved["network"])
        rng.bit_generator.state = saved.get("rng", rng.bit_generator.state)
    for number, stage in enumerate(stages):
        if number < saved.get("stage", 0):
            continue
        optimizers = _optimizers(network)
        first = 0
        if number == saved.get("stage"):
            first = saved["step"]
            for optimizer, state in zip(optimizers, saved["optimizers"], strict=True):
                optimizer.load_state_dict(state)
        log(f"Fitting to {stage.name}")
        recent = []
        for step, loss in zip(range(first + 1, stage.steps + 1), stage.losses(first), strict=False):
            loss.sum().backward()
            nn.utils.clip_grad_norm_(network.parameters(), _GRADIENT_NORM)
            rate = stage.rate * min(step / _WARM_UP, 1 - (step - 1) / stage.steps)
            for optimizer, share in zip(optimizers, (1, _ADAM_SHARE), strict=True):
                optimizer.param_groups[0]["lr"] = share * rate
                optimizer.step()
                optimizer.zero_grad()
            recent.append(loss.detach().numpy())
            if step % _SAVED and step < stage.steps:
                continue
            log(f"{step:6}  " + "  ".join(f"{part:.4f}" for part in np.mean(recent, axis=0).ravel()))
            recent.clear()
            if checkpoint:
                state = {"network": network.state_dict(), "optimizers": [each.state_dict() for each in optimizers]}
                with atomic_write(checkpoint) as file:
                    torch.save(state | {"stage": number, "step": step, "rng": rng.bit_generator.state}, file)


def _optimizers(network: nn.Module) -> list[torch.optim.Optimizer]:
    hidden, rest = list[Tensor](), list[Tensor]()
    for values in network.parameters():
        if values.ndim == 2 and min(values.shape) >= _NARROWEST:
            hidden.append(values)
        else:
            rest.append(values)
    return [
        _Muon(hidden, {"lr": 0.0}),
        torch.optim.AdamW(rest, betas=(0.95, 0.98), weight_decay=_WEIGHT_DECAY),
    ]
