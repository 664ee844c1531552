"""`python -m evenvoice.training.refiner`, which needs the extra of that name."""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
import typer

from evenvoice.engine.model.file import write_arrays
from evenvoice.engine.neural.network import FORMAT, VERSION
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.errors import EvenvoiceError
from evenvoice.io.atomic import atomic_write
from evenvoice.io.corpora.listing import list_transcribed, list_utterances
from evenvoice.io.corpora.reading import CorpusReader
from evenvoice.io.corpora.utterance import Utterance, by_speaker
from evenvoice.training.refiner import fit, focus_fit
from evenvoice.training.refiner.bystanders import MixtureMaker
from evenvoice.training.refiner.descent import Stage, descend
from evenvoice.training.refiner.examples import WIDE, ExampleMaker
from evenvoice.training.refiner.focus_network import FocusNetwork
from evenvoice.training.refiner.network import Network
from evenvoice.training.refiner.teacher import Teacher
from evenvoice.training.sampling import Material
from evenvoice.training.train import Sources, gather

_REFINER_STEPS = (8000, 1200, 2200)


class _Log:
    def begin(self, stage: str, steps: int) -> None:
        self.warn(stage)

    def advance(self) -> None:
        pass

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


def _refiner_stages(
    network: Network,
    rng: np.random.Generator,
    material: Material,
    sentences: Sequence[fit.Sentence],
    teachers: Sequence[Teacher],
    steps: tuple[int, int, int],
) -> list[Stage]:
    scenes, longer = (ExampleMaker(rng, material, length) for length in (fit.SCENE, fit.SENTENCE_SCENE))
    return [
        Stage("spectra", steps[0], 0.007, lambda _: fit.on_scenes(network, scenes, 16, 96, [])),
        Stage("the encoder", steps[1], 0.004, lambda _: fit.on_scenes(network, scenes, 6, 300, teachers)),
        Stage("words", steps[2], 0.0025, lambda _: fit.on_sentences(network, longer, sentences, teachers)),
    ]


def main(
    corpora: Annotated[list[Path], typer.Argument(help="Clean speech, which needs no transcripts.")],
    noises: Annotated[Path, typer.Option(help="A folder of recorded noise.")],
    rooms: Annotated[list[Path], typer.Option(help="A folder of measured impulse responses.")],
    output: Annotated[Path, typer.Option("--output", "-o")],
    transcribed: Annotated[list[Path] | None, typer.Option(help="Clean English speech, with transcripts.")] = None,
    teacher: Annotated[
        list[str] | None, typer.Option(help="A Whisper model's name on Hugging Face, or its folder.")
    ] = None,
    steps: Annotated[
        tuple[int, int, int], typer.Option(help="On spectra, on the encoder, and on words.")
    ] = _REFINER_STEPS,
    focus_steps: Annotated[
        int, typer.Option(help="Train the focus network for this many steps, in the place of the refiner.")
    ] = 0,
    checkpoint: Annotated[Path | None, typer.Option(help="Go on from this file, and keep it up to date.")] = None,
    seed: int = 0,
    credit: Annotated[str, typer.Option(help="The corpora's credit, kept in the file.")] = "",
) -> None:
    """Train the neural target's network or the focus network, on one core."""
    if not focus_steps and not (teacher and transcribed):
        raise typer.BadParameter("The refiner needs --teacher and --transcribed. Give both, or give --focus-steps.")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    rng, log, teachers = np.random.default_rng(seed), _Log(), [*map(Teacher, teacher or ())]
    responses = [response for folder in rooms for response in list_utterances(folder)]
    sources = Sources([*map(list_utterances, corpora)], list_utterances(noises), responses)
    material = gather(sources, WIDE.rate, rng, log)[1]
    network: Network | FocusNetwork
    if focus_steps:
        network, maker = FocusNetwork(), MixtureMaker(rng, material, focus_fit.MIXTURE)
        stages = [Stage("mixtures", focus_steps, 0.005, partial(focus_fit.on_mixtures, network, maker))]
    else:
        sentences = [each for folder in transcribed or () for each in _sentences(list_transcribed(folder, log.warn))]
        network = Network()
        stages = _refiner_stages(network, rng, material, sentences, teachers, steps)
    with atomic_write(output) as file:
        descend(network, stages, rng, checkpoint, log.warn)
        if isinstance(network, FocusNetwork):
            focus_fit.remove_costs(network)
        write_arrays(file, {"format": FORMAT, "version": VERSION, "credit": credit}, network.arrays())


if __name__ == "__main__":
    try:
        typer.run(main)
    except EvenvoiceError as error:
        sys.exit(f"error: {error}")
