"""What the survey has found: each channel's role, the plan that follows, and the same in words."""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from evenvoice.config import UNSTATED

UNHEARD_REFERENCE = (
    "The reference was never heard in the microphone, so no echo is cancelled. That is right with headphones. "
    "Otherwise the layout may be wrong, so try leaving it out."
)


class Role(Enum):
    """Each has its letter in a layout, and its words for one channel and for several."""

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

    @property
    def letter(self) -> str:
        return str(self.value[0])

    def words(self, count: int) -> str:
        return str(self.value[1 if count == 1 else 2])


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


class Findings(NamedTuple):
    roles: tuple[Role, ...]
    plan: Plan
    tracks: tuple[tuple[int, ...], ...]  # The channels of each track that has a voice.
    crosstalk: tuple[int, ...]  # The first channels of those tracks that hear each other's talkers.


def layout_of(roles: tuple[Role, ...]) -> str:
    return "".join(role.letter for role in roles)


def summary(roles: tuple[Role, ...], stated: str) -> Channels:
    swapped = {Role.REMOTE: "R", Role.REFERENCE: "T"}
    pairs = zip(stated, roles, strict=True)
    other = "".join(swapped.get(role, role.letter) if letter == UNSTATED else role.letter for letter, role in pairs)
    layout = layout_of(roles)
    return Channels(layout, _described(roles), other if other != layout else None)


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


_NUMBERS = ["no", "a", "two", "three", "four", "five", "six", "seven", "eight"]


def _listed(parts: list[str]) -> str:
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"


def _described(roles: tuple[Role, ...]) -> str:
    used, left_out = [], []
    for role in Role:
        channels = [str(n) for n, each in enumerate(roles) if each is role]
        count = len(channels)
        if count >= len(_NUMBERS) and role.letter == "N":
            left_out.append(f"{count} channels {role.words(count)}")
        elif count and role.letter == "N":
            left_out.append(f"channel{'s' * (count > 1)} {_listed(channels)} {role.words(count)}")
        elif count:
            used.append(f"{_NUMBERS[count] if count < len(_NUMBERS) else count} {role.words(count)}")
    return "; ".join([_listed(used), *left_out])
