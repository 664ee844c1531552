"""`python -m trainer` trains one of the three networks. It needs the extra `refiner`."""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
import typer

from evenvoice.engine.enhance.mask_network import FORMAT, VERSION
from evenvoice.engine.model.file import write_arrays
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.errors import EvenvoiceError
from evenvoice.io.atomic import atomic_write
from evenvoice.io.corpora.listing import list_transcribed, list_utterances
from evenvoice.io.corpora.reading import CorpusReader
from evenvoice.io.corpora.utterance import Utterance, by_speaker
from evenvoice.training.sampling import Material, Sources, gather
from evenvoice.training.simulation.simulator import WIDE
from trainer import echo_fit, focus_fit, mask_fit
from trainer.descent import Stage, descend
from trainer.focus_network import FocusNetwork
from trainer.mask_examples import ExampleMaker
from trainer.mask_network import MaskNetwork
from trainer.simulation.bystanders import MixtureMaker
from trainer.simulation.devices import DeviceMaker
from trainer.teacher import Teacher

_MASK_STEPS = (8000, 1200, 2200)


class _Log:
    def begin(self, stage: str, steps: int) -> None:
        self.warn(stage)

    def advance(self) -> None:
        pass

    def warn(self, message: str) -> None:
        print(message, file=sys.stderr, flush=True)


def _sentences(utterances: Sequence[Utterance]) -> Iterator[mask_fit.Sentence]:
    """Written as Whisper would write them. A speaker's short ones are joined, and those too long are left out."""
    with CorpusReader(utterances) as reader:
        for speaker in by_speaker(utterances):
            found: list[mask_fit.Sentence] = []
            for utterance, rate, samples in reader.read_each(speaker, _Log().warn):
                text = (utterance.text or "").rstrip(".")
                text = text.capitalize().replace(" i ", " I ") if text.isupper() else text
                samples = at_rate(samples, rate, WIDE.rate)
                if found and len(found[-1].samples) + len(samples) < 0.9 * mask_fit.SENTENCE_MIXTURE:
                    before = found.pop()
                    text = f"{before.text}. {text}"
                    samples = np.concatenate([before.samples, samples])
                found.append(mask_fit.Sentence(text, samples))
            yield from (each for each in found if len(each.samples) < mask_fit.SENTENCE_MIXTURE and each.samples.any())


def _mask_stages(
    network: MaskNetwork,
    rng: np.random.Generator,
    material: Material,
    sentences: Sequence[mask_fit.Sentence],
    teachers: Sequence[Teacher],
    steps: tuple[int, int, int],
) -> list[Stage]:
    mixtures, longer = (ExampleMaker(rng, material, length) for length in (mask_fit.MIXTURE, mask_fit.SENTENCE_MIXTURE))
    return [
        Stage("spectra", steps[0], 0.007, lambda _: mask_fit.on_mixtures(network, mixtures, 16, 96, [])),
        Stage("the encoder", steps[1], 0.004, lambda _: mask_fit.on_mixtures(network, mixtures, 6, 300, teachers)),
        Stage("words", steps[2], 0.0025, lambda _: mask_fit.on_sentences(network, longer, sentences, teachers)),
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
    ] = _MASK_STEPS,
    focus_steps: Annotated[int, typer.Option(help="Train the focus network instead, for this many steps.")] = 0,
    echo_steps: Annotated[int, typer.Option(help="Train the echo suppressor instead, for this many steps.")] = 0,
    checkpoint: Annotated[Path | None, typer.Option(help="Go on from this file, and keep it up to date.")] = None,
    seed: int = 0,
    credit: Annotated[str, typer.Option(help="The corpora's credit, kept in the file.")] = "",
) -> None:
    """Train the mask network, the focus network or the echo suppressor, on one core."""
    if not (focus_steps or echo_steps) and not (teacher and transcribed):
        raise typer.BadParameter(
            "The mask network needs --teacher and --transcribed. Give both, or give --focus-steps or --echo-steps."
        )
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    log = _Log()
    teachers = [Teacher(source) for source in teacher or ()]
    responses = [response for folder in rooms for response in list_utterances(folder)]
    sources = Sources([*map(list_utterances, corpora)], list_utterances(noises), responses)
    material = gather(sources, WIDE.rate, rng, log)[1]
    network: MaskNetwork | FocusNetwork
    if focus_steps:
        network = FocusNetwork()
        maker = MixtureMaker(rng, material, focus_fit.MIXTURE)
        stages = [Stage("mixtures", focus_steps, 0.003, partial(focus_fit.on_mixtures, network, maker))]
    elif echo_steps:
        network = MaskNetwork()
        devices = DeviceMaker(rng, material, echo_fit.SCENE)
        stages = [Stage("devices", echo_steps, 0.007, partial(echo_fit.on_devices, network, devices))]
    else:
        sentences = [each for folder in transcribed or () for each in _sentences(list_transcribed(folder, log.warn))]
        network = MaskNetwork()
        stages = _mask_stages(network, rng, material, sentences, teachers, steps)
    with atomic_write(output) as file:
        descend(network, stages, rng, checkpoint, log.warn)
        write_arrays(file, {"format": FORMAT, "version": VERSION, "credit": credit}, network.arrays())


if __name__ == "__main__":
    try:
        typer.run(main)
    except EvenvoiceError as error:
        sys.exit(f"error: {error}")
