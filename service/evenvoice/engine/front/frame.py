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


@record
class Mask:
    """What the guide says of one frame."""

    speech: Floats = floats(FINE_BANDS)  # The share of each fine band's amplitude that is anyone's speech.
    focus: Floats = floats(FINE_BANDS)  # The share that is not a bystander's.
    talking: float  # The probability that the talker speaks.


@record
class Frame:
    microphones: int
    references: int
    waiting: int  # Whole frames that the samples hold, this one first. There are more while a reference is late.
    ready: bool  # Set by the echo canceller: whether this frame's reference has come.
    heard: Spectrum  # Of the first microphone, as it came.
    spectra: Sequence[Spectrum] = field(Spectrum, MOST_MICROPHONES)  # Each stage changes these in place.
    echo_delay: float  # Seconds.
    erle_db: float
    guided: bool  # Whether there is a mask.
    mask: Mask  # Of the frame `MASK_LAG` before this one.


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
        """One that can go on without changing this one."""
        return Stage(self.binding._replace(memory=copied(self.memory)), copied(self.learned))
