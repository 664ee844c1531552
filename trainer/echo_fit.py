"""Fit the residual echo suppressor to simulated devices, each passed through the engine's AEC from a cold start."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d
from torch import Tensor

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.enhance.mask_network import LSTM_WIDTH, SLICES, STRIDE
from evenvoice.engine.front.spectra import HOP, RATE
from evenvoice.engine.spectrum import fine_bands
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS
from evenvoice.training.simulation.signals import log_uniform
from evenvoice.training.simulation.simulator import WIDE
from trainer.estimates import cancelled, spectra_of
from trainer.mask_network import MaskNetwork
from trainer.simulation.devices import DeviceMaker

SCENE = 640 * HOP  # Samples.
_BATCH = 20  # Scenes in a step.
_SPAN = 40  # Frames of each scene in a step.
_POOL = 400  # Scenes that are kept to draw from.
_NEW_SCENES = 0.35  # Scenes that join the pool in a step, on average.
_NARROW = 0.12  # Share of the scenes that are at 8 kHz.
_LOST_SPEECH = 1.8  # Taking too much away costs this many times as much as leaving too much.
# In far-end single talk, the residual echo costs by its decibels over this share of the echo's power: 40 dB of ERLE.
_QUIET_ENOUGH = 1e-4
_RESIDUAL_WEIGHT = 0.012  # The weight of the residual echo's cost.
_ECHO_HANGOVER = 25  # Frames after an echo in which the room's noise need not come back.
_AVERAGING = fine_bands.averaging(WIDE)
_WIDTHS = torch.tensor(np.count_nonzero(_AVERAGING, axis=0))  # Bins in each fine band.
_EMPHASIS = torch.linspace(1, 3, FINE_BANDS)  # Speech is weaker at high frequencies, and matters no less.


class _Example(NamedTuple):
    """The frames in which the suppressor is active. Powers are in the fine bands."""

    spectral: Floats
    scalars: Floats
    error: Floats  # The power of the linear AEC's output.
    wanted: Floats  # The power of the near end: the talker and the noise.
    alone: Floats  # 1 over the echo's power in far-end single talk, and 0 elsewhere.


def _powers(frames: Floats) -> Floats:
    return np.asarray((frames["real"] ** 2 + frames["imag"] ** 2) @ _AVERAGING)


def draw_example(maker: DeviceMaker) -> _Example:
    rng = maker.rng
    scene = maker.draw()
    heard = scene.talker + scene.noise + scene.echo
    level = log_uniform(rng, 100, 3000)
    signal = np.vstack([heard, scene.played * log_uniform(rng, 0.1, 10), scene.talker, scene.noise, scene.echo]) * level
    rate = RATE // 2 if rng.random() < _NARROW else RATE
    if rate != RATE:
        signal = np.array([maker.signals.filtered(row, maker.signals.hertz < rate / 2.1) for row in signal])
        signal[:, 1::2] = 0
    signal = np.pad(signal, ((0, 0), (2 * HOP, 0))).astype(np.float32)
    errors, inputs = cancelled(signal[:-3], rate)
    error = _powers(errors)
    talker, noise, echo = _powers(spectra_of(signal[-3:], rate)[: len(errors)]).swapaxes(0, 1)
    talker_power, noise_power, echo_power = (each @ _WIDTHS.numpy() for each in (talker, noise, echo))
    echo_power = maximum_filter1d(echo_power, _ECHO_HANGOVER, origin=_ECHO_HANGOVER // 2)
    near_end_silent = maximum_filter1d(talker_power, 5) < 3e-3 * talker_power.mean()
    single_talk = near_end_silent & (echo_power > 4 * noise_power)
    wanted = np.minimum(talker + noise, error) * ~single_talk[:, None]
    scale = (talker.mean() + 0.01 * error.mean()) ** -0.7 * error.mean() ** -0.3
    alone = single_talk / (scale * echo_power + 1e-9)
    active = inputs["active"] > 0
    truth = (each[active].astype(np.float32) for each in (scale * error, scale * wanted, alone))
    return _Example(inputs["spectral"][active].astype(np.float16), inputs["scalars"][active], *truth)


def _loss(logits: Tensor, error: Tensor, wanted: Tensor, alone: Tensor) -> Tensor:
    """The error in the square roots of the magnitudes, and the residual echo in far-end single talk."""
    gain = torch.nn.functional.logsigmoid(logits)
    miss = (0.5 * gain).exp() * error**0.25 - wanted**0.25
    spectral = (_EMPHASIS * miss.square() * torch.where(miss < 0, _LOST_SPEECH, 1)).mean()
    residual = ((2 * gain).exp() * error * _WIDTHS).sum(-1) * alone
    return torch.stack([spectral, _RESIDUAL_WEIGHT * (residual / _QUIET_ENOUGH).log1p().mean()])


def on_devices(network: MaskNetwork, maker: DeviceMaker, _: int) -> Iterator[Tensor]:
    """Each step takes the next span of each scene in a batch. Of the network's `STRIDE` masks, the first is used."""
    rng = maker.rng
    pool: list[_Example] = []
    examples: dict[int, _Example] = {}
    starts = np.zeros(_BATCH, int)
    state = (torch.zeros(1, _BATCH * SLICES, LSTM_WIDTH),) * 2
    while True:
        while len(pool) < 2 * _BATCH or rng.random() < _NEW_SCENES / (1 + _NEW_SCENES):
            example = draw_example(maker)
            if len(example.error) >= 2 * _SPAN:
                pool = [*pool[-_POOL:], example]
        kept = torch.ones(_BATCH)
        for n in range(_BATCH):
            if n not in examples or starts[n] + _SPAN > len(examples[n].error):
                examples[n] = pool[rng.integers(len(pool))]
                starts[n] = 0
                kept[n] = 0
        spectral, scalars, *truth = (
            torch.from_numpy(np.stack([part[at : at + _SPAN] for part, at in zip(parts, starts, strict=True)]))
            for parts in zip(*(examples[n] for n in range(_BATCH)), strict=True)
        )
        memory, cell = (each.detach().float() * kept.repeat_interleave(SLICES)[:, None] for each in state)
        logits, state = network.forward_batch(spectral, scalars, (memory, cell))
        starts += _SPAN
        yield _loss(logits[:, ::STRIDE], *truth)
