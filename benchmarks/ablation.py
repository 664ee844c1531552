"""What each stage of the neural target earns: the word error rate without it, for docs/results.md.

No setting turns a stage off. Each system therefore runs in processes of its own, which change one constant and then
compile the kernels into a folder of their own. Name the systems to measure again, as for `benchmarks.neural`.
"""

import os
import sys
from functools import cache, partial
from tempfile import TemporaryDirectory

from benchmarks import neural
from benchmarks.corpora import Condition
from benchmarks.counts import Counts, cell, measure_missing, rate
from benchmarks.pages import publish, table
from evenvoice import Config, Processor
from evenvoice.engine.enhance import mask, wpe

WITHOUT = {
    "no mask": (mask, "_MIN_GAIN", 1.0),
    "no WPE": (wpe, "_BENEFIT_RANGE", (2.0, 3.0)),  # The benefit is at most 1.
    "no equalizer": (mask, "MAX_EQUALIZATION", 0.0),
}
WHOLE, CLASSIC = "all three", "the classic target"
# A condition, a recognizer, and in how many of the rooms each speaker is heard.
ROWS = ["w-noise-5 Moonshine 1", "w-room-15 Moonshine 4", "w-room-15 wav2vec2 1", "w-room-15 base 1"]


@cache
def _leave_out(system: str) -> TemporaryDirectory:
    setattr(*WITHOUT[system])
    sys.frozen = True  # Or the kernels would be compiled by child processes, which have the usual constants.
    kernels = TemporaryDirectory()
    os.environ["NUMBA_CACHE_DIR"] = kernels.name
    return kernels


def _listen(system: str, recognizer: str, takes: neural.Takes) -> list[str]:
    processor = Processor(Config(audio=True, target="classic" if system == CLASSIC else "neural"))
    return [neural.hear(recognizer, processor.process(take).audio) for take in takes]


def count_errors(system: str, row: str) -> Counts:
    if system in WITHOUT:
        _leave_out(system)
    name, recognizer, rooms = row.split()
    conditions = (Condition.named(name)._replace(first_room=n) for n in range(int(rooms)))
    return [each for condition in conditions for each in neural.count(condition, partial(_listen, system, recognizer))]


def main() -> None:
    systems = [WHOLE, *WITHOUT, CLASSIC]
    for system in systems:  # Each call has new processes.
        measure_missing(count_errors, [(system, row) for row in ROWS], sys.argv[1:])
    for system in WITHOUT:
        change = rate(system, ROWS[-1], WHOLE)
        assert change.low < change.high, f"{system} changed no utterance, so its stage was not left out."
    header = [f"{name}, {neural.RECOGNIZERS[recognizer]}" for name, recognizer, _ in map(str.split, ROWS)]
    rows = [[system, *(cell(system, row, WHOLE) for row in ROWS)] for system in systems]
    publish("results.md", "stages", table(["stages", *header], rows))


if __name__ == "__main__":
    main()
