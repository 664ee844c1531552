"""The first part of the pipeline, up to the band-gain network's inputs. Training calls this part alone."""

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import BANDS, Arrays, Floats, fill, floats, record
from evenvoice.engine.compiled.simd import join, load, store, store_row
from evenvoice.engine.noise import gain_network, reverberation, tracker, vts
from evenvoice.engine.spectrum import analyser
from evenvoice.presets import Preset

_INPUT_SCALE = 1 / 3  # Brings log energies to about unit spread.


@record
class AnalysisTables:
    """`usual_channel` is the training set's mean log spectrum of speech. "Usual" means that throughout the engine."""

    spectrum: analyser.Analyser
    clean: vts.CleanModel
    usual_channel: Floats = floats(BANDS)


@record
class Analysis:
    frame: analyser.Frame
    tracker: tracker.Tracker
    tail: reverberation.Tail
    gain_network: gain_network.GainWork
    begun: bool  # Whether the utterance has had a frame that is not digital silence.


def prepare(tables: AnalysisTables, preset: Preset, model: Arrays, *, remove_dc_offset: bool) -> None:
    analyser.prepare(tables.spectrum, preset, remove_dc_offset=remove_dc_offset)
    parts = ("weights", "means", "variances", "transitions", "speech")
    vts.prepare(tables.clean, *(model[f"clean_{part}"] for part in parts))
    fill(tables.usual_channel, model["usual_channel"])


@kernel
def analyse(
    tables: AnalysisTables, noise: tracker.Noise, room: reverberation.Room, work: Analysis, samples: Floats
) -> None:
    """Take the spectrum of (window + 1,) samples, learn the `noise` and the `room`, and set the network's inputs.

    Digital silence teaches nothing, and looks to the network like a pause.
    """
    frame = work.frame
    inputs = work.gain_network.inputs
    spectrum = tables.spectrum
    analyser.measure_energies(spectrum, frame, samples)
    if frame.silent:
        store_row(inputs, 0, 0)
        store_row(inputs, 1, 0)
        store(work.tracker.gain, 0)
        return
    analyser.measure_periodicity(spectrum, frame)
    if not noise.started:
        tracker.start(tables.clean, noise, frame.log_mel, tables.usual_channel)
    if not work.begun:
        tracker.begin_utterance(tables.clean, noise, work.tracker)
        reverberation.begin_utterance(work.tail, frame)
        work.begun = True
    tracker.observe(tables.clean, noise, work.tracker, frame.log_mel)
    reverberation.observe(spectrum, room, work.tail, frame, noise)
    _set_network_inputs(work, noise, room, spectrum.used)


@kernel
def _set_network_inputs(work: Analysis, noise: tracker.Noise, room: reverberation.Room, used: Floats) -> None:
    """The first row describes the noise, and the second the late reverberation and each band's fine structure.

    No input depends on the level. Offsets and factors only bring each to about 0 ± 1, and must stay as in training.
    """
    inputs = work.gain_network.inputs
    frame = work.frame
    y = load(frame.log_mel)
    scale = _INPUT_SCALE * load(used)
    over_noise = scale * (y - load(noise.noise))
    over_channel = scale * (y - load(noise.channel))
    vts_gain = scale * load(work.tracker.gain)
    periodicity = 2 * load(frame.band_periodicity)
    store_row(inputs, 0, join(join(over_noise, over_channel), join(vts_gain, periodicity)))
    # Three scalars take the row's last lanes, which are padding in every preset.
    inputs[0, -1] = 2 * work.tracker.speech - 1
    inputs[0, -2] = 10 * frame.periodicity
    inputs[0, -3] = frame.period

    over_late = _INPUT_SCALE * (y - load(work.tail.late) - 2 * load(used))
    strength = 0.7 * load(room.strength)
    similarity = load(used) * (5 * load(work.tail.similarity) - 4)
    flatness = load(used) * (1.5 * load(frame.flatness) + 1)
    store_row(inputs, 1, join(join(over_late, strength), join(similarity, flatness)))
