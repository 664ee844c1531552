"""The first step of the pipeline, up to the band-gain network's inputs. Training runs this step alone."""

from collections.abc import Mapping

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import (
    BANDS,
    Floats,
    fill,
    floats,
    record,
)
from evenvoice.engine.compiled.simd import store, store_row
from evenvoice.engine.noise import gain_network, reverberation, tracker, vts
from evenvoice.engine.spectrum import analyser
from evenvoice.presets import Preset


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
    tracking: int


def prepare(tables: AnalysisTables, preset: Preset, model: Mapping[str, Floats], *, remove_dc_offset: bool) -> None:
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
    frame, inputs, spectrum = work.frame, work.gain_network.inputs, tables.spectrum
    analyser.measure_energies(spectrum, frame, samples)
    if frame.silent:
        store_row(inputs, 0, 0)
        store_row(inputs, 1, 0)
        store(work.tracker.gain, 0)
        return
    analyser.measure_periodicity(spectrum, frame)
    if not noise.started:
        tracker.start(tables.clean, noise, frame.log_mel, tables.usual_channel)
    if not work.tracking:
        tracker.begin_utterance(tables.clean, noise, work.tracker)
        reverberation.begin_utterance(work.tail, frame)
        work.tracking = 1
    tracker.observe(tables.clean, noise, work.tracker, frame.log_mel)
    reverberation.observe(spectrum, room, work.tail, frame, noise)
    gain_network.set_inputs(work, noise, room, spectrum.used)
