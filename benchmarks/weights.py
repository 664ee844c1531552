"""OpenAI's Whisper weights from the Hugging Face hub, in the layouts that faster-whisper and whisper.cpp read.

CTranslate2's own converter needs PyTorch, which would add gigabytes to the tests' install.
"""

import json
import re
import shutil
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from ctranslate2.specs import LayerSpec, WhisperSpec
from faster_whisper.feature_extractor import FeatureExtractor
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer

from benchmarks.pages import PROJECT

_GGML_NAMES = {
    r"^model\.": "",
    r"\.layers\.": ".blocks.",
    "self_attn": "attn",
    "encoder_attn": "cross_attn",
    "final_layer_norm": "mlp_ln",
    "_layer_norm": "_ln",
    "encoder.layer_norm": "encoder.ln_post",
    "decoder.layer_norm": "decoder.ln",
    "q_proj": "query",
    "k_proj": "key",
    "v_proj": "value",
    "out_proj": "out",
    "fc1": "mlp.0",
    "fc2": "mlp.2",
    "embed_positions.weight": "positional_embedding",
    "embed_tokens": "token_embedding",
}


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


def _ggml_tokens(name: str) -> list[bytes]:
    """The vocabulary spells each byte as a printable character: itself if it is one, or else the next from 256."""
    printable = [byte for byte in range(256) if chr(byte).isprintable() and byte != ord(" ")]
    others = sorted(set(range(256)) - set(printable))
    byte_of = {chr(byte): byte for byte in printable} | {chr(256 + n): byte for n, byte in enumerate(others)}
    vocabulary = json.loads(Path(hf_hub_download(name, "tokenizer.json")).read_bytes())["model"]["vocab"]
    return [bytes(map(byte_of.get, token)) for token in sorted(vocabulary, key=vocabulary.get)]


def _convert_to_ggml(name: str, folder: Path) -> None:
    """The sizes, the Mel filters, the tokens, and then each array under the name that OpenAI's own code gives it."""
    shape = json.loads(Path(hf_hub_download(name, "config.json")).read_bytes())
    sizes = [shape["vocab_size"]]
    for half, positions in (("encoder", "max_source_positions"), ("decoder", "max_target_positions")):
        sizes += [shape[positions], shape["d_model"], shape[f"{half}_attention_heads"], shape[f"{half}_layers"]]
    filters = FeatureExtractor(shape["num_mel_bins"]).mel_filters.astype("<f4")
    tokens = _ggml_tokens(name)
    with (folder / "ggml.bin").open("wb") as file:

        def write(numbers: list[int], data: bytes = b"") -> None:
            file.write(np.array(numbers, "<i4").tobytes() + data)

        write([int.from_bytes(b"ggml"), *sizes, len(filters), True, *filters.shape], filters.tobytes())
        write([len(tokens)])
        for token in tokens:
            write([len(token)], token)
        for key, array in load_file(hf_hub_download(name, "model.safetensors")).items():
            for pattern, replacement in _GGML_NAMES.items():
                key = re.sub(pattern, replacement, key)
            halved = array.ndim > 1 and key.endswith(".weight")
            array = array[:, None] if re.search(r"conv\d.bias", key) else array
            data = array.astype("<f2" if halved else "<f4").tobytes()
            write([array.ndim, len(key), halved, *reversed(array.shape)], key.encode() + data)


def whisper_folder(size: str, ggml: bool = False) -> Path:
    """Downloaded and converted once. With `ggml` it holds ggml.bin, for whisper.cpp."""
    folder = PROJECT / f"build/whisper-{size}{'-ggml' * ggml}"
    if not folder.exists():
        folder.parent.mkdir(exist_ok=True)
        with TemporaryDirectory(dir=folder.parent) as unfinished:
            (_convert_to_ggml if ggml else _convert)(f"openai/whisper-{size}", Path(unfinished))
            with suppress(OSError):  # Another process was first.
                Path(unfinished).rename(folder)
    return folder
