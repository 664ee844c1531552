"""A Whisper model, as a judge of how well a sound can be understood."""

import re

import torch
from torch import Tensor
from torch.nn.functional import gelu
from transformers import AutoTokenizer, WhisperFeatureExtractor, WhisperModel

_FRONT_END = WhisperFeatureExtractor()
_FILTERS = torch.tensor(_FRONT_END.mel_filters).float()
_RANGE = 8.0  # Decades under its peak at which Whisper cuts off a spectrogram.
_TEXT_TOKENS = 50256  # Tokens that are text in every model.
_ENGLISH_TOKENS = 51864  # All the tokens of a model that knows only English.

# A CPU with instructions for bfloat16 is twice as fast in it. Any other only emulates it, many times more slowly.
FAST_FLOAT = torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


def spectrogram(sound: Tensor) -> Tensor:
    """Whisper's (batch, frames, bands) input for (batch, samples) in [-1, 1]. The library's own has no gradient."""
    frames = sound.unfold(1, _FRONT_END.n_fft, _FRONT_END.hop_length) * torch.hann_window(_FRONT_END.n_fft)
    spectra = torch.view_as_real(torch.fft.rfft(frames))
    decades = ((spectra[..., 0].square() + spectra[..., 1].square()) @ _FILTERS + 1e-10).log10()
    return torch.maximum(decades, decades.detach().amax((1, 2), keepdim=True) - _RANGE) / 4 + 1


class Teacher:
    """`source` is a Whisper model's name on Hugging Face, or its folder."""

    def __init__(self, source: str) -> None:
        model = WhisperModel.from_pretrained(source, dtype=FAST_FLOAT, attn_implementation="eager")
        model.requires_grad_(False)
        self._encoder, self._decoder = model.encoder, model.decoder
        self._tokenizer = AutoTokenizer.from_pretrained(source)
        embedding = model.decoder.embed_tokens.weight
        task = ["en", "transcribe"] if len(embedding) > _ENGLISH_TOKENS else []
        marks = ["startoftranscript", *task, "notimestamps"]
        self._prompt = self._tokenizer.convert_tokens_to_ids([f"<|{mark}|>" for mark in marks])
        # The transcripts have no punctuation, so only the choice among words is judged.
        pieces = self._tokenizer.backend_tokenizer.decode_batch([[token] for token in range(_TEXT_TOKENS)])
        self._is_word = torch.tensor([piece.isascii() and bool(re.search("[A-Za-z]|^'", piece)) for piece in pieces])
        self._words = embedding[:_TEXT_TOKENS][self._is_word]
        self._word_numbers = self._is_word.cumsum(0) - 1

    def encode(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The encoder's middle and its output. The sound is not padded to 30 s, which saves most of the work."""
        encoder = self._encoder
        x = gelu(encoder.conv2(gelu(encoder.conv1(features.to(FAST_FLOAT).mT)))).mT
        x = middle = x + encoder.embed_positions.weight[: x.shape[1]]
        for n, layer in enumerate(encoder.layers):
            if n == len(encoder.layers) // 2:
                middle = layer.self_attn_layer_norm(x)
            x = layer(x, None)
        return middle, encoder.layer_norm(x)

    def log_probabilities(self, encoded: Tensor, text: str) -> Tensor:
        """The log probability of each word token in `text`, given the true tokens before it and a sound's encoding."""
        tokens = self._tokenizer.encode(f" {text}", add_special_tokens=False)
        before = torch.tensor([self._prompt + tokens[:-1]])
        said = torch.tensor(tokens)
        x = self._decoder(before, encoder_hidden_states=encoded, use_cache=False).last_hidden_state
        logits = x[0, -len(said) :] @ self._words.T
        is_word = self._is_word[said]
        return logits.float().log_softmax(1)[is_word].gather(1, self._word_numbers[said[is_word], None])
