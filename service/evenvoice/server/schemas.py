"""The service's query parameters and JSON bodies, as /docs shows them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model, model_validator

from evenvoice import config
from evenvoice.config import Config, Focus, Target
from evenvoice.errors import ConfigError
from evenvoice.io.audio import options
from evenvoice.io.audio.options import Encoding, InputOptions
from evenvoice.io.features.names import FeatureFormat
from evenvoice.recognizers.turn_rules import LONGEST_SILENCE

Model = TypeVar("Model", bound=BaseModel)
Query = TypeVar("Query", bound="AudioQuery")
Output = Literal["features", "audio", "text"]
RecognizerKind = Literal["pocketsphinx", "transformers", "upstream"]
_Silence = Annotated[float, Field(gt=0, le=LONGEST_SILENCE)]

_HELP = config.HELP | options.HELP | {"api_key": "For clients that cannot set an Authorization header."}


def _field(name: str, **bounds: Any) -> Any:
    default = getattr(Config, name, getattr(InputOptions, name, None))
    return Field(default, description=_HELP[name], **bounds)


def _config_parameters() -> dict[str, Any]:
    """A type and a description for each of `Config`'s settings that a client may give."""
    parameters = {}
    for each in fields(Config):
        if each.metadata and each.name != "model":
            low, high = each.metadata["within"] or (None, None)
            parameters[each.name] = each.type, _field(each.name, ge=low, le=high)
    return parameters


_ConfigQuery: Any = create_model("ConfigQuery", __config__=ConfigDict(extra="forbid"), **_config_parameters())


class AudioQuery(_ConfigQuery):  # type: ignore[misc]
    focus: Focus | None = Field(default=None, description=f"{_HELP['focus']} /v1/info has the default.")
    warp: str = _field("warp", examples=["auto", "1.1"])  # As text, so that a wrong one gets Config's own message.
    encoding: Encoding | None = _field("encoding")
    channels: int | None = _field("channels", ge=1)
    channel: int | None = _field("channel", ge=0)
    api_key: str | None = _field("api_key")

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown(cls, given: Mapping[str, Any]) -> Mapping[str, Any]:
        unknown = [name for name in given if name not in cls.model_fields]
        if "model" in unknown:
            raise ConfigError("A client cannot choose the model. Ask the operator to start the service with --model.")
        if unknown:
            name = unknown[0]
            raise ConfigError(f"There is no parameter {name!r:.40}. {config.suggest(name, cls.model_fields)}")
        return given

    def as_config(self, **defaults: Any) -> Config:
        """`defaults` are the operator's, for the fields that the client left out."""
        given = self.model_dump(include={field.name for field in fields(Config)}, exclude_none=True)
        return Config(**defaults | given)

    def as_input(self) -> InputOptions:
        return InputOptions(**self.model_dump(include={field.name for field in fields(InputOptions)}))


class UploadQuery(AudioQuery):
    prime: bool = Field(False, description=_HELP["prime"])


class NormalizeQuery(UploadQuery):
    split: bool = Field(False, description=config.SPLIT_HELP["audio"])


class TextQuery(AudioQuery):
    split: bool = Field(default=True, description=config.SPLIT_HELP["text"])


class VoskQuery(TextQuery):
    silence: _Silence | None = None


class TranscribeQuery(TextQuery):
    prime: bool = Field(default=True, description=_HELP["prime"])


class FeaturesQuery(UploadQuery):
    format: FeatureFormat = Field("json", description="Of the response.")
    key: Annotated[str, Field(description="The utterance's name in an ark.", max_length=200)] = "audio"


class StreamQuery(AudioQuery):
    output: Output = "features"
    resume: bool = False
    split: bool | None = None
    silence: _Silence | None = None
    output_rate: int | None = Field(None, ge=config.RATE_RANGE[0], le=config.RATE_RANGE[1])
    output_encoding: Encoding | None = None

    @model_validator(mode="after")
    def _refuse_unsuited(self) -> "StreamQuery":
        if (self.output_rate or self.output_encoding) and self.output != "audio":
            raise ConfigError("output_rate and output_encoding are for audio. Give output=audio, or leave them out.")
        if self.split and self.output != "text":
            raise ConfigError("A stream can split only its text. Give output=text, or use /v1/normalize?split=true.")
        return self


def with_form(query: Query, in_url: Mapping[str, str], form: Mapping[str, Sequence[str]]) -> Query:
    """The query, with a form's settings added. An empty field counts as left out."""
    model = type(query)
    for name, values in form.items():
        filled = [value for value in values if value]
        for value in filled:
            merged = validated(model, query.model_dump(exclude_unset=True) | {name: value})
            was_given_before = name in in_url or value != filled[0]
            if was_given_before and merged != query:
                raise ConfigError(f"{name} is given twice, with different values. Give it once.")
            query = merged
    return query


def public_fields(config: Config) -> dict[str, Any]:
    """What a client may see of a config. The model's path is the operator's."""
    return {name: value for name, value in asdict(config).items() if name != "model"}


def validated(model: type[Model], given: Any, name: str = "The input") -> Model:
    """Raise a `ConfigError` that names the wrong field, or `name` if `given` is not even an object."""
    try:
        return model.model_validate(given)
    except ValidationError as error:
        problem = error.errors()[0]
        raise explain({**problem, "loc": problem["loc"][:1] or [name]}) from None


def explain(problem: Mapping[str, Any]) -> ConfigError:
    """One of pydantic's errors as a sentence."""
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, ConfigError):
        return cause
    return ConfigError(f"{problem['loc'][-1]} cannot be {problem.get('input')!r:.40}. {problem['msg']}.")


STATUSES = {
    400: "A parameter or the state is wrong.",
    401: "The API key is missing or wrong.",
    403: "The page's origin is not allowed.",
    408: "The upload stalled.",
    413: "The body or its duration is over the limit.",
    422: "The body is not usable audio.",
    429: "Too much work is in progress.",
    503: "The service is stopping, or the recognizer failed.",
}
_STATE: Any = Field(None, description="What is now known of the speaker, if the form had the field state.")
_CHANNELS: Any = Field(None, description="If there are several: their layout, its description, and any alternative.")


class Error(BaseModel):
    error: str = Field(description="The cause and the remedy.")
    kind: str


class Features(BaseModel):
    dim: int
    frame_shift: float = Field(description="Seconds between rows.")
    warnings: list[str]
    features: list[list[float]]
    warp: list[float] = Field(description="For each row, as are speech, snr_db and dropped.")
    speech: list[float]
    snr_db: list[float]
    dropped: list[float]
    channels: dict[str, Any] | None = _CHANNELS
    state: dict[str, Any] | None = _STATE


class Segment(BaseModel):
    speaker: str = Field(description="A, B and so on. It names a place or a track, and not a person.")
    start: float
    end: float
    text: str


class Transcript(BaseModel):
    text: str
    utterances: list[str] = Field(description="The same words, as they fell between pauses.")
    segments: list[Segment] | None = Field(None, description="If there are several channels: who said what, and when.")
    warnings: list[str]
    channels: dict[str, Any] | None = _CHANNELS
    state: dict[str, Any] | None = _STATE


class PresetInfo(BaseModel):
    sample_rate: int
    bands: int
    low_hz: float
    high_hz: float
    model: str = Field(description="A digest of the model's arrays.")
    credit: str


class Info(BaseModel):
    version: str
    defaults: dict[str, Any]
    presets: dict[str, PresetInfo]
    recognizer: RecognizerKind | None
    recognizer_name: str | None = Field(description="Its model, unless an upstream chooses that itself.")
    recognizer_target: Target = Field(description="What it gets, unless a client names a target.")
    limits: dict[str, float]


class Health(BaseModel):
    status: str
