"""The frame that the front's stages hand on, and what a stage is."""

from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from evenvoice.config import MOST_MICROPHONES
from evenvoice.engine.compiled import stages
from evenvoice.engine.compiled.records import Floats, Record, boxed, copied, field, floats, record
from evenvoice.engine.compiled.stages import Binding
from evenvoice.engine.front.spectra import Spectrum
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS

Learned = TypeVar("Learned")

MOST_PLACES = 8
MASK_LAG = 4  # Hops by which a frame's mask follows it.
TALKER_LAG = 24  # Hops by which the talkers' signals follow the mono one: 384 ms, in which a new place is found.


@record
class Mask:
    """What the guide says of one frame."""

    speech: Floats = floats(FINE_BANDS)  # The share of each fine band's amplitude that is anyone's speech.
    talking: float  # The probability that someone speaks.
    hears_bystander: bool  # Whether the guide's focus has found a bystander by their voice.


@record
class Talker:
    """One place's part of a frame."""

    number: int  # The number of the place, or 0 while it has no turn.
    microphone: int  # The reference microphone of its beam. Among tracks, that is the talker's own.
    spectrum: Spectrum


@record
class Frame:
    microphones: int
    references: int
    are_tracks: bool  # Whether the microphones are tracks with crosstalk. The mono signal is then their plain sum.
    splits: bool  # Whether the `talkers` are wanted.
    is_focused: bool  # Whether bystanders are to be dropped.
    waiting: int  # Frames whose samples have all come, this one first. There are several while a reference is late.
    ready: bool  # Set by the echo canceller: whether this frame's reference has come.
    heard: Spectrum  # The first microphone's spectrum, before any stage has changed it.
    spectra: Sequence[Spectrum] = field(Spectrum, MOST_MICROPHONES)  # Each stage changes these in place.
    echo_delay: float  # Seconds.
    erle_db: float
    guided: bool  # Whether there is a mask.
    mask: Mask  # Of the frame `MASK_LAG` before this one.
    has_bystander: bool  # Whether some place is known to be a bystander's.
    is_muted: bool  # Whether the mono signal is muted, because nobody but a bystander can be speaking.
    dropped: bool  # Whether it is muted while a bystander does speak.
    talkers: Sequence[Talker] = field(Talker, MOST_PLACES)  # Of the frame `TALKER_LAG` before this one.


class Stage(Generic[Learned]):
    """A compiled stage, its memory of the recent signal, and what it has learned."""

    def __init__(self, binding: Binding, learned: Learned) -> None:
        self.binding = binding
        self.learned = learned

    @property
    def memory(self) -> Record:
        return self.binding.memory

    def link(self, handle: NDArray[np.intp]) -> None:
        stages.link(handle, self.binding, self.learned)

    def learn_from(self, other: "Stage[Learned]") -> None:
        boxed(self.learned).view(np.uint8)[:] = boxed(other.learned).view(np.uint8)

    def copy(self) -> "Stage[Learned]":
        """A stage that can go on without changing this one."""
        return Stage(self.binding._replace(memory=copied(self.memory)), copied(self.learned))
