"""Tell the places what is speech: a voice activity detector (VAD) for each fine band.

The guide is a processor whose output is a mask. It hears the first microphone before any beam, so a beam that points
the wrong way cannot hide a talker from it. If the microphones are tracks, it hears their sum.
"""

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled import stages
from evenvoice.engine.compiled.records import (
    Floats,
    Integers,
    Record,
    Records,
    allocate,
    field,
    floats,
    record,
    scratch,
)
from evenvoice.engine.compiled.simd import store
from evenvoice.engine.compiled.stages import FLOATS, HANDLE, Binding, stage
from evenvoice.engine.enhance import mask
from evenvoice.engine.enhance.profiles import Voices, knows_bystander
from evenvoice.engine.estimate import Queue
from evenvoice.engine.front import spectra
from evenvoice.engine.front.frame import MASK_LAG, Frame, Mask, Stage
from evenvoice.engine.front.hermitian import get, put
from evenvoice.engine.front.spectra import HOP, RATE, Spectrum, Transformer, plus
from evenvoice.engine.learned import Learned
from evenvoice.engine.model.file import Model
from evenvoice.engine.mono import MonoProcessor, Output
from evenvoice.engine.pipeline import FRAME_STATS
from evenvoice.presets import PRESETS

_WIDTH = field(Mask).itemsize // floats().itemsize  # Floats in a mask.
_MOST_IN_A_HOP = 2  # The most masks that one hop can give, since they are 10 ms apart.
_RING = 8  # Masks that are kept.


@record
class _Memory:
    processor: Integers = field(np.intp, HANDLE)
    counts: Integers = field(np.intp, 2)  # The processor's. The first says how many masks fit, and then how many came.
    stride: int  # The front's samples in one of the preset's.
    shift: int  # The front's samples between two masks.
    first_middle: int  # The front's sample at the middle of the first mask's frame.
    hop: int = field(np.int64)
    given: int = field(np.int64)  # Masks so far.
    overlap: Floats = floats(HOP)
    samples: Floats = floats(HOP)
    out: Floats = floats(_MOST_IN_A_HOP * (_WIDTH + FRAME_STATS))
    masks: Records = field(Mask, _RING)


@stage(Queue, FLOATS)
def _render(tables: Record, memory: Record, learned: Learned, queue: Queue, out: Floats) -> None:
    row = out.view(Mask)[0]
    estimate = queue.frames[queue.oldest]
    store(row.speech, mask.speech_share(tables, memory, queue))
    row.talking = max(estimate.frame_speech, estimate.dropped)
    row.hears_bystander = knows_bystander(learned.focus, True)


def _bind(config: Config, tables: Record, learned: Record) -> Binding:
    binding = mask.bind(config, PRESETS[config.preset], tables.analysis.usual_channel)
    return binding._replace(stage=_render)


@stage(FLOATS, Frame)
def _guide(tables: Transformer, memory: _Memory, learned: Learned, samples: Floats, frame: Frame) -> None:
    """Hear this frame, and give it the mask for the moment `MASK_LAG` frames earlier."""
    spectrum = scratch(Spectrum)
    put(spectrum, get(frame.spectra[0]))
    if frame.are_tracks:
        for m in range(1, frame.microphones):
            put(spectrum, plus(get(spectrum), get(frame.spectra[m])))
    spectra.synthesize(tables, samples, frame.heard, spectrum, memory.overlap, memory.samples)
    count = HOP // memory.stride
    for n in range(count):
        memory.samples[n] = memory.samples[n * memory.stride]
    memory.counts[0] = _MOST_IN_A_HOP
    stages.call(memory.processor, memory.samples[:count], False, memory.out[:], memory.counts[:])
    for each in memory.out[: memory.counts[0] * _WIDTH].view(Mask):
        memory.masks[memory.given % _RING] = each
        memory.given += 1
    middle = (memory.hop - MASK_LAG + 1) * HOP
    nearest = (middle - memory.first_middle + memory.shift // 2) // memory.shift
    frame.mask = memory.masks[max(nearest, -1) % _RING]  # Before the first mask, the ring's last is still empty.
    frame.guided = True
    memory.hop += 1


class Guide(Stage[Learned]):
    def __init__(self, config: Config, model: Model, voices: Voices) -> None:
        """Of what the main processor has learned, it takes only the `voices`. The rest suits the beam's lower noise."""
        preset = PRESETS[PRESETS[config.preset].model]
        memory = allocate(_Memory)
        memory.stride = RATE // preset.rate
        memory.shift = preset.hop * memory.stride
        memory.first_middle = (preset.window // 2 - preset.overhang) * memory.stride
        super().__init__(Binding(_guide, spectra.transformer_for(preset.rate), memory), allocate(Learned))
        self.learned.focus = voices
        plain = Config(preset=preset.model, focus=config.focus, warp="none")  # type: ignore[arg-type]
        self._processor = MonoProcessor(plain, model, self.learned, Output(_bind, _WIDTH))
        self._processor.expect_dereverberated(True)
        memory.processor = self._processor.handle()

    def forget_voices(self) -> None:
        self.learned.focus = allocate(Voices)
