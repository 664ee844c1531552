"""The band-gain network in NumPy, with its gradients. Arrays are (time, batch, units)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.estimate import LOOK_AHEAD
from evenvoice.engine.noise.gain_network import SHAPES, WIDTH

Parameters = dict[str, Floats]

_RESET, _UPDATE, _CANDIDATE = (np.s_[..., k * WIDTH : (k + 1) * WIDTH] for k in range(3))
_BOTH_GATES = np.s_[..., : 2 * WIDTH]


def initial_parameters(rng: np.random.Generator) -> Parameters:
    """A network that corrects nothing. The GRU's update gates start with a wide range of time constants."""
    parameters: Parameters = {}
    for name, (inputs, outputs) in SHAPES.items():
        weights = rng.standard_normal((inputs, outputs)) * 0.7 / np.sqrt(inputs)
        parameters[f"{name}_weights"] = weights.astype(np.float32)
        parameters[f"{name}_biases"] = np.zeros(outputs, np.float32)
    parameters["output_weights"] *= 0
    parameters["gates_biases"][_UPDATE] = np.linspace(-1, 4, WIDTH)
    return parameters


def quantize(parameters: Parameters) -> dict[str, NDArray[Any]]:
    """The arrays that the engine's `gain_network.prepare` takes."""
    arrays: dict[str, NDArray[Any]] = dict(parameters)
    for name in SHAPES:
        weights = parameters[f"{name}_weights"]
        arrays[f"{name}_scales"] = scales = np.abs(weights).max(axis=0) / 127 + np.float32(1e-12)
        arrays[f"{name}_weights"] = np.round(weights / scales).astype(np.int8)
    return arrays


class Pass:
    """One forward pass from the GRU state `memory`. The last `LOOK_AHEAD` inputs have no output."""

    def __init__(self, parameters: Parameters, inputs: Floats, memory: Floats) -> None:
        self.parameters = parameters
        self.inputs = inputs
        self.embedded = np.maximum(self._affine("embed", inputs), 0)
        self.gates = gates = self._affine("gates", self.embedded)
        self.recurrent = np.empty_like(gates)
        self.hidden = hidden = np.empty((len(inputs) + 1, *memory.shape), memory.dtype)
        hidden[0] = memory
        for t, gate in enumerate(gates):
            self.recurrent[t] = recurrent = self._affine("recurrent", hidden[t])
            gate[_BOTH_GATES] = 0.5 + 0.5 * np.tanh(0.5 * (gate[_BOTH_GATES] + recurrent[_BOTH_GATES]))
            gate[_CANDIDATE] = candidate = np.tanh(gate[_CANDIDATE] + gate[_RESET] * recurrent[_CANDIDATE])
            hidden[t + 1] = candidate + gate[_UPDATE] * (hidden[t] - candidate)
        self.joined = np.concatenate([hidden[1 + LOOK_AHEAD :], hidden[1:-LOOK_AHEAD], self.embedded[:-LOOK_AHEAD]], -1)
        self.combined = np.maximum(self._affine("combine", self.joined), 0)
        self.outputs = self._affine("output", self.combined)

    def _affine(self, name: str, x: Floats) -> Floats:
        y = x.reshape(-1, x.shape[-1]) @ self.parameters[f"{name}_weights"]
        y += self.parameters[f"{name}_biases"]
        return y.reshape(*x.shape[:-1], -1)

    def gradients(self, d_outputs: Floats) -> Parameters:
        """Backpropagate the loss's gradient at the outputs."""
        found: Parameters = {}

        def record_gradients(name: str, x: Floats, d_y: Floats) -> None:
            d_y = d_y.reshape(-1, d_y.shape[-1])
            found[f"{name}_weights"] = x.reshape(len(d_y), -1).T @ d_y
            found[f"{name}_biases"] = d_y.sum(axis=0)

        def back(name: str, x: Floats, d_y: Floats) -> Floats:
            record_gradients(name, x, d_y)
            return (d_y.reshape(-1, d_y.shape[-1]) @ self.parameters[f"{name}_weights"].T).reshape(x.shape)

        d_combined = back("output", self.combined, d_outputs) * (self.combined > 0)
        d_now, d_then, d_embedded_then = np.split(back("combine", self.joined, d_combined), 3, axis=-1)
        d_hidden = np.zeros_like(self.embedded)
        d_hidden[LOOK_AHEAD:] += d_now
        d_hidden[:-LOOK_AHEAD] += d_then
        d_gates, d_recurrent = self._back_through_time(d_hidden)
        record_gradients("recurrent", self.hidden[:-1], d_recurrent)
        d_embedded = back("gates", self.embedded, d_gates)
        d_embedded[:-LOOK_AHEAD] += d_embedded_then
        record_gradients("embed", self.inputs, d_embedded * (self.embedded > 0))
        return found

    def _back_through_time(self, d_hidden: Floats) -> tuple[Floats, Floats]:
        d_gates, d_recurrent = np.empty_like(self.gates), np.empty_like(self.gates)
        weights = np.ascontiguousarray(self.parameters["recurrent_weights"].T)
        carried = np.zeros_like(d_hidden[0])
        for t in reversed(range(len(d_hidden))):
            reset, update, candidate = (
                np.ascontiguousarray(self.gates[t][part]) for part in (_RESET, _UPDATE, _CANDIDATE)
            )
            d_memory = d_hidden[t] + carried
            d_fresh = d_memory * (1 - update)
            d_gates[t][_CANDIDATE] = d_candidate = d_fresh * (1 - candidate * candidate)
            d_recurrent[t][_CANDIDATE] = d_product = d_candidate * reset
            d_recurrent[t][_RESET] = d_product * self.recurrent[t][_CANDIDATE] * (1 - reset)
            d_recurrent[t][_UPDATE] = d_fresh * update * (self.hidden[t] - candidate)
            carried = d_memory * update + d_recurrent[t] @ weights
        d_gates[_BOTH_GATES] = d_recurrent[_BOTH_GATES]
        return d_gates, d_recurrent
