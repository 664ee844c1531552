"""Late reverberation, as a noise that earlier frames predict.

A room's response dies away exponentially, so what lingers of past sound is a leaky sum of past power
spectra, times a strength that depends on the room and on the distance (Polack's model). No frame can
be much weaker than what lingers in it. The strength is therefore a low quantile of the frames' level
over that sum: dry speech falls far under it at each stop, and speech in a live room never does.
"""

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, log
from evenvoice.engine.compiled.records import BANDS, Record, floats, integers, layout
from evenvoice.engine.compiled.simd import Vector, load, minimum, sqrt, store, store_row
from evenvoice.engine.spectrum.analyser import apply_filters
from evenvoice.engine.spectrum.fft import BINS

_LATE = 4
"""Frames. Sound that arrives sooner than this only colours the speech, which the mean takes care of."""
_DECAY = 0.75
"""Of power, for each frame: a reverberation time of 0.5 s."""
_QUANTILE, _MEMORY = 0.15, 400.0
"""The strength is exceeded in all but that share of about that many frames."""
_STEP, _DOUBT = 10.0, 30.0
"""Nepers by which it moves, over the number of frames that it rests on, which starts at the second figure."""
_FIRST, STRENGTH_RANGE = -2.5, (-4.0, 3.0)
"""Nepers: the guess for an unknown room, and how far from it the strength may go."""
_CLEAR = 2.5
"""Nepers over the steady noise. A weaker sum says nothing of the room, since the noise hides its decay."""

LEARNED = layout(strength=floats(BANDS), frames=floats(BANDS))
ECHO = layout(
    recent=floats(_LATE, BINS),
    oldest=integers(),
    power=floats(BINS),  # The leaky sum.
    shared=floats(BINS),
    late=floats(BANDS),  # The log energies that linger in the latest frame.
    likeness=floats(BANDS),
)


@kernel
def begin_utterance(echo: Record, frame: Record) -> None:
    """Take the past to have been like the first frame."""
    store(echo.power, load(frame.power))
    for age in range(_LATE):
        store_row(echo.recent, age, load(frame.power))


@inline
def _is_positive(v: Vector) -> Vector:
    return clip(0.5 + 4 * v, 0, 1)


@kernel
def observe(analysis: Record, learned: Record, echo: Record, frame: Record, noise: Record) -> None:
    """Take in a frame, and set `echo.late` and `likeness` for it.

    The likeness is the cosine between the frame's magnitudes and the sum's, within each band. It is
    near 1 where the same partials ring on, as in an echo, a tone or a note, and less in a moving voice.
    """
    floor, used = analysis.energy_floor, load(analysis.used)
    store(echo.power, _DECAY * load(echo.power) + (1 - _DECAY) * load(echo.recent, echo.oldest) + 1e-12)
    store_row(echo.recent, echo.oldest, load(frame.power))
    echo.oldest = (echo.oldest + 1) % _LATE
    store(echo.shared, sqrt(load(echo.power) * load(frame.power)))
    apply_filters(analysis, echo.shared, echo.likeness)
    apply_filters(analysis, echo.power, echo.late)
    energies = load(echo.late) + floor
    store(echo.likeness, load(echo.likeness) / sqrt(energies * (load(frame.energies) + floor)))

    past = log(energies)
    store(echo.late, used * (past + _FIRST + load(learned.strength)))
    heard = used * _is_positive(past - load(noise.noise) - _CLEAR)
    store(learned.frames, minimum(load(learned.frames) + heard, _MEMORY))
    pull = heard * (_QUANTILE - _is_positive(load(echo.late) - load(frame.log_mel)))
    strength = load(learned.strength) + _STEP * pull / (load(learned.frames) + _DOUBT)
    store(learned.strength, clip(strength, STRENGTH_RANGE[0], STRENGTH_RANGE[1]))
