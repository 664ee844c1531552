"""Take one place's voice out of a frame, by an MVDR beam and a mask against its rivals."""

from collections.abc import Sequence

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Integers, integers, record, scratch
from evenvoice.engine.compiled.simd import load, maximum, sqrt, store
from evenvoice.engine.front.hermitian import get, put
from evenvoice.engine.front.places import beamformer, covariance, mixture
from evenvoice.engine.front.places.beamformer import Beam
from evenvoice.engine.front.places.covariance import Covariance
from evenvoice.engine.front.places.mixture import Fit
from evenvoice.engine.front.places.sources import FIRST_PLACE, NOISE, SOURCES, Sources
from evenvoice.engine.front.spectra import Spectrum, plus, scaled
from evenvoice.engine.spectrum.fft import SPECTRUM

_NOISE_WEIGHT = 0.3  # The noise's weight in the interference's SCM. A rival's is their posterior in that bin, up to 1.
_LEAST_RIVAL_WEIGHT = 0.05  # This is added to a rival's weight, so that the beam nulls them somewhat in every bin.
_LEAST_MASK = 0.1  # The amplitude that is left of a bin that is a rival's: -20 dB.
_TRUSTED_FRAMES = 10.0  # After this much speech, the output is half the beam and half a plain microphone.


@record
class Scene:
    """Who is in the frame at hand. Each of a hop's three frames has the use of it in turn."""

    fit: Fit  # It must be the frame's if a place has any rival.
    is_rival: Integers = integers(SOURCES)  # Whether each place is to be kept out of the others' signals.
    interference: Covariance  # Working space for `isolate`.


@kernel
def isolate(
    scene: Scene, sources: Sources, k: int, beam: Beam, reference: int, spectra: Sequence[Spectrum], out: Spectrum
) -> None:
    """Steer the `beam` at place `k`, and set `out` to its voice as the microphone `reference` hears it."""
    microphones = len(spectra)
    noise = sources.each[NOISE].sums
    of_rivals = scratch(SPECTRUM).bins  # The sum of their posteriors.
    store(of_rivals, 0)
    has_rival = False
    for j in range(FIRST_PLACE, SOURCES):
        if not scene.is_rival[j] or j == k:
            continue
        if not has_rival:
            scale = _NOISE_WEIGHT * microphones / (covariance.trace(noise, microphones) + 1e-9)
            covariance.accumulate(scene.interference, 0.0, noise, scale, microphones)
            has_rival = True
        posterior = mixture.posterior(scene.fit, j)
        store(of_rivals, load(of_rivals) + posterior)
        weight = posterior + _LEAST_RIVAL_WEIGHT
        covariance.accumulate(scene.interference, 1.0, sources.each[j].shape, weight, microphones)
    beamformer.steer(beam, sources.each[k], scene.interference if has_rival else noise, reference, microphones)
    beamformer.apply(beam, spectra, out)
    mask = sqrt(maximum(1 - load(of_rivals), _LEAST_MASK**2))
    put(out, scaled(get(out), mask))
    fade_in(out, sources, spectra[reference])


@kernel
def fade_in(steered: Spectrum, sources: Sources, plain: Spectrum) -> None:
    """Blend a `plain` microphone into a beam's output, since a beam points nowhere until some speech has been heard."""
    trust = sources.speech_frames / (sources.speech_frames + _TRUSTED_FRAMES)
    put(steered, plus(scaled(get(steered), trust), scaled(get(plain), 1 - trust)))
