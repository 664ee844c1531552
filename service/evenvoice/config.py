"""The settings of a processor. The command's flags and the service's query parameters have the same names."""

import os
import warnings
from collections.abc import Collection
from dataclasses import InitVar, dataclass, replace
from difflib import get_close_matches
from numbers import Real
from typing import Any, Literal, TypedDict, get_args

from evenvoice.errors import AudioError, ConfigError, ConfigWarning
from evenvoice.presets import CEPSTRA, MOST_BANDS, PRESETS, Preset

PresetName = Literal["sphinx", "kaldi", "telephone", "kaldi-hires", "lhotse"]
FeatureKind = Literal["mfcc", "fbank", "scale-cepstrum"]
NoiseMethod = Literal["vts", "vts0", "vts1", "vts-cepstral", "none"]
WarpMode = Literal["auto", "local", "none"]
WarpMethod = Literal["sinc", "ife", "filterbank"]
WarpDomain = Literal["cepstral", "fbank"]
Target = Literal["classic", "neural"]
Focus = Literal["all", "near"]
HmmMethod = Literal["plain", "vtln", "mate", "elastic"]

RATE_RANGE = (4000, 384000)
WARP_RANGE = (0.7, 1.5)
BANDS_RANGE = (3, MOST_BANDS)
MOST_CHANNELS = 64
MOST_MICROPHONES = 8
MOST_REFERENCES = 2
AUTO = "auto"  # The layout that states nothing.
UNSTATED = "?"  # The letter that does.
PRIMED = 30  # Seconds at the start of a recording that `prime` hears first. More would teach little, and must be held.

HELP = {
    "preset": "Whose features to match: PocketSphinx's; Kaldi's usual, 8 kHz or 40-band ones; or lhotse's 80 bands.",
    "target": "The kind of recognizer: neural for Whisper and its like, or classic for a GMM-HMM such as PocketSphinx. "
    "By default audio is neural, and features suit their preset's recognizer.",
    "focus": "Whose voice to keep: all, or near, which drops a weaker voice that talks on under the talker's words.",
    "layout": "What the channels are, which by default is found from the audio. A letter for each, such as MR or "
    "NMMMMR: M a microphone, R what is played, T a track with its own talker, N unused.",
    "bands": f"Another number of Mel bands, up to {MOST_BANDS}, for any preset but sphinx.",
    "sample_rate": "Of raw samples, in Hz. An audio file states its own.",
    "features": "Cepstra, log Mel energies, or the scale cepstrum. By default mfcc, and fbank for lhotse.",
    "noise": "How noise is removed: the tuned VTS, one of the paper's three, or not at all.",
    "warp": f"auto (per speaker), local (per frame), none, or a factor from {WARP_RANGE[0]} to {WARP_RANGE[1]}.",
    "warp_method": "Band-limited matrices, interpolated filter energies, or moved filters.",
    "warp_domain": "Whether the warp is chosen on cepstra or on log Mel energies.",
    "cmn": "Subtract a running mean from features; bring classic audio towards a usual level and colour. "
    "On by default, but for lhotse and kaldi-hires.",
    "deltas": "Append this many orders of differences.",
    "prime": f"Learn from the first {PRIMED} s before processing them. It helps short recordings most.",
    "model": "A model from `evenvoice train`, in place of the preset's own.",
}

SPLIT_HELP = {
    "audio": "Give a channel for each talker: each place at an array, or each track.",
    "text": "Where an array or tracks hold several talkers, have each one heard separately.",
}


class ConfigFields(TypedDict, total=False):
    """The fields of `Config`, for what takes them as keywords."""

    preset: PresetName
    sample_rate: int | None
    bands: int | None
    features: FeatureKind | None
    noise: NoiseMethod
    warp: WarpMode | float
    warp_method: WarpMethod
    warp_domain: WarpDomain
    cmn: bool | None
    deltas: int
    audio: bool
    model: str | os.PathLike[str] | None
    target: Target | None
    focus: Focus
    layout: str | None
    split: bool


@dataclass(frozen=True, kw_only=True)
class Config:
    """What a `Processor` computes. docs/api.md describes each field.

    A field that is None follows the others: see `with_defaults`. `sample_rate` is the input's. A `warp` above 1
    means formants higher than the reference speaker's. A setting that the others leave with no effect is accepted,
    with a `ConfigWarning`.
    """

    preset: PresetName = "sphinx"
    sample_rate: int | None = None
    bands: int | None = None
    features: FeatureKind | None = None
    noise: NoiseMethod = "vts"
    warp: WarpMode | float = "auto"
    warp_method: WarpMethod = "sinc"
    warp_domain: WarpDomain = "cepstral"
    cmn: bool | None = None
    deltas: int = 0
    audio: bool = False
    model: str | os.PathLike[str] | None = None
    target: Target | None = None
    focus: Focus = "all"
    layout: str | None = None
    split: bool = False
    _warned: InitVar[tuple[str, ...]] = ()  # `dataclasses.replace` hands it on, so a copy does not warn again.

    def __post_init__(self, _warned: tuple[str, ...]) -> None:
        choices: dict[str, Collection[Any]] = {
            "preset": get_args(PresetName),
            "features": get_args(FeatureKind),
            "noise": get_args(NoiseMethod),
            "warp_method": get_args(WarpMethod),
            "warp_domain": get_args(WarpDomain),
            "target": get_args(Target),
            "focus": get_args(Focus),
            "cmn": (True, False),
            "deltas": (0, 1, 2),
            "audio": (False, True),
            "split": (False, True),
        }
        for name, allowed in choices.items():
            value = getattr(self, name)
            if value is None and getattr(Config, name) is None:
                continue
            if value not in allowed:
                raise ConfigError(f"{name} cannot be {value!r}. {suggest(value, allowed)}")
            object.__setattr__(self, name, next(choice for choice in allowed if choice == value))
        object.__setattr__(self, "warp", _checked_warp(self.warp))
        if self.sample_rate is not None:
            object.__setattr__(self, "sample_rate", checked_rate(self.sample_rate))
        if self.bands is not None:
            object.__setattr__(self, "bands", _checked_bands(self.bands, self.preset))
        if self.model is not None:
            if not isinstance(self.model, str | os.PathLike):
                raise ConfigError(f"model cannot be {self.model!r}. Give the path of a model file.")
            object.__setattr__(self, "model", os.fspath(self.model))
        if self.layout is not None:
            object.__setattr__(self, "layout", checked_layout(self.layout))
        ineffective = ineffective_settings(self)
        object.__setattr__(self, "_warned", ineffective)
        for message in ineffective:
            if message not in _warned:
                warnings.warn(message, ConfigWarning, stacklevel=3)

    @property
    def dim(self) -> int:
        """The length of a row of features."""
        preset = preset_of(self)
        widths = {"fbank": preset.bands, "mfcc": min(preset.cepstra, preset.bands)}
        return widths.get(self.features or preset.features, CEPSTRA) * (1 + self.deltas)

    @property
    def output_rate(self) -> int:
        """The preset's rate, at which features are computed and audio comes out."""
        return PRESETS[self.preset].rate


def target_of(config: Config) -> Target:
    """The target that was named, or else the default, which is decided here for every way in.

    Audio can reach any recognizer, and the classic target harms the neural ones. Features reach only their preset's.
    """
    return config.target or ("neural" if config.audio else PRESETS[config.preset].target)


def with_defaults(config: Config) -> Config:
    """The config with the `target`, `features` and `cmn` that it leaves open. Call it once `audio` is settled."""
    preset = PRESETS[config.preset]
    cmn = preset.cmn if config.cmn is None else config.cmn
    return replace(config, target=target_of(config), features=config.features or preset.features, cmn=cmn)


def preset_of(config: Config) -> Preset:
    """The config's preset, with its number of bands."""
    preset = PRESETS[config.preset]
    return preset if config.bands is None else replace(preset, bands=config.bands)


def stated_layout(layout: str | None) -> str | None:
    """Its letters, if it has any."""
    return None if layout == AUTO else layout


def may_have_reference(letters: str) -> bool:
    """Whether any channel is, or may turn out to be, a loudspeaker's."""
    return not set(letters) <= set("MN")


def first_microphone_only(layout: str | None) -> str | None:
    """The layout with which a stated device would be one microphone. Any other layout stays as it is."""
    if not layout or "M" not in layout:
        return layout
    return "".join("M" if n == layout.index("M") else "N" for n in range(len(layout)))


def has_masks(config: Config) -> bool:
    return target_of(config) == "neural" or config.focus == "near"


def why_unwarped(config: Config) -> str | None:
    """The reason why no warp is applied, or None if one is. Whisper gains nothing by a warp that is chosen for it."""
    if config.features == "scale-cepstrum":
        return "the scale cepstrum takes no warp"
    if config.warp == "none":
        return "warp is none"
    if target_of(config) == "neural" and isinstance(config.warp, str):
        return "the neural target applies only a fixed warp"
    return None


def ineffective_settings(config: Config) -> tuple[str, ...]:
    """A warning for each setting that differs from its default, and that changes no output given the others."""
    unwarped = why_unwarped(config)
    reasons = {
        "warp": None if config.warp == "none" else unwarped,
        "warp_method": unwarped,
        "warp_domain": unwarped or (None if isinstance(config.warp, str) else "a fixed warp is not chosen"),
        "bands": "the scale cepstrum uses no Mel bands" if config.features == "scale-cepstrum" else None,
    }
    return tuple(
        f"{name}={getattr(config, name)} has no effect, since {reason}. Leave it out."
        for name, reason in reasons.items()
        if reason and getattr(config, name) != getattr(Config, name)
    )


def suggest(value: object, allowed: Collection[Any]) -> str:
    """The remedy for a value that is not among those allowed."""
    names = [str(choice) for choice in allowed]
    close = [name for name in get_close_matches(str(value), names, n=1) if name != str(value)]
    return (f"Did you mean {close[0]}? " if close else "") + f"Choose from {', '.join(names)}."


def checked_rate(rate: Any) -> int:
    if not isinstance(rate, Real) or not RATE_RANGE[0] <= float(rate) <= RATE_RANGE[1] or float(rate) % 1:
        raise ConfigError(
            f"sample_rate cannot be {rate!r}. Give whole hertz from {RATE_RANGE[0]} to {RATE_RANGE[1]}, such as 16000."
        )
    return int(float(rate))


def checked_layout(layout: Any) -> str:
    letters = layout.upper() if isinstance(layout, str) else ""
    if letters == AUTO.upper():
        return AUTO
    if set(letters) - set("MRTN" + UNSTATED) or not set(letters) - set("RN"):
        raise ConfigError(
            f"layout cannot be {layout!r}. Give auto, or a letter for each channel, such as MR or MMMM: M for a "
            "microphone, R for what the loudspeaker is sent, T for a track with its own talker, N for a channel that "
            "is not used, and ? for one that is to be found. At least one must be M, T or ?."
        )
    if "R" in letters and not set(letters) & {"M", UNSTATED}:
        raise ConfigError(f"The layout {letters} has a reference, and no microphone to cancel it from. Mark that M.")
    for what, count, most, remedy in (
        ("microphones", letters.count("M"), MOST_MICROPHONES, "Mark the others N"),
        ("references", letters.count("R"), MOST_REFERENCES, "Mark the others N"),
        ("channels", len(letters), MOST_CHANNELS, "Export fewer"),
    ):
        if count > most:
            raise ConfigError(f"The layout {letters} has {count} {what}, and at most {most} can be used. {remedy}.")
    return letters


def check_layout_fits(layout: str | None, channels: int) -> None:
    if layout and layout != AUTO and len(layout) != channels:
        raise AudioError(
            f"The layout {layout} names {len(layout)} channel{'s' * (len(layout) > 1)}, but the audio has {channels}. "
            "Give one letter for each channel, with N for those that are not used."
        )


def _checked_bands(bands: Any, preset: str) -> int:
    if not isinstance(bands, Real) or not BANDS_RANGE[0] <= float(bands) <= BANDS_RANGE[1] or float(bands) % 1:
        raise ConfigError(f"bands cannot be {bands!r}. Give a whole number from {BANDS_RANGE[0]} to {BANDS_RANGE[1]}.")
    if PRESETS[preset].dialect != "kaldi" and float(bands) != PRESETS[preset].bands:
        raise ConfigError(
            f"The preset {preset} has {PRESETS[preset].bands} bands, not {bands}. Leave bands out, or use preset kaldi."
        )
    return int(float(bands))


def _checked_warp(warp: Any) -> Any:
    if warp in get_args(WarpMode):
        return warp
    try:
        if not isinstance(warp, bool) and WARP_RANGE[0] <= float(warp) <= WARP_RANGE[1]:
            return float(warp)
    except (TypeError, ValueError):
        pass
    raise ConfigError(
        f"warp cannot be {warp!r}. Choose auto, local, none, or a number from {WARP_RANGE[0]} to {WARP_RANGE[1]}."
    )
