"""A Whisper model, as a judge of how well a sound can be understood."""

import re
from pathlib import Path

import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from tokenizers import Tokenizer
from torch import Tensor
from torch.nn import functional

from evenvoice.presets import Hertz

_RATE: Hertz = 16000
_WINDOW = 400  # Samples.
_HOP = 160  # Samples.
_BANDS = 80
_HEAD_WIDTH = 64  # Of one attention head.
_TEXT_TOKENS = 50256  # Tokens that are text in every model.
_ENGLISH_TOKENS = 51864  # All the tokens of a model that knows only English.
_RANGE = 8.0  # Decades under its peak at which Whisper cuts off a spectrogram.

# A CPU with instructions for bfloat16 is twice as fast in it. Any other only emulates it, many times more slowly.
FAST_FLOAT = torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


def _filter_bank() -> Tensor:
    """(bins, bands). Slaney's: linear to 1 kHz, then 27 steps for each factor of 6.4, with filters of unit area."""
    step = torch.tensor(6.4).log() / 27
    mels = torch.linspace(0, float(15 + torch.tensor(_RATE / 2000).log() / step), _BANDS + 2)
    edges = torch.where(mels < 15, mels * 200 / 3, 1000 * ((mels - 15) * step).exp())[:, None]
    hertz, (low, peak, high) = torch.fft.rfftfreq(_WINDOW, 1 / _RATE), (edges[:-2], edges[1:-1], edges[2:])
    triangles = torch.minimum((hertz - low) / (peak - low), (high - hertz) / (high - peak)).relu()
    return (triangles * 2 / (high - low)).T


_FILTERS = _filter_bank()


def spectrogram(sound: Tensor) -> Tensor:
    """Whisper's (batch, frames, bands) input for (batch, samples) in [-1, 1]."""
    spectra = torch.view_as_real(torch.fft.rfft(sound.unfold(1, _WINDOW, _HOP) * torch.hann_window(_WINDOW)))
    decades = ((spectra[..., 0].square() + spectra[..., 1].square()) @ _FILTERS + 1e-10).log10()
    return torch.maximum(decades, decades.detach().amax((1, 2), keepdim=True) - _RANGE) / 4 + 1


class Teacher:
    """`source` is a Whisper model's name on Hugging Face, or a folder with its model.safetensors and tokenizer.json."""

    def __init__(self, source: str) -> None:
        def file(name: str) -> str:
            return str(Path(source, name)) if Path(source).is_dir() else hf_hub_download(source, name)

        stored = load_file(file("model.safetensors"))
        self._weights = {name.removeprefix("model."): values.to(FAST_FLOAT) for name, values in stored.items()}
        self._depth = sum(name.startswith("encoder") and name.endswith("fc1.bias") for name in self._weights)
        self._tokenizer = Tokenizer.from_file(file("tokenizer.json"))
        embedding = self._weights["decoder.embed_tokens.weight"]
        marks = ["startoftranscript", *["en", "transcribe"] * (len(embedding) > _ENGLISH_TOKENS), "notimestamps"]
        self._prompt = [self._tokenizer.token_to_id(f"<|{mark}|>") for mark in marks]
        # The transcripts have no punctuation, so only the choice among words is judged.
        pieces = (self._tokenizer.decode([token]) for token in range(_TEXT_TOKENS))
        self._is_word = torch.tensor([piece.isascii() and bool(re.search("[A-Za-z]|^'", piece)) for piece in pieces])
        self._words, self._word_numbers = embedding[:_TEXT_TOKENS][self._is_word], self._is_word.cumsum(0) - 1

    def _linear(self, name: str, x: Tensor) -> Tensor:
        return functional.linear(x, self._weights[f"{name}.weight"].flatten(1), self._weights.get(f"{name}.bias"))

    def _norm(self, name: str, x: Tensor) -> Tensor:
        return functional.layer_norm(x, x.shape[-1:], self._weights[f"{name}.weight"], self._weights[f"{name}.bias"])

    def _convolve(self, name: str, x: Tensor, stride: int) -> Tensor:
        return functional.gelu(self._linear(name, functional.pad(x, (0, 0, 1, 1)).unfold(1, 3, stride).flatten(2)))

    def _attend(self, name: str, x: Tensor, over: Tensor | None = None, causal: bool = False) -> Tensor:
        normed = self._norm(f"{name}_layer_norm", x)
        sources = zip("qkv", (normed, *[normed if over is None else over] * 2), strict=True)
        q, k, v = (
            self._linear(f"{name}.{p}_proj", z).unflatten(2, (-1, _HEAD_WIDTH)).transpose(1, 2) for p, z in sources
        )
        scores = (q * _HEAD_WIDTH**-0.5) @ k.mT
        scores = scores + torch.full_like(scores, -1e4).triu(1) if causal else scores
        return x + self._linear(f"{name}.out_proj", (scores.softmax(-1) @ v).transpose(1, 2).flatten(2))

    def _feed_forward(self, layer: str, x: Tensor) -> Tensor:
        inner = self._linear(f"{layer}.fc1", self._norm(f"{layer}.final_layer_norm", x))
        return x + self._linear(f"{layer}.fc2", functional.gelu(inner))

    def encode(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The encoder's middle and its output. The sound is not padded to 30 s, which saves most of the work."""
        x = self._convolve("encoder.conv2", self._convolve("encoder.conv1", features.to(FAST_FLOAT), 1), 2)
        x = middle = x + self._weights["encoder.embed_positions.weight"][: x.shape[1]]
        for n in range(self._depth):
            layer = f"encoder.layers.{n}"
            middle = self._norm(f"{layer}.self_attn_layer_norm", x) if n == self._depth // 2 else middle
            x = self._feed_forward(layer, self._attend(f"{layer}.self_attn", x))
        return middle, self._norm("encoder.layer_norm", x)

    def log_probabilities(self, encoded: Tensor, text: str) -> Tensor:
        """Of each piece of a word in `text`, given the true ones before it and one sound's encoding."""
        tokens = self._tokenizer.encode(f" {text}", add_special_tokens=False).ids
        before, said = torch.tensor(self._prompt + tokens[:-1]), torch.tensor(tokens)
        x = self._weights["decoder.embed_tokens.weight"][before[None]]
        x = x + self._weights["decoder.embed_positions.weight"][: len(before)]
        for layer in (f"decoder.layers.{n}" for n in range(self._depth)):
            x = self._attend(f"{layer}.self_attn", x, causal=True)
            x = self._feed_forward(layer, self._attend(f"{layer}.encoder_attn", x, encoded))
        logits = self._norm("decoder.layer_norm", x)[0, -len(said) :] @ self._words.T
        is_word = self._is_word[said]
        return logits.float().log_softmax(1)[is_word].gather(1, self._word_numbers[said[is_word], None])
