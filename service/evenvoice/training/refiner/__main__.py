"""`python -m evenvoice.training.refiner`, which needs the extra of that name."""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
import typer

from evenvoice.engine.model.file import write_arrays
from evenvoice.engine.neural.refiner import FORMAT, VERSION
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.errors import EvenvoiceError
from evenvoice.io.atomic import atomic_write
from evenvoice.io.corpora.listing import list_transcribed, list_utterances
from evenvoice.io.corpora.reading import CorpusReader
from evenvoice.io.corpora.utterance import Utterance, by_speaker
from evenvoice.training.refiner import fit
from evenvoice.training.refiner.examples import WIDE, ExampleMaker
from evenvoice.training.refiner.network import Network
from evenvoice.training.refiner.teacher import Teacher
from evenvoice.training.train import Sources, gather

_REPORTED = 50
"""Steps between two lines of the log."""


class _Log:
    def begin(self, stage: str, steps: int) -> None:
        self.warn(stage)
        self._losses: list[float] = []

    def advance(self, loss: float | None = None) -> None:
        self._losses += [] if loss is None else [loss]
        if loss is not None and not len(self._losses) % _REPORTED:
            self.warn(f"{len(self._losses):6}  {np.mean(self._losses[-_REPORTED:]):.4f}")

    def warn(self, message: str) -> None:
        print(message, file=sys.stderr, flush=True)


def _sentences(utterances: Sequence[Utterance]) -> Iterator[fit.Sentence]:
    """Written as Whisper would write them. A speaker's short ones are joined, and those too long are left out."""
    with CorpusReader(utterances) as reader:
        for speaker in by_speaker(utterances):
            found: list[fit.Sentence] = []
            for utterance in speaker:
                rate, samples = reader.read_whole(utterance)
                text, samples = (
                    (utterance.text or "").capitalize().replace(" i ", " I "),
                    at_rate(samples, rate, WIDE.rate),
                )
                if found and len(found[-1].samples) + len(samples) < 0.9 * fit.SENTENCE_SCENE:
                    before = found.pop()
                    text, samples = f"{before.text}. {text}", np.concatenate([before.samples, samples])
                found.append(fit.Sentence(text, samples))
            yield from (each for each in found if len(each.samples) < fit.SENTENCE_SCENE and each.samples.any())


def main(
    corpora: Annotated[list[Path], typer.Argument(help="Clean speech, which needs no transcripts.")],
    transcribed: Annotated[list[Path], typer.Option(help="Clean English speech, with transcripts.")],
    teacher: Annotated[list[str], typer.Option(help="A Whisper model's name on Hugging Face, or its folder.")],
    noises: Annotated[Path, typer.Option(help="A folder of recorded noise.")],
    rooms: Annotated[Path, typer.Option(help="A folder of measured impulse responses.")],
    output: Annotated[Path, typer.Option("--output", "-o")],
    steps: Annotated[tuple[int, int, int], typer.Option(help="On spectra, on the encoder, and on words.")] = (
        8000,
        1200,
        2200,
    ),
    checkpoint: Annotated[
        Path | None, typer.Option(help="Go on from this file, and write it after each stage.")
    ] = None,
    seed: int = 0,
    credit: Annotated[str, typer.Option(help="The corpora's credit, kept in the file.")] = "",
) -> None:
    """Train the neural target's network, on one core."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    rng, log, network, teachers = np.random.default_rng(seed), _Log(), Network(), [*map(Teacher, teacher)]
    if checkpoint and checkpoint.exists():
        network.load_state_dict(torch.load(checkpoint))
    sources = Sources([*map(list_utterances, corpora)], list_utterances(noises), list_utterances(rooms))
    material = gather(sources, WIDE.rate, rng, log)[1]
    sentences = [each for folder in transcribed for each in _sentences(list_transcribed(folder, log.warn))]
    scenes, longer = (ExampleMaker(rng, material, length) for length in (fit.SCENE, fit.SENTENCE_SCENE))
    stages = {
        "spectra": (fit.on_scenes(network, scenes, 16, 96, []), 0.007),
        "the encoder": (fit.on_scenes(network, scenes, 6, 300, teachers), 0.004),
        "words": (fit.on_sentences(network, longer, sentences, teachers), 0.0025),
    }
    with atomic_write(output) as file:
        for count, (name, (losses, rate)) in zip(steps, stages.items(), strict=True):
            log.begin(f"Fitting to {name}", count)
            fit.descend(network, losses, count, rate, log.advance)
            losses.close()  # Its pool of scenes takes gigabytes.
            if checkpoint:
                torch.save(network.state_dict(), checkpoint)
        write_arrays(file, {"format": FORMAT, "version": VERSION, "credit": credit}, network.arrays())


if __name__ == "__main__":
    try:
        typer.run(main)
    except EvenvoiceError as error:
        sys.exit(f"error: {error}")
