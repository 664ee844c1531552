"""The first half of the work on a frame, up to the corrector's inputs. Training runs this half alone."""

from collections.abc import Mapping

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import BANDS, Floats, Record, fill, floats, integers, layout
from evenvoice.engine.compiled.simd import store
from evenvoice.engine.noise import corrector, tracker, vts
from evenvoice.engine.spectrum import analyser
from evenvoice.presets import Preset

TABLES = layout(analysis=analyser.ANALYSIS, clean=vts.CLEAN, usual_channel=floats(BANDS))
LISTENER = layout(frame=analyser.FRAME, tracker=tracker.TRACKER, corrector=corrector.CORRECTOR, tracking=integers())


def prepare(tables: Record, preset: Preset, model: Mapping[str, Floats], *, remove_mean: bool) -> None:
    analyser.prepare(tables.analysis, preset, remove_mean=remove_mean)
    vts.prepare(
        tables.clean, *(model[f"clean_{part}"] for part in ("weights", "means", "variances", "transitions", "speech"))
    )
    fill(tables.usual_channel, model["usual_channel"])


@kernel
def listen(tables: Record, learned: Record, listener: Record, samples: Floats) -> None:
    """Analyse (window + 1,) samples, track the noise, and set the corrector's inputs.

    Digital silence teaches the tracker nothing, and looks to the corrector like a pause.
    """
    frame, inputs = listener.frame, listener.corrector.inputs
    analyser.measure_energies(tables.analysis, frame, samples)
    if frame.silent:
        store(inputs, 0)
        store(listener.tracker.gain, 0)
        return
    analyser.measure_periodicity(tables.analysis, frame)
    if not learned.started:
        tracker.start(tables.clean, learned, frame.log_mel, tables.usual_channel)
    if not listener.tracking:
        tracker.begin_utterance(tables.clean, learned, listener.tracker)
        listener.tracking = 1
    tracker.observe(tables.clean, learned, listener.tracker, frame.log_mel)
    corrector.describe(inputs, frame, learned, listener.tracker, tables.analysis.used)


@kernel
def end_utterance(tables: Record, learned: Record, listener: Record) -> None:
    """Leave nothing outside `learned` that the next utterance would depend on."""
    tracker.step(tables.clean, learned, listener.tracker)
    listener.tracking = 0
