"""`evenvoice hmm`: the trainable recognizer."""

import json
from pathlib import Path
from typing import Annotated

import typer

from evenvoice.cli.console import Progress, say
from evenvoice.cli.flags import AllowCommands, AsJson, config_flags, output_flag
from evenvoice.config import Config, HmmMethod

DataDir = Annotated[Path, typer.Argument(help="A Kaldi data directory with wav.scp and text.")]

app = typer.Typer(help="Train and test a small GMM-HMM, to compare methods.", no_args_is_help=True)


@app.command()
@config_flags("features", "cmn", "deltas", "layout")
def train(
    data_dir: DataDir,
    *,
    output: Annotated[Path, output_flag("The recognizer's file, such as hmm.npz.")],
    dictionary: Annotated[Path, typer.Option(help="Pronunciations, in CMU format.")],
    lm: Annotated[
        Path | None, typer.Option(help="An ARPA bigram.", show_default="counted from the transcripts")
    ] = None,
    method: Annotated[HmmMethod, typer.Option(help="How the recognizer itself normalizes speakers.")] = "plain",
    allow_commands: AllowCommands = False,
    config: Config,
) -> None:
    """Train from a flat start, behind the flags' front end."""
    from evenvoice.engine.stream.warmup import warm_up
    from evenvoice.io.atomic import refuse_to_overwrite
    from evenvoice.io.corpora.listing import input_files, list_utterances
    from evenvoice.recognizers.hmm.recognizer import TRAINING_STEPS, HmmRecognizer
    from evenvoice.recognizers.hmm.takes import load_takes

    inputs = input_files(data_dir, list_utterances(data_dir, allow_commands=allow_commands))
    refuse_to_overwrite([output], [*inputs, *(Path(path) for path in (dictionary, lm, config.model) if path)])
    warm_up(config, tell=say)
    with Progress() as progress:
        progress.begin("Training", TRAINING_STEPS)
        takes = load_takes(data_dir, config, allow_commands=allow_commands, warn=progress.warn)
        recognizer = HmmRecognizer.train(
            takes, config, dictionary, lm=lm, method=method, advance=progress.advance, warn=progress.warn
        )
    recognizer.save(output)
    say(f"Wrote {output}")
    if progress.warned:
        raise typer.Exit(1)


@app.command()
def test(
    recognizer: Annotated[Path, typer.Argument(help="From `evenvoice hmm train`.")],
    data_dir: DataDir,
    *,
    oracle: Annotated[
        bool, typer.Option("--oracle", help="Guide the warp by the true words: a bound, not a result.")
    ] = False,
    as_json: AsJson = False,
    allow_commands: AllowCommands = False,
) -> None:
    """Print the word error rate. The JSON also has what was heard."""
    from evenvoice.evaluation.scoring import grouped_error_rate, rate_name, unit_of, word_errors, words
    from evenvoice.recognizers.hmm import HmmRecognizer, load_takes

    loaded = HmmRecognizer.load(recognizer)
    heard = {}
    with Progress() as progress:
        takes = load_takes(data_dir, loaded.config, allow_commands=allow_commands, warn=progress.warn)
        progress.begin("Recognizing", len(takes))
        for take in takes:
            heard[take.key] = loaded.recognize(take, oracle=oracle)
            progress.advance()
    said = {take.key: " ".join(take.words) for take in takes}
    errors = [word_errors(said[key], heard[key]) for key in said]
    totals = [len(words(text)) for text in said.values()]
    rate = grouped_error_rate(errors, totals, [take.speaker for take in takes])
    unit = unit_of(said.values())
    if as_json:
        print(json.dumps({"words": sum(totals), "unit": unit, "error_rate": rate.rounded(), "heard": heard}, indent=1))
    else:
        print(f"{rate_name(unit)} in percent, with its 95% confidence interval: {rate}, over {sum(totals)} {unit}")
    if progress.warned:
        raise typer.Exit(1)
