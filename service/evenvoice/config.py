"""The settings of a processor. The command's flags and the service's query parameters have the same names."""

import os
import warnings
from collections.abc import Collection
from dataclasses import Field, InitVar, dataclass, field, fields, replace
from difflib import get_close_matches
from numbers import Real
from typing import Any, Literal, get_args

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

SPLIT_HELP = {
    "audio": "Give a channel for each talker: each place at an array, or each track.",
    "text": "Where an array or tracks hold several talkers, have each one heard separately.",
}


def _setting(default: Any, help: str, within: tuple[int, int] | None = None) -> Any:
    """A field that is also a flag and a query parameter. A whole number lies `within` a range."""
    return field(default=default, metadata={"help": help, "within": within})


@dataclass(frozen=True, kw_only=True)
class Config:
    """What a `Processor` computes. docs/api.md describes each field.

    A field that is None follows the others: see `with_defaults`. `sample_rate` is the input's. A `warp` above 1
    means formants higher than the reference speaker's. A setting that the others leave with no effect is accepted,
    with a `ConfigWarning`.
    """

    preset: PresetName = _setting(
        "sphinx", "Whose features to match: PocketSphinx's; Kaldi's usual, 8 kHz or 40-band ones; or lhotse's 80 bands."
    )
    target: Target | None = _setting(
        None,
        "The kind of recognizer: neural for Whisper and its like, or classic for a GMM-HMM such as PocketSphinx. "
        "By default audio is neural, and features suit their preset's recognizer.",
    )
    focus: Focus = _setting(
        "all", "Whose voice to keep: all, or near, which drops a weaker voice that talks on under the talker's words."
    )
    layout: str | None = _setting(
        None,
        "What the channels are, which by default is found from the audio. A letter for each, such as MR or NMMMMR: "
        "M a microphone, R what is played, T a track with its own talker, N unused.",
    )
    sample_rate: int | None = _setting(None, "Of raw samples, in Hz. An audio file states its own.", RATE_RANGE)
    bands: int | None = _setting(
        None, f"Another number of Mel bands, up to {MOST_BANDS}, for any preset but sphinx.", BANDS_RANGE
    )
    features: FeatureKind | None = _setting(
        None, "Cepstra, log Mel energies, or the scale cepstrum. By default mfcc, and fbank for lhotse."
    )
    noise: NoiseMethod = _setting("vts", "How noise is removed: the tuned VTS, one of the paper's three, or none.")
    warp: WarpMode | float = _setting(
        "auto", f"auto (per speaker), local (per frame), none, or a factor from {WARP_RANGE[0]} to {WARP_RANGE[1]}."
    )
    warp_method: WarpMethod = _setting("sinc", "Band-limited matrices, interpolated filter energies, or moved filters.")
    warp_domain: WarpDomain = _setting("cepstral", "Whether the warp is chosen on cepstra or on log Mel energies.")
    cmn: bool | None = _setting(
        None,
        "Subtract a running mean from features; bring classic audio towards a usual level and colour. "
        "On by default, but for lhotse and kaldi-hires.",
    )
    deltas: int = _setting(0, "Append this many orders of differences.", (0, 2))
    model: str | os.PathLike[str] | None = _setting(
        None, "A model from `evenvoice train`, in place of the preset's own."
    )
    audio: bool = False
    split: bool = False
    _warned: InitVar[tuple[str, ...]] = ()  # `dataclasses.replace` hands it on, so a copy does not warn again.

    def __post_init__(self, _warned: tuple[str, ...]) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if value is not None or each.default is not None:
                object.__setattr__(self, each.name, _checked(each, value))
        if self.bands is not None:
            _check_bands_fit(self.bands, self.preset)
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


HELP = {each.name: each.metadata["help"] for each in fields(Config) if each.metadata}
HELP["prime"] = f"Learn from the first {PRIMED} s before processing them. It helps short recordings most."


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


def _checked(declared: Field[Any], value: Any) -> Any:
    """The value, in its field's own type."""
    own_checks = {"sample_rate": checked_rate, "warp": _checked_warp, "model": _checked_model, "layout": checked_layout}
    if declared.name in own_checks:
        return own_checks[declared.name](value)
    if within := declared.metadata.get("within"):
        return _checked_whole(declared.name, value, within, "a whole number")
    allowed = _choices(declared.type)
    if value not in allowed:
        raise ConfigError(f"{declared.name} cannot be {value!r}. {suggest(value, allowed)}")
    return allowed[allowed.index(value)]


def _choices(kind: Any) -> tuple[Any, ...]:
    """The values of a bool or a Literal, either of which may be optional."""
    if type(None) in get_args(kind):
        kind = get_args(kind)[0]
    return (True, False) if kind is bool else get_args(kind)


def _checked_whole(name: str, value: Any, within: tuple[int, int], what: str) -> int:
    low, high = within
    if not isinstance(value, Real) or not low <= float(value) <= high or float(value) % 1:
        raise ConfigError(f"{name} cannot be {value!r}. Give {what} from {low} to {high}.")
    return int(float(value))


def checked_rate(rate: Any) -> int:
    return _checked_whole("sample_rate", rate, RATE_RANGE, "whole hertz, such as 16000,")


def _checked_model(model: Any) -> str:
    if not isinstance(model, str | os.PathLike):
        raise ConfigError(f"model cannot be {model!r}. Give the path of a model file.")
    return os.fspath(model)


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


def _check_bands_fit(bands: int, preset: str) -> None:
    if PRESETS[preset].dialect != "kaldi" and bands != PRESETS[preset].bands:
        raise ConfigError(
            f"The preset {preset} has {PRESETS[preset].bands} bands, not {bands}. Leave bands out, or use preset kaldi."
        )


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
