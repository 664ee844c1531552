"""What the survey has found: each channel's role, the plan that follows, and the same in words."""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from evenvoice.config import UNSTATED

UNHEARD_REFERENCE = (
    "The reference was never heard in the microphone, so no echo is cancelled. That is right with headphones. "
    "Otherwise the layout may be wrong, so try leaving it out."
)
_NUMBERS = ["no", "a", "two", "three", "four", "five", "six", "seven", "eight"]


class Role(Enum):
    """Each has its letter in a layout, and its words for one channel and for several.

    `REMOTE` is a reference with speech that may be a meeting's far end, so it is both cancelled and kept. `DUPLICATE`
    has only sound that another channel has better.
    """

    MICROPHONE = "M", "microphone", "microphones"
    TRACK = "T", "track", "tracks"
    REFERENCE = "R", "reference", "references"
    REMOTE = "T", "track that the microphone also hears", "tracks that the microphone also hears"
    PROCESSED = "N", "is already processed", "are already processed"
    COPY = "N", "is a copy", "are copies"
    CLIPPED = "N", "is clipped", "are clipped"
    DUPLICATE = "N", "adds only noise", "add only noise"
    SILENT = "N", "is silent", "are silent"
    SPEECHLESS = "N", "holds no speech", "hold no speech"
    SPARE = "N", "is not used", "are not used"

    def __init__(self, letter: str, singular: str, plural: str) -> None:
        self.letter = letter
        self._singular = singular
        self._plural = plural

    def words(self, count: int) -> str:
        return self._singular if count == 1 else self._plural


@dataclass(frozen=True, slots=True)
class Channels:
    """What the channels of some audio have been found to be.

    Attributes:
        layout: the letters that would state it.
        description: the same in words.
        alternative: the layout of the other reading, if a loudspeaker's speech may or may not be wanted.
    """

    layout: str
    description: str
    alternative: str | None = None


class Plan(NamedTuple):
    """The output is `gain` times what is made of the microphones, plus each channel times its weight."""

    microphones: tuple[int, ...]
    references: tuple[int, ...]
    gain: float
    weights: tuple[float, ...]

    @property
    def are_tracks(self) -> bool:
        """Whether the microphones are tracks with crosstalk, which are separated only for the talkers' own signals.

        The mono output has them by their weights, and so has no use for what is made of them.
        """
        return bool(self.microphones) and not self.gain


class Findings(NamedTuple):
    roles: tuple[Role, ...]
    plan: Plan
    tracks: tuple[tuple[int, ...], ...]  # The channels of each track that has a voice.
    crosstalk: tuple[int, ...]  # The first channel of each track that hears another's talker. Empty without `split`.


def layout_of(roles: tuple[Role, ...]) -> str:
    return "".join(role.letter for role in roles)


def summary(roles: tuple[Role, ...], stated: str) -> Channels:
    layout = layout_of(roles)
    alternative = "".join(_other_letter(role, letter) for role, letter in zip(roles, stated, strict=True))
    return Channels(layout, _described(roles), alternative if alternative != layout else None)


def warnings_of(roles: tuple[Role, ...], stated: str) -> list[str]:
    found = summary(roles, stated)
    if any(letter not in (UNSTATED, role.letter) for letter, role in zip(stated, roles, strict=True)):
        return [
            f"The layout {stated} does not fit the audio, which has {found.description}. "
            f"{found.layout} is used instead, for as long as that holds. Leave the layout out, and it is found."
        ]
    if found.alternative and Role.REMOTE in roles:
        return [
            f"The microphone also hears channel {roles.index(Role.REMOTE)}, as if from a loudspeaker. "
            "Its echo is cancelled, but its speech is kept, since it may be the other side of a meeting. "
            f"To leave it out, give the layout {found.alternative}."
        ]
    return []


def _other_letter(role: Role, stated: str) -> str:
    """A loudspeaker's channel may be read either way, unless its letter was stated."""
    if stated == UNSTATED and role is Role.REMOTE:
        return Role.REFERENCE.letter
    if stated == UNSTATED and role is Role.REFERENCE:
        return Role.REMOTE.letter
    return role.letter


def _listed(parts: list[str]) -> str:
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"


def _described(roles: tuple[Role, ...]) -> str:
    """As "four microphones and a reference; channel 0 is already processed"."""
    used = []
    left_out = []
    for role in Role:
        channels = [n for n, each in enumerate(roles) if each is role]
        count = len(channels)
        if not count:
            continue
        if role.letter == "N":
            left_out.append(f"{_named(channels)} {role.words(count)}")
        else:
            number = _NUMBERS[count] if count < len(_NUMBERS) else count
            used.append(f"{number} {role.words(count)}")
    return "; ".join([_listed(used), *left_out])


def _named(channels: list[int]) -> str:
    if len(channels) >= len(_NUMBERS):
        return f"{len(channels)} channels"
    noun = "channel" if len(channels) == 1 else "channels"
    return f"{noun} {_listed([str(n) for n in channels])}"
