"""The subcommands and their flags."""

import atexit
import gc
import os
import signal
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from evenvoice import __version__
from evenvoice.cli import flags, hmm, train
from evenvoice.cli.console import cores, say
from evenvoice.cli.flags import config_flags, input_flags, output_flag, recognizer_flags, settings_flags
from evenvoice.config import HELP, MOST_CHANNELS, SPLIT_HELP, Config, Focus
from evenvoice.cpu import check_numpy_runs
from evenvoice.errors import EvenvoiceError
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.features.names import FeatureFormat
from evenvoice.recognizers.settings import RecognizerSettings
from evenvoice.server.settings import Settings

_FEATURE_FIELDS = ("features", "cmn", "deltas")

app = typer.Typer(
    help="Normalize speech for noise and speaker.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Rich's tables cut long flags and model names short at 80 columns.
    context_settings={
        "help_option_names": ["-h", "--help"],
        "token_normalize_func": lambda name: name.replace("_", "-"),
    },
)
app.add_typer(hmm.app, name="hmm")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"evenvoice {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


@app.command()
@settings_flags
def serve(*, settings: Settings) -> None:
    """Run the HTTP and WebSocket service.

    Each flag can also be a variable: --api-key is EVENVOICE_API_KEY.
    """
    from evenvoice.server.run import serve

    serve(settings)


@app.command()
@input_flags
@config_flags()
def extract(
    source: flags.Sources,
    *,
    output: Annotated[str, output_flag("A file, or - for standard output. For many inputs, an .ark or a folder.")],
    format: Annotated[
        FeatureFormat | None, typer.Option(help="By default the output's ending, or npy for a folder.")
    ] = None,
    state: flags.State = None,
    prime: flags.Prime = False,
    jobs: flags.Jobs = None,
    allow_commands: flags.AllowCommands = False,
    config: Config,
    options: InputOptions,
) -> None:
    """Write normalized features. A speaker's utterances share what is learned of them."""
    _start_quickly()
    from evenvoice.cli.batch import Batch
    from evenvoice.cli.extract import extract

    batch = Batch(source, config, options, state, prime, allow_commands)
    extract(batch, _output_path(output), format, jobs or cores())


@app.command()
@input_flags
@config_flags("features", "bands", "deltas")
def normalize(
    source: flags.Sources,
    *,
    output: Annotated[str, output_flag("A .wav or .flac file, or - for standard output. For many inputs, a folder.")],
    raw: Annotated[bool, typer.Option("--raw", help="Write 16-bit little-endian samples with no header.")] = False,
    split: Annotated[bool, typer.Option("--split", help=SPLIT_HELP["audio"])] = False,
    output_rate: Annotated[
        str | None, typer.Option(help="The output's sample rate in Hz, or `input`. By default the preset's.")
    ] = None,
    state: flags.State = None,
    prime: flags.Prime = False,
    jobs: flags.Jobs = None,
    allow_commands: flags.AllowCommands = False,
    config: Config,
    options: InputOptions,
) -> None:
    """Write normalized audio.

    A corpus becomes a Kaldi data directory.
    """
    _start_quickly()
    from evenvoice.cli.batch import Batch
    from evenvoice.cli.normalize import normalize

    batch = Batch(source, replace(config, audio=True, split=split), options, state, prime, allow_commands)
    normalize(source, batch, _output_path(output), jobs or cores(), raw, output_rate)


def _start_quickly() -> None:
    """Put off garbage collection, which takes a good part of a short run while Numba loads and again at exit."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def _output_path(output: str) -> Path:
    if output.endswith(("/", os.sep)):  # A Path would forget that this names a folder.
        os.makedirs(output, exist_ok=True)
    return Path(output)


@app.command()
@input_flags
@recognizer_flags
@config_flags("bands", "target", *_FEATURE_FIELDS)
def transcribe(
    source: flags.Source,
    *,
    output: Annotated[Path, output_flag("A .txt, .json, .srt or .vtt file. By default the words are printed.")] = Path(
        "-"
    ),
    state: flags.State = None,
    prime: Annotated[
        bool | None, typer.Option("--prime/--no-prime", help=HELP["prime"], show_default="on, but not in a pipe")
    ] = None,
    split: Annotated[bool, typer.Option("--split/--no-split", help=SPLIT_HELP["text"])] = True,
    settings: RecognizerSettings,
    config: Config,
    options: InputOptions,
) -> None:
    """Write down what a recognizer hears behind evenvoice.

    That is a --recognizer, an --upstream, or else PocketSphinx.
    """
    from evenvoice.cli.transcribe import transcribe

    transcribe(source, output, replace(config, split=split), options, state, prime, settings)


@app.command()
@input_flags
@config_flags(*_FEATURE_FIELDS)
def plot(
    source: flags.Source,
    *,
    output: Annotated[Path, output_flag("A .png, .svg or .pdf file.")],
    config: Config,
    options: InputOptions,
) -> None:
    """Draw the spectrogram before and after, the warp and the SNR."""
    from evenvoice.cli.plot import plot

    plot(source, output, config, options)


@app.command()
def channels(
    source: Annotated[Path | None, typer.Argument(metavar="AUDIO", help="A recording of several channels.")] = None,
    device: Annotated[str | None, typer.Option(help="Record from this device: a number, a name, or default.")] = None,
    channels: Annotated[
        int | None, typer.Option(min=1, max=MOST_CHANNELS, help="How many to record.", show_default="all")
    ] = None,
) -> None:
    """Say what each channel of a recording or a device is."""
    from evenvoice.cli import channels as command

    command.channels(source, device, channels)


app.command()(train.train)


@app.command()
@recognizer_flags
@config_flags("bands", "target", "focus", *_FEATURE_FIELDS)
def evaluate(
    data_dir: Annotated[Path, typer.Argument(help="A Kaldi data directory or a manifest, with text and speakers.")],
    *,
    noise_file: Annotated[Path | None, typer.Option(help="Also test with this recording mixed in.")] = None,
    snr: Annotated[list[str] | None, typer.Option(help="Its SNRs in dB, such as 5,10,20.", show_default="10")] = None,
    room_file: Annotated[
        Path | None, typer.Option(help="Also test in the room of this impulse response. Any noise is added there.")
    ] = None,
    prime: Annotated[
        bool, typer.Option("--prime", help="Give both front ends each utterance whole, as an upload does.")
    ] = False,
    verbatim: Annotated[
        bool, typer.Option("--verbatim", help="Leave out English's rules for numbers, contractions and spelling.")
    ] = False,
    focus: Annotated[Focus | None, typer.Option(help="Try only this focus.", show_default="both")] = None,
    split: Annotated[
        bool, typer.Option("--split", help="Hear whole recordings with several talkers, and score the labels too.")
    ] = False,
    as_json: flags.AsJson = False,
    settings: RecognizerSettings,
    jobs: flags.Jobs = None,
    allow_commands: flags.AllowCommands = False,
    config: Config,
) -> None:
    """Compare word error rates with and without evenvoice.

    The recognizer is PocketSphinx, a --recognizer, or your own --upstream, which is tried behind each target.
    It also tries --focus near, and says whether to use it.
    """
    from evenvoice.cli.evaluate import check_can_mix, evaluate, evaluate_talkers, make_trial

    check_can_mix(config.layout, split, has_noise_or_room=bool(noise_file or room_file), has_snr=bool(snr))

    trial = make_trial(settings, config, focus, prime, verbatim, noise_file, room_file)
    if split:
        evaluate_talkers(data_dir, trial, allow_commands, as_json)
    else:
        # Each worker would load its own copy of a --recognizer, and one copy already uses every core.
        usual_jobs = 1 if settings.recognizer else cores()
        evaluate(data_dir, trial, snr or [], jobs or usual_jobs, allow_commands, as_json)


@app.command()
def warm_up() -> None:
    """Compile every kernel, so that no later start waits for that."""
    from evenvoice.engine.compiled.cache import is_writable
    from evenvoice.engine.stream import warmup

    def tell(notice: str) -> None:
        if not is_writable():
            raise EvenvoiceError("No folder for the kernels can be written to. Set NUMBA_CACHE_DIR to one that can.")
        say(notice)

    warmup.warm_up(tell=tell)
    say("The kernels are ready.")


def main() -> None:
    # The matrices here are too small for BLAS threads to pay for themselves, and the work is already parallel.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))  # Unwinds, so no partial file stays.
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
    try:
        check_numpy_runs()
        app(prog_name="evenvoice")
    except EvenvoiceError as error:
        say(f"error: {error}" + "".join(f" ({note})" for note in getattr(error, "__notes__", ())))
        sys.exit(1)
    except OSError as error:
        say(f"error: {error}. Check the path, its permissions and the free space.")
        sys.exit(1)
