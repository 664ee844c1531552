"""`evenvoice train`."""

from pathlib import Path
from typing import Annotated, cast

import typer

from evenvoice.cli.console import Progress, say
from evenvoice.cli.flags import AllowCommands, output_flag
from evenvoice.config import HELP, PresetName
from evenvoice.presets import PRESETS


def train(
    corpora: Annotated[
        list[Path],
        typer.Argument(help="Clean speech: folders or Kaldi data directories. The first sets the reference speaker."),
    ],
    *,
    output: Annotated[Path, output_flag("The model file, such as model.npz.")],
    noises: Annotated[Path | None, typer.Option(help="A folder of recorded noise, with no one talking.")] = None,
    rooms: Annotated[
        list[Path] | None, typer.Option(help="A folder of room impulse responses. Repeat it for more.")
    ] = None,
    preset: Annotated[PresetName, typer.Option(help=HELP["preset"])] = "sphinx",
    steps: Annotated[int, typer.Option(min=1, help="Steps for the band-gain network, about 13 a second.")] = 2000,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same model.")] = 0,
    credit: Annotated[str, typer.Option(help="The corpus's credit, kept in the file.")] = "",
    allow_commands: AllowCommands = False,
) -> None:
    """Train a model. It needs no transcripts, and makes up noises and rooms besides any that it is given."""
    from evenvoice.engine.model.file import Model
    from evenvoice.io.atomic import atomic_write, refuse_to_overwrite
    from evenvoice.io.corpora.listing import input_files, list_utterances
    from evenvoice.io.corpora.utterance import Utterance
    from evenvoice.training.classic.train import train
    from evenvoice.training.sampling import Sources

    def listed(source: Path | None) -> list[Utterance]:
        if source is None:
            return []
        utterances = list_utterances(source, allow_commands=allow_commands, note=say)
        refuse_to_overwrite([output], input_files(source, utterances))
        return utterances

    rooms = rooms or []
    sources = Sources([*map(listed, corpora)], listed(noises), [each for folder in rooms for each in listed(folder)])
    preset = cast(PresetName, PRESETS[preset].model)
    inputs = "CORPUS " * len(corpora)
    if noises:
        inputs += "--noises NOISES "
    inputs += "--rooms ROOMS " * len(rooms)
    recipe = f"evenvoice train {inputs}--preset {preset} --steps {steps} --seed {seed}"
    with atomic_write(output) as file, Progress() as progress:
        arrays = train(sources, preset, steps, seed, progress)
        Model(preset, arrays, credit, recipe).write(file)
    say(f"Wrote {output}")
    if progress.warned:
        raise SystemExit(1)
