"""OpenAI's Whisper weights from the Hugging Face hub, in the layout that faster-whisper reads.

CTranslate2's own converter needs PyTorch, which would add gigabytes to the tests' install.
"""

import json
import shutil
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from ctranslate2.specs import LayerSpec, WhisperSpec
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer

from benchmarks.pages import PROJECT


def _fill(spec: WhisperSpec, arrays: dict[str, np.ndarray]) -> None:
    def put(part: LayerSpec, *names: str) -> None:
        """Several layers are stacked into one. The keys' projections have no bias."""
        part.weight = np.concatenate([arrays[f"{name}.weight"] for name in names])
        part.bias = np.concatenate([arrays.get(f"{n}.bias", np.zeros_like(arrays[f"{n}.weight"][:, 0])) for n in names])

    def put_norm(part: LayerSpec, name: str) -> None:
        part.layer_norm.gamma, part.layer_norm.beta = (
            arrays[f"{name}layer_norm.{kind}"] for kind in ("weight", "bias")
        )

    def put_attention(part: LayerSpec, name: str, *stacks: str) -> None:
        put_norm(part, f"{name}_")
        for linear, stack in zip(part.linear, [*stacks, ["out"]], strict=True):
            put(linear, *(f"{name}.{projection}_proj" for projection in stack))

    for name, half in (("model.encoder", spec.encoder), ("model.decoder", spec.decoder)):
        put_norm(half, f"{name}.")
        half.position_encodings.encodings = arrays[f"{name}.embed_positions.weight"]
        for n, layer in enumerate(half.layer):
            put_attention(layer.self_attention, f"{name}.layers.{n}.self_attn", "qkv")
            if half is spec.decoder:
                put_attention(layer.attention, f"{name}.layers.{n}.encoder_attn", "q", "kv")
            put_norm(layer.ffn, f"{name}.layers.{n}.final_")
            put(layer.ffn.linear_0, f"{name}.layers.{n}.fc1")
            put(layer.ffn.linear_1, f"{name}.layers.{n}.fc2")
    put(spec.encoder.conv1, "model.encoder.conv1")
    put(spec.encoder.conv2, "model.encoder.conv2")
    spec.decoder.embeddings.weight = spec.decoder.projection.weight = arrays["model.decoder.embed_tokens.weight"]


def _convert(name: str, folder: Path) -> None:
    shape, decoding = (
        json.loads(Path(hf_hub_download(name, file)).read_bytes()) for file in ("config.json", "generation_config.json")
    )
    spec = WhisperSpec(
        *(shape[f"{half}_{n}"] for half in ("encoder", "decoder") for n in ("layers", "attention_heads"))
    )
    _fill(spec, load_file(hf_hub_download(name, "model.safetensors")))
    tokenizer = Tokenizer.from_file(
        str(shutil.copy(hf_hub_download(name, "tokenizer.json"), folder / "tokenizer.json"))
    )
    spec.register_vocabulary([tokenizer.id_to_token(n) for n in range(shape["vocab_size"])])
    spec.config.suppress_ids = decoding["suppress_tokens"]
    spec.config.suppress_ids_begin = decoding["begin_suppress_tokens"]
    spec.config.alignment_heads = decoding["alignment_heads"]
    spec.config.lang_ids = sorted(decoding.get("lang_to_id", {}).values())
    spec.validate()
    spec.optimize("float16")
    spec.save(str(folder))


def whisper_folder(size: str) -> Path:
    """Downloaded and converted once."""
    folder = PROJECT / f"build/whisper-{size}"
    if not folder.exists():
        folder.parent.mkdir(exist_ok=True)
        with TemporaryDirectory(dir=folder.parent) as unfinished:
            _convert(f"openai/whisper-{size}", Path(unfinished))
            with suppress(OSError):  # Another process was first.
                Path(unfinished).rename(folder)
    return folder
