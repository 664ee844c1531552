"""Make `Frames` of what a mono processor gives, with the deltas that the config asks for."""

from evenvoice.config import Config
from evenvoice.engine.mono import Given
from evenvoice.engine.outputs.deltas import DeltasAndStats
from evenvoice.engine.pipeline import FRAME_STATS
from evenvoice.engine.stream.frames import NOTHING, Frames

_WARP, _SPEECH, _SNR_DB, _DROPPED = range(FRAME_STATS)


class FrameAssembler:
    """Each signal needs its own, since deltas hold the latest frames back."""

    def __init__(self, config: Config) -> None:
        static_width = config.dim // (1 + config.deltas)
        self._deltas = DeltasAndStats(config.deltas, static_width) if config.deltas else None

    def assemble(self, given: Given, last: bool) -> Frames:
        features, stats, audio, _ = given
        if self._deltas:
            features, stats = self._deltas.push(features, stats, last)
        return Frames(features, stats[_WARP], stats[_SPEECH], stats[_SNR_DB], audio, stats[_DROPPED], NOTHING, NOTHING)
