"""How soon a turn ends on real calls, beside Silero VAD, for docs/results.md. About two minutes."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import soundfile
import soxr

from benchmarks import peers
from benchmarks.corpora import STRIDE, noises, root
from benchmarks.pages import publish, table
from benchmarks.signals import RATE, amplitude, looped
from evenvoice import Config, Processor
from evenvoice.engine.front.samples import to_int16
from evenvoice.io.corpora.listing import list_utterances
from evenvoice.presets import FRAME_SHIFT
from evenvoice.recognizers.segmentation.endpoints import Endpointer
from evenvoice.server.protocols.realtime.settings import SessionSettings

Span = tuple[float, float]  # In seconds.

BACKGROUNDS = ("quiet", "music", "kitchen", "cafe", "babble")
_CALL_RATE = 8000
_MESSAGE = 0.02  # Seconds, as are the next three.
_TAIL = 3  # After each call.
_LEAST_PAUSE = 1.5  # After a turn, for its end to be timed.
_IN_TIME = 1.2
_SNR_DB = 10
_RULES = SessionSettings().rules  # The Realtime socket's defaults.
_SILERO_OFF = 0.35  # Its makers' threshold for the end of speech.


def tracks(background: str) -> Iterator[tuple[np.ndarray, list[Span]]]:
    """Each side of each call, and the corpus's own times of its turns."""
    turns = defaultdict(list)
    for each in list_utterances(root() / "calls-dev"):
        turns[each.path, each.channel].append((each.start, each.end))
    for index, ((path, channel), spans) in enumerate(turns.items()):
        x = np.pad(soundfile.read(path)[0][:, channel], (0, _TAIL * _CALL_RATE))
        level = np.concatenate([x[round(start * _CALL_RATE) : round(end * _CALL_RATE)] for start, end in spans]).std()
        for noise in (file for file in noises() + noises("home") if file.stem == background):
            sound = soxr.resample(soundfile.read(noise)[0], RATE, _CALL_RATE)
            x += looped(sound, len(x), index * STRIDE) * level / sound.std() / amplitude(_SNR_DB)
        yield x, sorted(spans)


def evenvoice(x: np.ndarray, message: float = _MESSAGE) -> list[Span]:
    """Each turn's onset, and how much audio had been sent when its end was known."""
    processor = Processor(Config(sample_rate=_CALL_RATE, audio=True))
    endpointer = Endpointer(_RULES, RATE)
    size = round(message * _CALL_RATE)
    onsets, ends = [], []
    for end in range(size, len(x), size):
        frames = processor.push(x[end - size : end])
        for kind, frame in endpointer.push(frames.speech, to_int16(frames.audio)):
            if kind == "started":
                onsets.append(frame * FRAME_SHIFT)
            elif kind == "stopped":
                ends.append(end / _CALL_RATE)
    return list(zip(onsets, [*ends, len(x) / _CALL_RATE], strict=False))


def silero(x: np.ndarray) -> list[Span]:
    """With the same silence, and the same least speech."""
    step = 512  # Samples, for which it gives one answer.
    (speech,) = peers.silero([to_int16(soxr.resample(x, _CALL_RATE, RATE))])
    found = []
    onset = None
    last = 0.0
    for count, probability in enumerate(speech[::step], 1):
        now = count * step / RATE
        if probability > (_RULES.threshold if onset is None else _SILERO_OFF):
            if onset is None:
                onset = now - step / RATE
            last = now
        elif onset is not None and now - last >= _RULES.silence:
            if last - onset >= _RULES.least_speech:
                found.append((onset, now))
            onset = None
    return found if onset is None else [*found, (onset, len(x) / _CALL_RATE)]


def judged(found: list[Span], spans: list[Span]) -> tuple[list[float], int, int]:
    """The waits after the turns' last words, the turns that are missed or cut short, and the turns that are none."""
    waits = []
    missed = 0
    used = set()
    for (start, end), (following, _) in zip(spans, [*spans[1:], (np.inf, np.inf)], strict=True):
        own = [turn for turn in found if turn[0] < end and turn[1] - _RULES.silence > start]
        used.update(own)
        if not own or own[-1][1] < end:
            missed += 1
        elif following - end >= _LEAST_PAUSE:
            waits.append(own[-1][1] - end)
    return waits, missed, len(found) - len(used)


def _cells(scores: list[tuple[list[float], int, int]]) -> list[object]:
    waits, missed, false = zip(*scores, strict=True)
    waits = np.concatenate(waits)
    return [*(f"{each:.2f}" for each in np.percentile(waits, [50, 90])), sum(waits > _IN_TIME), sum(missed), sum(false)]


def main() -> None:
    rows = []
    for background in BACKGROUNDS:
        cells = [_cells([judged(find(x), spans) for x, spans in tracks(background)]) for find in (evenvoice, silero)]
        rows.append([background, *(f"{ours}/{theirs}" for ours, theirs in zip(*cells, strict=True))])
    header = ["background", "median wait, s", "90% within, s", f"over {_IN_TIME} s", "missed or cut", "false turns"]
    publish("results.md", "endpoints", table(header, rows))


if __name__ == "__main__":
    main()
