"""Each signal kernel of the places, against the same equations in NumPy. Matrices are (bins, rows, columns)."""

from collections.abc import Sequence

import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
from numpy.testing import assert_allclose

from evenvoice.config import MOST_MICROPHONES
from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Floats, allocate, boxed, field, floats, record
from evenvoice.engine.compiled.simd import load, store
from evenvoice.engine.front.places import (
    averages,
    beamformer,
    covariance,
    isolation,
    mixture,
    presence,
    sources,
    updates,
)
from evenvoice.engine.front.places.sources import FIRST_PLACE, NEWCOMER, NOISE, SOURCES
from evenvoice.engine.front.spectra import Spectrum
from evenvoice.engine.spectrum.fft import BINS
from front import gaussian

SIZES = pytest.mark.parametrize("microphones", [2, 5, 8])
TALKER, RIVAL, QUIET = range(FIRST_PLACE, FIRST_PLACE + 3)
USED = QUIET + 1  # The noise, the newcomer and those three places.


@record
class Case:
    """All that the kernels read and write, since `load` needs a record's own arrays."""

    microphones: int
    spectra: Sequence[Spectrum] = field(Spectrum, MOST_MICROPHONES)
    sources: sources.Sources
    scene: isolation.Scene
    beam: beamformer.Beam
    presence: presence.Presence
    band: Floats = floats(BINS)
    mask: Floats = floats(BINS)
    removed: Floats = floats(BINS)
    whitened: Floats = floats(BINS)
    out: Spectrum


def outer(vectors):
    return vectors[..., :, None] * vectors[..., None, :].conj()


def trace(matrices):
    return np.einsum("...ii", matrices).real


def per_bin(values):
    return np.asarray(values)[..., None, None]


def loaded(matrices, share, amount):
    return matrices + np.eye(matrices.shape[-1]) * (share * matrices + amount)


def random_scm(rng, microphones, diffuse=0.3):
    """One direction in each bin, over some sound from all around."""
    around = outer(gaussian(rng, 2 * microphones, BINS, microphones)).mean(axis=0)
    return outer(gaussian(rng, BINS, microphones)) + diffuse * around


def write(stored, matrices):
    lower = matrices[:, *np.tril_indices(matrices.shape[1])].T
    entries = np.asarray(stored["entries"])[: len(lower)]
    entries["real"], entries["imag"] = lower.real, lower.imag


def read(stored, microphones):
    rows, columns = np.tril_indices(microphones)
    matrices = np.zeros((BINS, microphones, microphones), complex)
    matrices[:, rows, columns] = as_complex128(np.asarray(stored["entries"])[: len(rows)]).T
    matrices[:, columns, rows] = matrices[:, rows, columns].conj()
    return matrices


def as_complex128(spectra):
    return spectra["real"] + 1j * spectra["imag"].astype(float)


def case_with(heard):
    """A case whose frame is `heard`, as (bins, microphones)."""
    case = allocate(Case)
    case.microphones = heard.shape[1]
    spectra = np.asarray(case.spectra)[: case.microphones]
    spectra["real"], spectra["imag"] = heard.T.real, heard.T.imag
    return case


def set_shape(source, shape):
    write(source["shape"], shape)
    write(source["inverse"], np.linalg.inv(shape))
    source["inverse_determinant"] = 1 / np.linalg.det(shape).real


def set_mixture(fit, rng):
    """Give a fit made-up results. Returns each source's likelihoods and mixture weight."""
    likelihoods, weights = rng.lognormal(size=(USED, BINS)), rng.dirichlet(np.full(USED, 5))
    fit.is_used[:USED] = 1
    fit.likelihoods[:USED] = likelihoods
    fit.mixture_weights[:USED] = weights
    fit.density = weights @ likelihoods
    return likelihoods, weights


def assert_close(got, wanted, tolerance=1e-5):
    """To a share of each bin's largest value, since rounding errors scale with that."""
    size = np.abs(wanted).max(axis=tuple(range(1, wanted.ndim)), keepdims=True)
    assert_allclose(got / size, wanted / size, rtol=0, atol=tolerance)


@kernel
def _add_direction(box, factor):
    case = box[0]
    fit, sums = case.scene.fit, case.sources.each[TALKER].sums
    covariance.set_direction(fit.direction, fit.power, case.spectra[: case.microphones])
    covariance.accumulate(sums, 1 - load(case.mask), fit.direction, load(case.mask), case.microphones)
    covariance.rescale(sums, factor, case.microphones)


@SIZES
def test_an_scm_takes_in_a_frames_direction(rng, microphones):
    heard, before = 100 * gaussian(rng, BINS, microphones), random_scm(rng, microphones)
    case = case_with(heard)
    case.mask = step = rng.uniform(size=BINS)
    write(case.sources.each[TALKER].sums, before)
    _add_direction(boxed(case), 0.7)

    power = trace(outer(heard))
    wanted = 0.7 * (per_bin(1 - step) * before + per_bin(step / power) * outer(heard))
    assert_allclose(case.scene.fit.power, power, rtol=1e-5)
    assert_close(read(case.sources.each[TALKER].sums, microphones), wanted)


@SIZES
@pytest.mark.parametrize("is_noise", [False, True])
def test_a_shape_is_the_sums_drawn_towards_their_neighbours(rng, microphones, is_noise):
    """Some bins have no frames, and some have no neighbours with any either."""
    frames = rng.exponential(size=BINS) * (rng.random(BINS) < 0.8) * (np.arange(BINS) < 230)
    sums, source = per_bin(frames) * random_scm(rng, microphones), allocate(sources.Source)
    write(source.sums, sums)
    sources.refresh(source, is_noise, microphones)

    window = np.bartlett(2 * covariance._REACH + 3)
    neighbours = scipy.ndimage.convolve1d(sums, window / window.sum(), axis=0, mode="constant")
    prior = loaded(neighbours, 0, sources._ISOTROPIC_FRAMES)
    shape = sums + (sources._NOISE_PRIOR_FRAMES if is_noise else sources._PRIOR_FRAMES) * prior / per_bin(trace(prior))
    shape = loaded(microphones * shape / per_bin(trace(shape)), sources._LOADING, sources._LOADING)
    assert_close(read(source["shape"], microphones), shape)
    assert_close(read(source.inverse, microphones), np.linalg.inv(shape), 1e-4)
    assert_allclose(source.inverse_determinant, 1 / np.linalg.det(shape).real, rtol=1e-4)


@kernel
def _fit(box, gains):
    case = box[0]
    mixture.find_weights(case.scene.fit, case.sources.each, case.microphones)
    for k in range(len(gains)):
        gains[k] = mixture.gain(case.scene.fit, k, case.microphones)


@SIZES
def test_the_cacg_mixture_and_its_gains(rng, microphones):
    """Three sources. The first has a third of the frame's bins, the second the rest, and the third none."""
    steering = gaussian(rng, 3, BINS, microphones)
    shapes = loaded(microphones * outer(steering) / per_bin(trace(outer(steering))), 0, 0.03)
    heard = np.where((np.arange(BINS) % 3 == 0)[:, None], *steering[:2]) + 0.1 * gaussian(rng, BINS, microphones)
    direction = heard / np.linalg.norm(heard, axis=1, keepdims=True)
    case, gains = case_with(heard), np.zeros(3)
    fit = case.scene.fit
    for source, shape in zip(case.sources.each, shapes, strict=False):
        set_shape(source, shape)
    write(fit.direction, outer(direction))
    fit.is_used[:3] = 1
    fit.bin_weights = rng.uniform(size=BINS)
    _fit(boxed(case), gains)

    forms = np.einsum("fi,kfij,fj->kf", direction.conj(), np.linalg.inv(shapes), direction).real
    likelihoods, weights = 1 / (np.linalg.det(shapes).real * forms**microphones), np.ones(3) / 3
    for _ in range(mixture._EM_STEPS):
        weights = weights * (likelihoods / (weights @ likelihoods) @ fit.bin_weights) + mixture._PRIOR_BINS
        weights /= weights.sum()
    without = [np.delete(weights, k) @ np.delete(likelihoods, k, 0) / (1 - weights[k]) for k in range(3)]
    assert_allclose(fit.likelihoods[:3], likelihoods, rtol=1e-3)
    assert_allclose(fit.mixture_weights, np.pad(weights, (0, SOURCES - 3)), atol=1e-5)
    assert_allclose(gains, np.log(weights @ likelihoods / without) @ fit.bin_weights / (microphones - 1), atol=0.01)
    assert abs(weights[0] - 1 / 3) < 0.1 and gains[2] < 1 < 30 < gains[0] < gains[1]


@kernel
def _compare(box):
    case = box[0]
    a, b = case.sources.each[TALKER], case.sources.each[RIVAL]
    distance = sources.cosine_distance(a, b, case.band, case.microphones)
    return distance, sources.divergence(a, b, case.band, case.microphones)


@SIZES
def test_the_distances_between_two_sources(rng, microphones):
    case, frames = case_with(np.zeros((BINS, microphones))), rng.exponential(3, (2, BINS))
    a = random_scm(rng, microphones)
    b = a + random_scm(rng, microphones)
    for k, shape, count in zip((TALKER, RIVAL), (a, b), frames, strict=True):
        set_shape(case.sources.each[k], shape)
        write(case.sources.each[k].sums, shape * per_bin(count / trace(shape)))
    case.band = rng.random(BINS) < 0.7

    weights = case.band * np.prod(frames / (frames + sources._KNOWN_FRAMES), axis=0)
    u, v = (np.sqrt(per_bin(weights)) * loaded(x, 0, -per_bin(trace(x)) / microphones) for x in (a, b))
    cosine = np.vdot(u, v).real / (np.linalg.norm(u) * np.linalg.norm(v))
    log_ratios = np.log(trace(np.linalg.solve(b, a)) * trace(np.linalg.solve(a, b)) / microphones**2)
    assert _compare(boxed(case)) == pytest.approx((1 - cosine, np.average(log_ratios, weights=weights)), rel=1e-4)


@kernel
def _beamform(box, reference, steps, isolates):
    case = box[0]
    each, spectra = case.sources.each, case.spectra[: case.microphones]
    for _ in range(steps):
        if isolates:
            isolation.isolate(case.scene, case.sources, TALKER, case.beam, reference, spectra, case.out)
        else:
            beamformer.steer(case.beam, each[TALKER], each[NOISE].sums, reference, case.microphones)
            beamformer.apply(case.beam, spectra, case.out)


def set_talker(case, rng):
    """Returns the SCM that the talker's beam is made from."""
    sums, shape = (random_scm(rng, case.microphones, 0.01) for _ in range(2))
    write(case.sources.each[TALKER].sums, 50 * sums)
    write(case.sources.each[TALKER]["shape"], shape)
    return 50 * sums + beamformer._PRIOR_FRAMES * shape / case.microphones


def mvdr(talker, interference, reference, eigenvector=None):
    """The weights. The steering vector is the RTF by covariance whitening, unless the eigenvector is given."""
    interference = loaded(interference, beamformer._LOADING, beamformer._LEAST_LOADING)
    if eigenvector is None:
        eigenvector = np.array([scipy.linalg.eigh(*pair)[1][:, -1] for pair in zip(talker, interference, strict=True)])
    steering = talker @ eigenvector[..., None]
    rtf = steering / steering[:, [reference]]
    weights = np.linalg.solve(interference, rtf)
    return (weights / (rtf.conj().mT @ weights))[..., 0]


@SIZES
@pytest.mark.parametrize("reference", [0, 1])
@pytest.mark.parametrize("steps", [1, 40], ids=["first step", "converged"])
def test_the_mvdr_weights_and_their_output(rng, microphones, reference, steps):
    """The power iteration starts from the reference microphone. Its nudge keeps it just off the true eigenvector."""
    heard, noise = gaussian(rng, BINS, microphones), random_scm(rng, microphones, 1)
    case = case_with(heard)
    talker = set_talker(case, rng)
    write(case.sources.each[NOISE].sums, noise)
    _beamform(boxed(case), reference, steps, False)

    tiles = as_complex128(np.asarray(case.beam.weights)).reshape(-1, beamformer.TILE)[: beamformer.TILES * microphones]
    got = tiles.reshape(beamformer.TILES, microphones, -1).mT.reshape(BINS, microphones).conj()
    if steps == 1:
        assert_close(got, mvdr(talker, noise, reference, np.eye(microphones)[reference]), 2e-5)
    else:
        assert_close(got, mvdr(talker, noise, reference), beamformer._NUDGE)
    assert_allclose(as_complex128(case.out), np.vecdot(got, heard), atol=1e-5)


@SIZES
def test_a_place_is_isolated_by_a_beam_and_a_mask_against_its_rivals(rng, microphones):
    heard, noise = gaussian(rng, BINS, microphones), random_scm(rng, microphones, 1)
    case, rivals = case_with(heard), np.array([random_scm(rng, microphones) for _ in range(2)])
    talker = set_talker(case, rng)
    write(case.sources.each[NOISE].sums, noise)
    write(case.sources.each[RIVAL]["shape"], rivals[0])
    write(case.sources.each[QUIET]["shape"], rivals[1])
    likelihoods, weights = set_mixture(case.scene.fit, rng)
    likelihoods[RIVAL, ::7] *= 1e4  # These bins are wholly the rival's.
    case.scene.fit.likelihoods[:USED], case.scene.fit.density = likelihoods, weights @ likelihoods
    case.scene.is_rival[[TALKER, RIVAL, QUIET]] = 1
    case.sources.speech_frames = 30
    _beamform(boxed(case), 1, 1, True)

    posteriors = (weights[:, None] * likelihoods / (weights @ likelihoods))[[RIVAL, QUIET]]
    interference = isolation._NOISE_WEIGHT * microphones * noise / per_bin(trace(noise))
    interference += np.sum(per_bin(posteriors + isolation._LEAST_RIVAL_WEIGHT) * rivals, axis=0)
    steered = np.vecdot(mvdr(talker, interference, 1, np.eye(microphones)[1]), heard)
    mask = np.maximum(np.sqrt(1 - posteriors.sum(axis=0)), isolation._LEAST_MASK)
    trust = 30 / (30 + isolation._TRUSTED_FRAMES)
    assert_allclose(as_complex128(case.out), trust * mask * steered + (1 - trust) * heard[:, 1], atol=1e-4)


@kernel
def _find_speech(box, talking):
    case = box[0]
    store(case.out.real, presence.speech_mask(case.presence, load(case.whitened), load(case.mask), talking, case.band))


def test_the_presence_of_speech(rng):
    """Harmonics come and go in the noise. The guide hears speech only for a while in the middle."""
    case, level, score, guide_speech, spatials = allocate(Case), np.zeros(BINS), 0, 0, []
    case.band = rng.dirichlet(np.ones(BINS))
    for hop in range(1, 200):
        case.whitened = rng.exponential(size=BINS) * np.where(rng.random(BINS) < 0.15 * np.sin(hop / 5), 30, 1)
        case.mask = 0.6 * rng.random(BINS)
        talking = 0.9 if 120 < hop < 135 else 0.02
        _find_speech(boxed(case), talking)

        level += averages.LEVEL_RATE * (np.log(case.whitened) - level)
        stands_out = 1 / (1 + (presence._OUTSTANDING * np.exp(level) / case.whitened) ** 2)
        score += presence._SCORE_RATE * (case.band @ (stands_out * case.mask**2) - score)
        is_settled = np.interp(hop, presence._SETTLING_HOPS, (0, 1))
        spatial = np.interp(score, presence._SCORE_RANGE, (0, 1)) * is_settled * (1 - guide_speech)
        attack = presence._GUIDE_ATTACK * (talking - guide_speech)
        guide_speech += max(attack, -presence._GUIDE_RELEASE * guide_speech)
        wanted = np.maximum(max(talking, spatial) * case.mask, spatial * stands_out * case.mask**0.25)
        assert case.presence.talking == pytest.approx(max(talking, spatial), abs=1e-4)
        assert_allclose(case.out["real"], wanted, atol=1e-4)
        spatials.append(spatial)
    assert min(spatials[90:120]) == 0 and max(spatials[90:120]) > 0.9 > max(spatials[135:]) > 0.3


@kernel
def _update(box, frames):
    case = box[0]
    updates.update_noise(case.sources, case.scene.fit, case.mask, case.removed, case.microphones)
    updates.update_speech(case.sources, case.scene.fit, case.mask, frames, case.microphones)


def case_to_update(rng, microphones):
    """A case, its sources' sums, the frame's direction, and the frame's power over each bin's level."""
    heard = gaussian(rng, BINS, microphones)
    case, sums = case_with(heard), np.array([random_scm(rng, microphones) / 100 for _ in range(USED)])
    for source, matrices in zip(case.sources.each, sums, strict=False):
        write(source.sums, matrices)
    direction, over_level = outer(heard) / per_bin(trace(outer(heard))), rng.lognormal(2, 2, BINS)
    write(case.scene.fit.direction, direction)
    case.sources.level = rng.uniform(5, 15, BINS)
    case.scene.fit.power = over_level * np.exp(case.sources.level)
    return case, sums, direction, over_level


@SIZES
def test_the_noise_learns_from_the_bins_without_speech_or_echo(rng, microphones):
    case, sums, direction, over_level = case_to_update(rng, microphones)
    set_mixture(case.scene.fit, rng)
    case.mask = rng.random(BINS) ** 4
    case.removed = rng.uniform(0, 3, BINS)
    case.sources.noise_frames = before = rng.uniform(0, 20, BINS)
    _update(boxed(case), 0.8)

    weight = (1 - case.mask.astype(float) ** 2) ** updates._NOISE_EXPONENT + updates._LEAST_NOISE
    weight *= np.minimum(np.exp(updates._MOST_REMOVED - case.removed), 1)
    kept = np.maximum(updates._NOISE_FORGETTING * before, np.minimum(before, updates._LEAST_NOISE_FRAMES))
    loudness = over_level / (over_level + updates._NOISE_KNEE)
    wanted = (per_bin(kept) * sums[NOISE] + per_bin(weight * loudness) * direction) / per_bin(kept + weight)
    assert_allclose(case.sources.noise_frames, kept + weight, rtol=1e-4)
    assert_close(read(case.sources.each[NOISE].sums, microphones), wanted, 1e-4)


@SIZES
def test_the_places_that_speak_and_the_newcomer_learn_from_the_speech(rng, microphones):
    """Two places have nearly all the recent weight, and the third is too quiet to learn."""
    case, sums, direction, over_level = case_to_update(rng, microphones)
    likelihoods, weights = set_mixture(case.scene.fit, rng)
    each, frames, shares = np.asarray(case.sources.each), 0.8, {TALKER: 0.5, RIVAL: 0.42, QUIET: 0.08}
    each["recent_weight"][list(shares)] = 0.6 * np.array(list(shares.values()))
    case.mask = rng.random(BINS) ** 0.3
    _update(boxed(case), frames)

    loudness = over_level / (over_level + updates._SPEECH_KNEE)
    speech = updates._SPEECH_SCALE * loudness * case.mask**updates._SPEECH_EXPONENT
    for k in TALKER, RIVAL:
        posterior = weights[k] * likelihoods[k] / (weights[NEWCOMER:] @ likelihoods[NEWCOMER:])
        wanted = (1 - frames * shares[k] / updates._PLACE_FRAMES) * sums[k] + per_bin(speech * posterior) * direction
        assert_close(read(each[k]["sums"], microphones), wanted, 1e-4)
    assert_close(read(each[QUIET]["sums"], microphones), sums[QUIET])
    assert_allclose(each["frames"][list(shares)], [frames * shares[TALKER], frames * shares[RIVAL], 0], rtol=1e-5)
    unknown = updates._NEWCOMER_PRIOR * likelihoods[[NOISE, NEWCOMER]].max(axis=0)
    known = (1 - updates._NEWCOMER_PRIOR) * np.average(likelihoods[FIRST_PLACE:], axis=0, weights=weights[FIRST_PLACE:])
    posterior = unknown / (unknown + known)
    wanted = (1 - frames / updates._NEWCOMER_FRAMES) * sums[NEWCOMER] + per_bin(speech * posterior) * direction
    assert_close(read(each[NEWCOMER]["sums"], microphones), wanted, 1e-4)
