"""The gain that each of the noise methods puts on a frame."""

from typing import get_args

from evenvoice.config import NoiseMethod
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip
from evenvoice.engine.compiled.records import BANDS, Record, floats, integers, layout
from evenvoice.engine.compiled.simd import load, store
from evenvoice.engine.noise import cepstral, vts

_TUNED, _VTS0, _VTS1, _NONE = (get_args(NoiseMethod).index(name) for name in ("vts", "vts0", "vts1", "none"))
_GAIN_RANGE = (-6.0, 3.0)  # Nepers. A little noise left under the speech hides the gain's errors.

METHOD = layout(number=integers(), gain=floats(BANDS), cepstral=cepstral.NOISY)


def prepare(method: Record, name: NoiseMethod) -> None:
    method.number = get_args(NoiseMethod).index(name)


@inline
def is_tuned(method: Record) -> bool:
    """The papers' methods are left as the papers have them: with no correction and no restoration."""
    return bool(method.number == _TUNED)


@kernel
def baseline_gain(
    clean: Record, cepstra: Record, method: Record, learned: Record, tracker: Record, frame: Record
) -> None:
    """Set `method.gain`, by one of the papers' methods, for the frame just observed. The default method leaves it 0."""
    if frame.silent or method.number in (_TUNED, _NONE):
        store(method.gain, 0)
    elif method.number == _VTS0:
        vts.zero_order_gain(clean, tracker.noisy, method.gain)
    elif method.number == _VTS1:
        vts.first_order_gain(clean, tracker.noisy, frame.log_mel, method.gain)
    else:
        if tracker.count == 1:  # The tracker has just taken a step.
            cepstral.linearize(cepstra, method.cepstral, learned.channel, learned.noise, learned.noise_variance)
        cepstral.zero_order_gain(cepstra, method.cepstral, frame.log_mel, method.gain)


@inline
def remove_noise(method: Record, network: Record, estimate: Record, used: Record) -> None:
    """Correct `estimate.tuned_gain`, which holds the tracker's, and set the frame's gain and clean log energies."""
    if not estimate.silent:
        corrected = clip(load(estimate.tuned_gain) + load(network.correction), _GAIN_RANGE[0], _GAIN_RANGE[1])
        store(estimate.tuned_gain, load(used) * corrected)
    gain = load(estimate.tuned_gain) if is_tuned(method) else load(estimate.gain)
    store(estimate.gain, load(used) * gain)
    store(estimate.clean, load(used) * (load(estimate.log_mel) + gain))
