"""The first half of the work on a frame, up to the corrector's inputs. Training runs this half alone."""

from collections.abc import Mapping

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import BANDS, Floats, Record, fill, floats, integers, layout
from evenvoice.engine.compiled.simd import store, store_row
from evenvoice.engine.noise import corrector, reverberation, tracker, vts
from evenvoice.engine.spectrum import analyser
from evenvoice.presets import Preset

TABLES = layout(analysis=analyser.ANALYSIS, clean=vts.CLEAN, usual_channel=floats(BANDS))
LISTENER = layout(
    frame=analyser.FRAME,
    tracker=tracker.TRACKER,
    echo=reverberation.ECHO,
    corrector=corrector.CORRECTOR,
    tracking=integers(),
)


def prepare(tables: Record, preset: Preset, model: Mapping[str, Floats], *, remove_mean: bool) -> None:
    analyser.prepare(tables.analysis, preset, remove_mean=remove_mean)
    vts.prepare(
        tables.clean, *(model[f"clean_{part}"] for part in ("weights", "means", "variances", "transitions", "speech"))
    )
    fill(tables.usual_channel, model["usual_channel"])


@kernel
def listen(tables: Record, noise: Record, room: Record, listener: Record, samples: Floats) -> None:
    """Analyse (window + 1,) samples, learn the `noise` and the `room`, and set the corrector's inputs.

    Digital silence teaches nothing, and looks to the corrector like a pause.
    """
    frame, inputs, analysis = listener.frame, listener.corrector.inputs, tables.analysis
    analyser.measure_energies(analysis, frame, samples)
    if frame.silent:
        store_row(inputs, 0, 0)
        store_row(inputs, 1, 0)
        store(listener.tracker.gain, 0)
        return
    analyser.measure_periodicity(analysis, frame)
    if not noise.started:
        tracker.start(tables.clean, noise, frame.log_mel, tables.usual_channel)
    if not listener.tracking:
        tracker.begin_utterance(tables.clean, noise, listener.tracker)
        reverberation.begin_utterance(listener.echo, frame)
        listener.tracking = 1
    tracker.observe(tables.clean, noise, listener.tracker, frame.log_mel)
    reverberation.observe(analysis, room, listener.echo, frame, noise)
    corrector.describe(inputs, frame, noise, listener.tracker, analysis.used)
    corrector.describe_room(inputs, frame, room, listener.echo, analysis.used)
