"""The mask network in PyTorch. `evenvoice.engine.enhance.mask_network` describes it, and computes it."""

import torch
from torch import Tensor, nn

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.enhance.input_features import SCALARS, SPECTRAL
from evenvoice.engine.enhance.mask_network import LSTM_WIDTH, MIXES, SEEN_BANDS, SLICE_BANDS, SLICES, STRIDE, WIDTH
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS
from trainer.teacher import FAST_FLOAT

State = tuple[Tensor, Tensor]
"""The LSTM's outputs and cells, each (1, batch * SLICES, LSTM_WIDTH)."""


def _random(*shape: int, gain: float = 1.0) -> nn.Parameter:
    return nn.Parameter(torch.randn(shape) * gain / shape[-1] ** 0.5)


def dense(weights: Tensor, x: Tensor) -> Tensor:
    return (weights @ x.flatten(1)).unflatten(1, x.shape[1:])


class MaskNetwork(nn.Module):
    """Within, arrays are (units, slices, frames), so that both kinds of layer are plain matrix products."""

    def __init__(self) -> None:
        super().__init__()
        self.embed = _random(WIDTH, SPECTRAL * SEEN_BANDS)
        self.scalars = _random(WIDTH, SCALARS, gain=0.3)
        mixes = range(MIXES)
        self.across = nn.ParameterList(torch.eye(SLICES) + _random(WIDTH, SLICES, SLICES, gain=0.5) for _ in mixes)
        self.within = nn.ParameterList(_random(WIDTH, WIDTH, gain=0.6) for _ in mixes)
        self.lstm = nn.LSTM(WIDTH, LSTM_WIDTH)
        self.recall = _random(WIDTH, LSTM_WIDTH)
        # Give the forget gates a wide range of time constants.
        self.lstm.bias_hh_l0.data[LSTM_WIDTH : 2 * LSTM_WIDTH] += torch.linspace(-1, 3, LSTM_WIDTH)
        self.biases = nn.Parameter(torch.zeros(2 + MIXES, WIDTH, SLICES, 1))  # The embedding's, recall's and mixes'.
        self.output = _random(STRIDE * SLICE_BANDS, WIDTH, gain=0.1)
        self.output_biases = nn.Parameter(torch.zeros(STRIDE * SLICE_BANDS, SLICES, 1))

    def _add_layer(self, x: Tensor, weights: Tensor, inputs: Tensor, bias: int) -> Tensor:
        return x + dense(weights, inputs).add_(self.biases[bias].to(x.dtype)).relu_()

    def _mix(self, n: int, x: Tensor) -> Tensor:
        return self._add_layer(x, self.within[n], self.across[n] @ x, 2 + n)

    def encode(self, spectral: Tensor, scalars: Tensor, state: State | None) -> tuple[Tensor, State]:
        """The layers up to the LSTM's, for (time, batch, ...) features of every `STRIDE`th frame."""
        time, batch = scalars.shape[:2]
        margin = SLICE_BANDS // 2
        by_band = spectral.flatten(0, 1).flatten(1).T.unflatten(0, (SPECTRAL, -1))  # (SPECTRAL, FINE_BANDS, frames)
        padded = nn.functional.pad(by_band, (0, 0, margin, margin))
        x = dense(self.embed, padded.unfold(1, SEEN_BANDS, SLICE_BANDS).permute(0, 3, 1, 2).flatten(0, 1))
        x = (x + self.biases[0].to(x.dtype) + (self.scalars @ scalars.flatten(0, 1).T)[:, None]).relu_()
        x = self._mix(0, x)
        hidden, after = self.lstm(x.unflatten(2, (time, batch)).permute(2, 3, 1, 0).flatten(1, 2), state)
        return self._add_layer(x, self.recall, hidden.reshape(-1, SLICES, LSTM_WIDTH).permute(2, 1, 0), 1), after

    def decode(self, x: Tensor, batch: int) -> Tensor:
        """(batch, frames, FINE_BANDS) logits of the gains."""
        for n in range(1, MIXES):
            x = self._mix(n, x)
        logits = dense(self.output, x) + self.output_biases
        return logits.view(STRIDE, SLICE_BANDS, SLICES, -1, batch).permute(4, 3, 0, 2, 1).reshape(batch, -1, FINE_BANDS)

    def forward(self, spectral: Tensor, scalars: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        x, state = self.encode(spectral, scalars, state)
        return self.decode(x, scalars.shape[1]), state

    def forward_batch(self, spectral: Tensor, scalars: Tensor, state: State | None) -> tuple[Tensor, State]:
        """`forward` for (batch, time, ...) features, in the CPU's fastest precision. The logits are float32."""
        with torch.autocast("cpu", torch.bfloat16, enabled=torch.bfloat16 == FAST_FLOAT):
            logits, after = self(*(x.transpose(0, 1).to(FAST_FLOAT) for x in (spectral, scalars)), state)
        return logits.float(), after

    def arrays(self) -> dict[str, Floats]:
        """As the engine's network lays them out."""
        doubled = torch.tensor([1, 1, 2, 1]).repeat_interleave(LSTM_WIDTH)
        tensors = {
            "embed": self.embed.unflatten(1, (SPECTRAL, SEEN_BANDS)).permute(2, 1, 0),
            "facts": self.scalars.T,
            "across": torch.stack([*self.across]).permute(0, 2, 3, 1),
            "within": torch.stack([*self.within]).mT,
            "biases": self.biases[..., 0].mT,
            "gates": torch.cat([self.lstm.weight_ih_l0.T, self.lstm.weight_hh_l0.T]) * doubled,
            "gate_biases": (self.lstm.bias_ih_l0 + self.lstm.bias_hh_l0)[None] * doubled,
            "recall": self.recall.T,
            "output": self.output.T,
            "output_biases": self.output_biases[..., 0].T,
        }
        return {name: tensor.flatten(0, -2).detach().numpy().astype("<f2") for name, tensor in tensors.items()}
