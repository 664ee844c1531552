"""A Realtime session's settings, as the client states them, and what they mean here."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from evenvoice.config import RATE_RANGE
from evenvoice.errors import ConfigError
from evenvoice.io.audio.options import Encoding
from evenvoice.presets import LIKELY, Seconds
from evenvoice.recognizers.base import RecognitionOptions
from evenvoice.recognizers.turn_rules import LONGEST_SILENCE, TurnRules
from evenvoice.recognizers.upstream.stand_ins import is_gpt, is_realtime_only
from evenvoice.server.schemas import explain

_SILENCE_BY_EAGERNESS: dict[str, Seconds] = {"high": 0.4, "medium": 0.8, "auto": 0.8, "low": 1.6}
_PCM_RATE = 24000  # Hz, OpenAI's default.
_G711_RATE = 8000  # Hz.
_MAX_PARAM_CHARACTERS = 200  # An error repeats the wrong field's path, which the client can make long.
_LOGPROBS = "item.input_audio_transcription.logprobs"
_NULLABLE = ("transcription", "turn_detection", "noise_reduction")
_READ_ONLY = ("id", "object", "expires_at")  # A client may send back the whole session that it was given.

_Name = Annotated[str, Field(max_length=100)]
_Milliseconds = Annotated[int, Field(ge=0, le=1000 * LONGEST_SILENCE)]


class SettingError(ConfigError):
    param: str | None = None  # The field's path, as OpenAI names it.


class _Settings(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Format(_Settings):
    type: Literal["audio/pcm", "audio/pcmu", "audio/pcma"] = "audio/pcm"
    rate: int | None = Field(default=None, ge=RATE_RANGE[0], le=RATE_RANGE[1])

    @property
    def encoding(self) -> Encoding:
        encodings: dict[str, Encoding] = {"audio/pcm": "s16le", "audio/pcmu": "mulaw", "audio/pcma": "alaw"}
        return encodings[self.type]

    @property
    def sample_rate(self) -> int:
        return self.rate or (_PCM_RATE if self.type == "audio/pcm" else _G711_RATE)


class _Transcription(_Settings):
    """The lengths are bounded, since each item that waits for the recognizer holds these."""

    model: _Name | None = None
    language: _Name | None = None
    languages: Annotated[list[_Name], Field(max_length=20)] | None = None
    prompt: Annotated[str, Field(max_length=8000)] | None = None
    keywords: Annotated[list[_Name], Field(max_length=200)] | None = None
    delay: _Name | None = None  # It has no effect.


class _Detection(_Settings):
    """These fields are for a conversation, and have no effect."""

    create_response: bool | None = None
    interrupt_response: bool | None = None
    idle_timeout_ms: int | None = None


class _ServerVad(_Detection):
    type: Literal["server_vad"] = "server_vad"
    threshold: float = Field(default=0.5, ge=0, le=1)
    prefix_padding_ms: _Milliseconds = 300
    silence_duration_ms: _Milliseconds = 500


class _SemanticVad(_Detection):
    type: Literal["semantic_vad"]
    eagerness: Literal["low", "medium", "high", "auto"] = "auto"


class _NoiseReduction(_Settings):
    """It has no effect, since noise is always removed."""

    type: Literal["near_field", "far_field"] | None = None
    strength: float | None = Field(default=None, allow_inf_nan=False)


class _Input(_Settings):
    format: Format = Format(rate=_PCM_RATE)
    transcription: _Transcription | None = _Transcription()
    turn_detection: Annotated[_ServerVad | _SemanticVad, Field(discriminator="type")] | None = _ServerVad()
    noise_reduction: _NoiseReduction | None = None


class _Audio(_Settings):
    input: _Input = _Input()


class SessionSettings(_Settings):
    type: Literal["transcription"] = "transcription"
    audio: _Audio = _Audio()
    include: list[Literal["item.input_audio_transcription.logprobs"]] = []

    def updated(self, changes: Any) -> "SessionSettings":
        """A field that is left out keeps its value. Null turns one off, or restores its default."""
        if not isinstance(changes, dict):
            raise _setting_error("session", "session.update needs the object session.")
        if changes.get("type") == "realtime":
            remedy = 'Give the type "transcription".'
            raise _setting_error("session.type", f"The service transcribes, and holds no conversation. {remedy}")
        changes = {name: value for name, value in changes.items() if name not in _READ_ONLY}
        try:
            settings = SessionSettings.model_validate(_merged(self.model_dump(), changes))
        except ValidationError as error:
            raise _explained(error) from None
        except RecursionError:
            raise _setting_error("session", "The session is nested too deeply. Leave out what is no setting.") from None
        given = (changes.get("audio") or {}).get("input") or {}
        transcription = given.get("transcription") or {}
        if "turn_detection" not in given and is_realtime_only(transcription.get("model") or ""):
            # OpenAI turns the VAD off for these models, so their clients commit each turn themselves.
            settings.audio.input.turn_detection = None
        return settings

    def shown(self) -> dict[str, Any]:
        shown = self.model_dump(exclude_none=True)
        shown["audio"]["input"] = dict.fromkeys(_Input.model_fields) | shown["audio"]["input"]
        return shown

    @cached_property
    def rules(self) -> TurnRules | None:
        """The endpointer's rules, or None if the client commits each turn itself."""
        detection = self.audio.input.turn_detection
        if detection is None:
            return None
        if isinstance(detection, _SemanticVad):
            detection = _ServerVad(silence_duration_ms=round(1000 * _SILENCE_BY_EAGERNESS[detection.eagerness]))
        return TurnRules(
            silence=detection.silence_duration_ms / 1000,
            threshold=detection.threshold,
            padding=detection.prefix_padding_ms / 1000,
            keeps_doubtful=False,  # Each item interrupts a voice agent, so a doubtful sound must not open one.
        )

    @cached_property
    def options(self) -> RecognitionOptions | None:
        """None if the client wants no transcripts."""
        asked = self.audio.input.transcription
        if asked is None:
            return None
        languages = asked.languages or [asked.language or ""]
        language = languages[0] if len(languages) == 1 else None
        fields: dict[str, list[str]] = {
            "model": [asked.model or ""],
            "prompt": [asked.prompt or ""],
            "keywords[]": asked.keywords or [],
            "languages[]": [] if language else languages,
            "include[]": ["logprobs"] if _LOGPROBS in self.include and is_gpt(asked.model or "") else [],
        }
        native = {name: values for name, values in fields.items() if any(values)}
        # PocketSphinx skips pauses by these rules, and must not skip what a client has committed.
        turns = self.rules and replace(self.rules, threshold=min(self.rules.threshold, LIKELY), keeps_doubtful=True)
        return RecognitionOptions(language=language or None, native={"openai": native}, turns=turns)


def _merged(old: Any, new: Any) -> Any:
    """Apply `new` over `old`, recursively. An object whose `type` changes keeps none of its old fields."""
    if not isinstance(new, dict):
        return new
    old = old if isinstance(old, dict) and new.get("type") in (None, old.get("type")) else {}
    both = old | {name: _merged(old.get(name), value) for name, value in new.items()}
    return {name: value for name, value in both.items() if value is not None or name in _NULLABLE}


def _setting_error(param: str, message: str) -> SettingError:
    error = SettingError(message)
    error.param = param
    return error


def _explained(error: ValidationError) -> SettingError:
    problem = error.errors()[0]
    names = [str(name) for name in problem["loc"] if name not in ("server_vad", "semantic_vad")]
    param = ".".join(["session", *names])[:_MAX_PARAM_CHARACTERS]
    if problem["type"] == "extra_forbidden":
        return _setting_error(param, f"A transcription session has no setting {param}. Leave it out.")
    return _setting_error(param, str(explain({**problem, "loc": [param]})))
