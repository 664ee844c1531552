"""Fit the band-gain network: its loss, its optimizer, and a pool of examples that is renewed as training goes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.estimate import LOOK_AHEAD
from evenvoice.engine.noise.gain_network import FRAME_SPEECH_LANE, LEVEL_LANE, SPEECH_LANE, WIDTH
from evenvoice.engine.spectrum.cepstra import cosine_basis
from evenvoice.engine.units import from_db
from evenvoice.presets import CEPSTRA
from evenvoice.training.classic.examples import FRAMES, Example, ExampleMaker
from evenvoice.training.classic.gain_network import Parameters, Pass, initial_parameters, quantize
from evenvoice.training.muon import nesterov_direction, orthogonalized

_BATCH = 32  # Examples in a step.
_SPAN = 100  # Frames. A step sees the next second of each, from the GRU state that the second before it left.
_POOL = 1500  # Examples that are kept. With a few hundred, the network learns them by heart.
_STEPS_PER_EXAMPLE = 2
_LEAVE = 0.08  # The chance, each second, that an example is left before its end. It makes for more cold starts.
_LEARNING_RATE = 0.012
_WARM_UP = 50  # Steps over which the learning rate rises.
_WEIGHT_DECAY = 0.03
_MOMENTUM = 0.9
# A level relative to the mean of speech. Errors far below it are lost under the processor's floor.
_MASKED = from_db(-18.24)
_DELTA_SPAN = 4  # Frames between the two ends of a delta.
_BIAS_RATE = 0.1  # The biases' share of the learning rate.
# The weights of the loss's terms, beside that of the log energies.
_DELTA_WEIGHT = 1.0
_LEVEL_WEIGHT = 0.1
_SPEECH_WEIGHT = 0.5
_FRAME_SPEECH_WEIGHT = 0.2
_FALSE_ALARM = 2.3  # Taking a noise for speech costs this many times as much as missing speech.
_EASY = 1.0  # A span's error counts by its logarithm from about here up, so hopeless examples do not drown the rest.


def error_metric(bands: int) -> Floats:
    """(bands, bands) weights of a squared error in log energies, by how much it matters to a recognizer.

    A recognizer divides each cepstrum by its spread, which falls with the order, and never sees the
    cepstra past the first 13. A few more count here because a warp moves them into view.
    """
    order = np.arange(bands)
    weights = np.where(order < CEPSTRA + 2, np.minimum(0.25 + 0.3 * order, 2.0), 0.4)
    basis = cosine_basis(bands)
    return np.asarray((basis * weights) @ basis.T / bands, np.float32)


def loss(outputs: Floats, example: Example, metric: Floats) -> tuple[float, Floats]:
    """The mean loss over (time, batch) frames, and its gradient at the network's outputs."""
    bands = len(metric)
    frames = outputs.shape[0] * outputs.shape[1]
    above = np.exp(np.clip(example.estimate + outputs[..., :bands] - _MASKED, -20, 20))
    error = np.log((1 + above) / (1 + np.exp(np.maximum(example.truth - _MASKED, -20))))
    weighted = (error.reshape(frames, bands) @ metric).reshape(error.shape)
    change = _DELTA_WEIGHT * (weighted[_DELTA_SPAN:] - weighted[:-_DELTA_SPAN])
    weighted[_DELTA_SPAN:] += change
    weighted[:-_DELTA_SPAN] -= change
    span_errors = (weighted * error).sum(axis=(0, 2)) / len(outputs)
    cost = (1 + _EASY) * len(outputs) * np.log(_EASY + span_errors).sum()
    gradient = np.zeros_like(outputs)
    gradient[..., :bands] = weighted * above / (1 + above) * (2 * (1 + _EASY) / (_EASY + span_errors))[:, None]
    vad_weight = _SPEECH_WEIGHT * (_FALSE_ALARM - (_FALSE_ALARM - 1) * example.speech)
    for lane, weight, truth in (
        (SPEECH_LANE, vad_weight, example.speech),
        (FRAME_SPEECH_LANE, _FRAME_SPEECH_WEIGHT, example.frame_speech),
    ):
        logit = outputs[..., lane]
        cost += (weight * (np.logaddexp(0, logit) - truth * logit)).sum()
        gradient[..., lane] = weight * (0.5 + 0.5 * np.tanh(logit / 2) - truth)
    miss = outputs[..., LEVEL_LANE] - example.level
    # The level's loss is pseudo-Huber, since the level can only be guessed before anyone has spoken.
    softened = np.sqrt(1 + miss * miss)
    gradient[..., LEVEL_LANE] = _LEVEL_WEIGHT * miss / softened
    return float(cost + _LEVEL_WEIGHT * (softened - 1).sum()) / frames, gradient / frames


def _descend(parameters: Parameters, momenta: Parameters, gradients: Parameters, rate: float) -> None:
    """One step: Muon for the matrices, and normalized momentum for the biases."""
    norm = float(np.sqrt(sum(np.square(gradient).sum() for gradient in gradients.values()))) + 1e-12
    for name, values in parameters.items():
        direction = nesterov_direction(gradients[name] / norm, momenta[name], _MOMENTUM)
        if values.ndim == 2:
            values -= rate * (orthogonalized(direction) + _WEIGHT_DECAY * values)
        else:
            values -= _BIAS_RATE * rate * direction / (direction.std() + 1e-12)


def fit_gain_network(maker: ExampleMaker, steps: int, advance: Callable[[], None]) -> dict[str, NDArray[Any]]:
    """The network's arrays after `steps` steps."""
    rng = maker.rng
    metric = error_metric(maker.preset.bands)
    parameters = initial_parameters(rng)
    momenta: Parameters = {name: np.zeros_like(values) for name, values in parameters.items()}
    size = min(_POOL, steps + _BATCH)
    drawn = 0
    pool = Example(*(np.empty((size, *part.shape), np.float16) for part in maker.draw()))
    # Each row of the batch has an example in the pool, its next frame there, and a GRU state.
    chosen = np.zeros(_BATCH, int)
    start = np.full(_BATCH, FRAMES)
    memory = np.zeros((_BATCH, WIDTH), np.float32)
    for step in range(steps):
        while drawn < _BATCH + step // _STEPS_PER_EXAMPLE:
            for stored, part in zip(pool, maker.draw(), strict=True):
                stored[drawn % size] = part
            start[chosen == drawn % size] = FRAMES  # End the rows whose example was just overwritten.
            drawn += 1
        ended = (start + _SPAN > FRAMES) | (rng.random(_BATCH) < _LEAVE)
        chosen[ended] = rng.integers(min(drawn, size), size=ended.sum())
        start[ended] = 0
        memory[ended] = 0
        times = start + np.arange(_SPAN)[:, None]
        forward = Pass(parameters, pool.inputs[chosen, times].astype(np.float32), memory)
        start = start + _SPAN - LOOK_AHEAD
        memory = forward.hidden[_SPAN - LOOK_AHEAD].copy()
        answered = Example(forward.inputs, *(part[chosen, times[:-LOOK_AHEAD]].astype(np.float32) for part in pool[1:]))
        _, d_outputs = loss(forward.outputs, answered, metric)
        rate = _LEARNING_RATE * min((step + 1) / _WARM_UP, 1 - step / steps)
        _descend(parameters, momenta, forward.gradients(d_outputs), rate)
        advance()
    return quantize(parameters)
