"""Run a speech model with transformers: a transducer such as Parakeet, a Whisper, or a CTC model such as wav2vec2.

Importing this takes seconds and hundreds of megabytes, so the product does that only in the model's own process.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers
from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.errors import ConfigError
from evenvoice.presets import FULL_SCALE, Seconds
from evenvoice.recognizers.base import RecognitionOptions, Result, Timed
from evenvoice.recognizers.hub.files import failure_from
from evenvoice.recognizers.hub.segments import segments_of
from evenvoice.recognizers.languages import UNSPACED, whisper_code
from evenvoice.recognizers.segmentation.activity import Samples
from evenvoice.recognizers.settings import EXAMPLE_MODEL

_SHORTEST: Seconds = 0.2  # Shorter audio is padded, since a model's convolutions need some frames.
_TOKENS_PER_SECOND = 16  # A bound on the output, so that a Whisper that repeats itself soon stops.
_STEPS_PER_SECOND = 40  # The same bound for a transducer, whose steps include blanks.
_MOST_TOKENS = 440  # The prompt and the output together, since Whisper's decoder has 448 positions.
_MOST_PROMPT_TOKENS = 112  # A longer prompt loses its start.


def _device() -> torch.device:
    return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")


def _dtype(device: torch.device) -> torch.dtype:
    """Where bfloat16 is only emulated, it is slower than float32."""
    if device.type == "cuda":
        is_native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        cpu = torch.cpu.get_capabilities() if device.type == "cpu" else {}
        is_native = any(cpu.get(name) for name in ("avx512_bf16", "amx_bf16", "bf16"))
    return torch.bfloat16 if is_native else torch.float32


class Model:
    def __init__(self, folder: Path) -> None:
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        warnings.filterwarnings("ignore", module="transformers|torch")
        device = _device()
        try:
            self._pipeline = transformers.pipeline(
                "automatic-speech-recognition",
                str(folder),
                device=device,
                dtype=_dtype(device),
                trust_remote_code=False,
            )
            self._is_transducer = self._pipeline.type == "tdt"
            self._processor = transformers.AutoProcessor.from_pretrained(folder) if self._is_transducer else None
            self._rate = self._pipeline.feature_extractor.sampling_rate
        except Exception as error:  # Each kind of broken or foreign model raises a kind of its own.
            raise failure_from(
                error,
                "transformers cannot load the model as a speech recognizer. "
                f"Name one such as {EXAMPLE_MODEL}. If it is one, delete it and fetch it again.",
            ) from None
        self._is_ctc = self._pipeline.type == "ctc"
        self._is_whisper = self._pipeline.type == "seq2seq_whisper"
        if self._is_whisper:
            _encode_once(self._pipeline.model.get_encoder())

    def describe(self) -> dict[str, str]:
        model = self._pipeline.model
        return {"device": model.device.type, "dtype": str(model.dtype).removeprefix("torch.")}

    def transcribe(self, samples: Samples, rate: int, options: RecognitionOptions) -> Result:
        """Takes at most 30 s of audio. A model that gives no times leaves `words` and `segments` empty."""
        audio = at_rate(samples.astype(np.float32) / FULL_SCALE, rate, self._rate)
        audio = np.pad(audio, (0, max(round(_SHORTEST * self._rate) - len(audio), 0)))
        has_free_times = self._is_transducer or self._is_ctc
        is_timed = has_free_times or (self._is_whisper and (options.words or options.segments))
        try:
            with torch.inference_mode():
                heard = self._transduce(audio) if self._is_transducer else self._run_pipeline(audio, is_timed, options)
        except ConfigError:
            raise
        except (RuntimeError, ValueError, LookupError, TypeError) as error:
            message = "The model failed on a piece of the audio. Check the free memory, or try another."
            raise failure_from(error, message) from None
        chunks = heard.get("chunks", [])
        words = _words(chunks, len(samples) / rate, are_words=self._is_ctc) if is_timed else []
        language = next((chunk["language"] for chunk in chunks if chunk.get("language")), None)
        return Result(heard["text"].strip(), True, words, segments_of(words, options.subtitles), language)

    def _run_pipeline(self, audio: Floats, is_timed: bool, options: RecognitionOptions) -> dict[str, Any]:
        asked: dict[str, Any] = {"return_timestamps": "word"} if is_timed else {}
        if not self._is_ctc:
            search = self._whisper_settings(options) if self._is_whisper else {}
            room = _MOST_TOKENS - len(search.get("prompt_ids", ()))
            most = min(_TOKENS_PER_SECOND * (1 + len(audio) // self._rate), room)
            asked["generate_kwargs"] = search | {"num_beams": 1, "max_new_tokens": most}
        if self._is_whisper:
            asked["return_language"] = True
        return dict(self._pipeline({"raw": audio, "sampling_rate": self._rate}, **asked))

    def _whisper_settings(self, options: RecognitionOptions) -> dict[str, Any]:
        settings: dict[str, Any] = {}
        if languages := getattr(self._pipeline.model.generation_config, "lang_to_id", None):
            settings["task"] = "transcribe"
            if options.language:
                code = TO_LANGUAGE_CODE.get(options.language.lower()) or whisper_code(options.language)
                if f"<|{code}|>" not in languages:
                    raise ConfigError(f"Whisper knows no language {options.language!r:.40}. Give a code such as en.")
                settings["language"] = code
        given = options.native.get("openai", {})
        hints = [*given.get("keywords[]", ()), *options.known_phrases]
        prompt = " ".join([*given.get("prompt", ()), ", ".join(hints)]).strip()
        if prompt:
            prompt = prompt.replace("<|", "<")  # The tokenizer refuses a prompt that spells a special token.
            prompt = prompt.encode(errors="replace").decode()  # It cannot take a lone surrogate either.
            marker, *tokens = self._pipeline.tokenizer.get_prompt_ids(prompt).tolist()
            settings["prompt_ids"] = torch.tensor(
                [marker, *tokens[-_MOST_PROMPT_TOKENS:]], device=self._pipeline.device
            )
        return settings

    def _transduce(self, audio: Floats) -> dict[str, Any]:
        """Call the model itself, since the pipeline gives a transducer no times. The answer has the pipeline's form."""
        model = self._pipeline.model
        processor = self._processor
        assert processor
        inputs = processor(audio, sampling_rate=self._rate, return_tensors="pt").to(model.device, dtype=model.dtype)
        most = _STEPS_PER_SECOND * (1 + len(audio) // self._rate)
        output = model.generate(**inputs, max_new_tokens=most, return_dict_in_generate=True)
        (text,), (tokens,) = processor.decode(output.sequences, durations=output.durations, skip_special_tokens=True)
        chunks = [{"text": token["token"], "timestamp": (token["start"], token["end"])} for token in tokens]
        return {"text": text, "chunks": chunks}


def _words(chunks: list[dict[str, Any]], seconds: Seconds, are_words: bool) -> list[Timed]:
    """Join tokens into words. One with no space before it continues a word, unless its script has no spaces."""
    words: list[Timed] = []
    for chunk in chunks:
        text = chunk["text"]
        start, end = chunk["timestamp"]
        if end is None:  # The audio ended within this chunk.
            end = seconds
        if not words or are_words or text[:1].isspace() or UNSPACED.match(text):
            words.append({"word": "", "start": float(start), "end": float(start)})
        words[-1]["word"] += text.strip()
        words[-1]["end"] = max(words[-1]["end"], float(end))
    return [word for word in words if word["word"]]


def _encode_once(encoder: torch.nn.Module) -> None:
    """Have Whisper's encoder, which takes nearly all the time, reuse its latest output and keep no attention.

    transformers calls it twice on the same input if it must find the language. For word times it also asks for the
    encoder's attention, which takes gigabytes and is not used.
    """
    forward = encoder.forward
    latest: list[Any] = []  # The input and the output.

    def remembering(input_features: torch.Tensor, **_: Any) -> Any:
        if not (latest and torch.equal(latest[0], input_features)):
            latest[:] = input_features, forward(input_features, output_attentions=False)
        return latest[1]

    encoder.forward = remembering
