"""The gain that each of the noise methods puts on a frame."""

from typing import get_args

from evenvoice.config import NoiseMethod
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip
from evenvoice.engine.compiled.records import BANDS, Floats, Record, floats, record
from evenvoice.engine.compiled.simd import load, store
from evenvoice.engine.estimate import Estimate
from evenvoice.engine.noise import cepstral, vts
from evenvoice.engine.noise.gain_network import GainWork
from evenvoice.engine.noise.tracker import Noise, Tracker
from evenvoice.engine.spectrum.analyser import Frame
from evenvoice.engine.units import from_db

_TUNED, _VTS0, _VTS1, _NONE = (get_args(NoiseMethod).index(name) for name in ("vts", "vts0", "vts1", "none"))
_GAIN_RANGE = (from_db(-26.06), from_db(13.03))  # A little noise left under the speech hides the gain's errors.


@record
class Method:
    number: int  # The method's place in `NoiseMethod`.
    gain: Floats = floats(BANDS)
    cepstral: Record = cepstral.NOISY


def prepare(method: Method, name: NoiseMethod) -> None:
    method.number = get_args(NoiseMethod).index(name)


@inline
def is_tuned(method: Method) -> bool:
    """Whether the method is `vts`. The papers' own methods get no learned correction and no restoration."""
    return bool(method.number == _TUNED)


@kernel
def baseline_gain(
    clean: vts.CleanModel, cepstra: Record, method: Method, learned: Noise, tracker: Tracker, frame: Frame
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
def set_noise_gain(method: Method, network: GainWork, estimate: Estimate, used: Floats) -> None:
    """Set `estimate.noise_gain`. `tuned_gain` is set too, since the focus network reads it whatever the method is."""
    tuned = load(estimate.vts_gain)
    if not estimate.silent:
        tuned = load(used) * clip(tuned + load(network.correction), _GAIN_RANGE[0], _GAIN_RANGE[1])
    store(estimate.tuned_gain, tuned)
    store(estimate.noise_gain, load(used) * (tuned if is_tuned(method) else load(estimate.baseline_gain)))
