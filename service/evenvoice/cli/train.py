"""`evenvoice train`."""

from pathlib import Path
from typing import cast

from evenvoice.cli.console import Progress, say
from evenvoice.config import PresetName
from evenvoice.engine.model.file import Model
from evenvoice.io.atomic import atomic_write, refuse_to_overwrite
from evenvoice.io.corpora.listing import input_files, list_utterances
from evenvoice.io.corpora.utterance import Utterance
from evenvoice.presets import PRESETS
from evenvoice.training.classic.train import train
from evenvoice.training.sampling import Sources


def train_model(
    corpora: list[Path],
    noises: Path | None,
    rooms: list[Path],
    output: Path,
    preset: PresetName,
    steps: int,
    seed: int,
    credit: str,
    allow_commands: bool,
) -> None:
    def listed(source: Path | None) -> list[Utterance]:
        if source is None:
            return []
        utterances = list_utterances(source, allow_commands=allow_commands, note=say)
        refuse_to_overwrite([output], input_files(source, utterances))
        return utterances

    sources = Sources([*map(listed, corpora)], listed(noises), [each for folder in rooms for each in listed(folder)])
    preset = cast(PresetName, PRESETS[preset].model)
    inputs = "CORPUS " * len(corpora) + "--noises NOISES " * bool(noises) + "--rooms ROOMS " * len(rooms)
    recipe = f"evenvoice train {inputs}--preset {preset} --steps {steps} --seed {seed}"
    with atomic_write(output) as file, Progress() as progress:
        Model(preset, train(sources, preset, steps, seed, progress), credit, recipe).write(file)
    say(f"Wrote {output}")
    if progress.warned:
        raise SystemExit(1)
