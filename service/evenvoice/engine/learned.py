"""All that a processor learns of the noise, the room and the speaker, in one record."""

from evenvoice.engine.compiled.records import Record, floats, layout, record
from evenvoice.engine.enhance import profiles, wpe
from evenvoice.engine.noise import gain_network, reverberation, tracker
from evenvoice.engine.outputs import filter_bank, scale_cepstrum
from evenvoice.engine.speaker import mean, snr
from evenvoice.engine.warp import selection


@record
class Learned:
    """What outlives an utterance, and so what a saved state holds."""

    noise: tracker.Noise
    room: reverberation.Room
    gain_network: Record = layout(memory=floats(gain_network.WIDTH))
    mean: mean.RunningMean
    warp: selection.WarpStatistics
    snr: snr.SpeechLevel
    scale_cepstrum: Record = scale_cepstrum.LEARNED
    filter_bank: Record = filter_bank.LEARNED
    wpe: Record = wpe.LEARNED
    focus: profiles.Voices
