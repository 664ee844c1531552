"""The `evenvoice-mic` command."""

import logging
import sys
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.live import Live

from evenvoice.cli.flags import given_config_flags
from evenvoice.errors import EvenvoiceError
from evenvoice.io.atomic import atomic_write
from evenvoice.io.states import load_state, save_state
from evenvoice_client import devices, microphones, sinks
from evenvoice_client import virtual as virtual_microphone
from evenvoice_client.aio import DEFAULT_URL, Output
from evenvoice_client.events import Audio, ClientError
from evenvoice_client.session import Link, Relay, Source
from evenvoice_client.sync import Stream
from evenvoice_client.view import View, say

_STANDARD = Path("-")

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command(
    context_settings={
        "help_option_names": ["-h", "--help"],
        "token_normalize_func": lambda name: name.replace("_", "-"),
    }
)
@given_config_flags("layout", "model")
def run(
    url: Annotated[str, typer.Option(envvar="EVENVOICE_URL", help="The service.")] = DEFAULT_URL,
    local: Annotated[bool, typer.Option("--local", help="Do the work in this process, with no service.")] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Save features (.npy, .csv), audio (.wav) or words (.txt).")
    ] = None,
    file: Annotated[Path | None, typer.Option(help="Send this recording, in place of the microphone.")] = None,
    realtime: Annotated[bool, typer.Option("--realtime", help="Send it no faster than it would be spoken.")] = False,
    device: Annotated[
        str | None, typer.Option(help="The microphone: part of its name or description, or a number.")
    ] = None,
    channel: Annotated[int | None, typer.Option(min=0, help="Use only this channel, counted from 0.")] = None,
    layout: Annotated[
        str | None, typer.Option(help="What the channels are, which by default is found. As for `evenvoice extract`.")
    ] = None,
    list_devices: Annotated[bool, typer.Option("--list-devices", help="List the devices, and stop.")] = False,
    audio: Annotated[bool, typer.Option("--audio", help="Ask for audio. Piped, it is a WAV.")] = False,
    text: Annotated[bool, typer.Option("--text", help="Ask for the words.")] = False,
    recognizer: Annotated[
        str | None,
        typer.Option(help="With --local, the model that writes the words, as for `evenvoice transcribe`."),
    ] = None,
    play: Annotated[str | None, typer.Option(help="Play the audio to this device, or to `default`.")] = None,
    virtual: Annotated[
        bool, typer.Option("--virtual", help="Offer the audio to other programs as a microphone. For Linux.")
    ] = False,
    cancel_echo: Annotated[
        bool, typer.Option("--cancel-echo", help="Take out what this computer is playing. For Linux.")
    ] = False,
    state: Annotated[
        Path | None, typer.Option(help="Keep the speaker's state here, to start adapted next time.")
    ] = None,
    api_key: Annotated[str | None, typer.Option(envvar="EVENVOICE_API_KEY", help="The service's key.")] = None,
    retry_for: Annotated[float, typer.Option(min=0, help="Seconds to keep trying a lost or busy service for.")] = 60,
    *,
    settings: dict[str, Any],
) -> None:
    """Normalize a live microphone, here or through an evenvoice service. Ctrl-C stops, and keeps what was said.

    With no --output, a pipe gets the features as CSV.
    """
    if list_devices:
        print("\n".join(microphones.describe_all()))
        return
    if layout and layout.lower() == "auto":
        layout = None
    if recognizer and not local:
        raise ClientError("A service has its own recognizer. Add --local, or start the service with --recognizer.")
    if virtual and play is not None:
        raise ClientError("--virtual plays the audio into its own device. Leave out --play.")
    if cancel_echo and file:
        raise ClientError("--cancel-echo needs a live microphone. For a file that holds the reference, give --layout.")
    if virtual:
        devices.require(
            virtual_microphone.DEVICE, "Install ALSA's plugin for it (on Debian: apt install libasound2-plugins)."
        )
        play = virtual_microphone.DEVICE
    kind = _kind_of_output(output, audio or play is not None, text or bool(recognizer))
    settings["output"] = kind
    _check_paths(file, output, state)

    def open_stream(source: Source, learned: dict[str, Any] | None) -> AbstractContextManager[Link]:
        given: dict[str, Any] = settings | {"sample_rate": source.rate, "encoding": source.encoding, "state": learned}
        given |= {"channels": source.channels, "layout": source.layout, "channel": source.channel}
        if local:
            from evenvoice_client.local import LocalStream

            return LocalStream(recognizer, **given)
        return Stream(url, api_key=api_key, retry_for=retry_for, **given)

    view = View()
    saved = output if output != _STANDARD else None
    with ExitStack() as held:
        if virtual:
            held.enter_context(virtual_microphone.claimed())
        source: Source
        if file:
            from evenvoice_client.recording import Recording  # Only this and --local need the service's code.

            source = Recording(file, channel, realtime or play is not None, layout)
        else:
            microphone = microphones.microphone(device, channel, layout, may_be_ours=not virtual)
            source = microphones.WithReference(microphone) if cancel_echo else microphone
        relay = held.enter_context(Relay(source, load_state(state) if state else None, open_stream))
        if virtual:
            held.enter_context(virtual_microphone.offered())
        writers = _open_sinks(held, relay.stream, kind, output, play, live=not file)
        if virtual:
            say("Other programs can now pick the microphone named evenvoice.")
        with ExitStack() as shown:
            if sys.stderr.isatty() and (sys.stdout.isatty() or saved):
                shown.enter_context(suppress(OSError))  # The terminal may be closed, and the files must still be saved.
                live = Live(view, console=Console(stderr=True), refresh_per_second=12, redirect_stdout=False)
                shown.enter_context(live)
            failure = relay.run(writers, view)
        if failure and saved and not file:
            _keep_unanswered(relay, saved)
        if failure and not view.answered:
            raise failure  # There is nothing to keep, so an earlier file of that name stays.
    if state and relay.stream.state:
        save_state(state, relay.stream.state)
    if saved and not file:
        say(f"Saved {saved}")
    if failure:
        raise failure


def _keep_unanswered(relay: Relay, output: Path) -> None:
    samples = relay.stream.unanswered()
    if len(samples):
        kept = sinks.save_unanswered(output, samples, relay.source.rate)
        say(f"The last {len(samples) / relay.source.rate:.1f} s got no answer. They are in {kept}, as recorded.")


def _kind_of_output(output: Path | None, audio: bool, text: bool) -> Output:
    kinds: set[Output] = set()
    if audio:
        kinds.add("audio")
    if text:
        kinds.add("text")
    if output not in (None, _STANDARD):
        if output.suffix.lower() not in sinks.ENDINGS:
            raise ClientError(f"The kind of {output} is not clear. End it in {', '.join(sinks.ENDINGS)}.")
        kinds.add(sinks.ENDINGS[output.suffix.lower()])
    if len(kinds) > 1:
        asked = " and ".join(sorted(kinds))
        raise ClientError(f"A stream has one output, and these flags ask for {asked}. Choose one.")
    return kinds.pop() if kinds else "features"


def _check_paths(file: Path | None, output: Path | None, state: Path | None) -> None:
    given = [path.resolve() for path in (file, output, state) if path]
    if len(set(given)) < len(given):
        raise ClientError(
            "--file, --output and --state name the same file, which would be overwritten. Give each its own."
        )
    for path in (output, state):
        if path and (path.is_dir() or not path.parent.is_dir()):
            raise ClientError(f"Cannot write {path}. Name a file in a folder that exists.")


def _open_sinks(
    held: ExitStack, stream: Link, kind: Output, output: Path | None, play: str | None, live: bool
) -> list[sinks.Sink]:
    writers = []
    if play is not None:
        speaker = devices.Loudspeaker(None if play == "default" else play, stream.ready["output_rate"], live)
        held.enter_context(speaker)
        writers.append(lambda event: speaker.write(event.samples) if isinstance(event, Audio) else None)
    if output not in (None, _STANDARD):
        file = held.enter_context(atomic_write(output))
        writers.append(held.enter_context(sinks.writing(file, output.suffix.lower(), stream.ready, rewind=True)))
    elif output == _STANDARD or (play is None and not sys.stdout.isatty()):
        piped = sinks.writing(sys.stdout.buffer, sinks.PIPED[kind], stream.ready, rewind=False)
        writers.append(held.enter_context(piped))
    return writers


def main() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    logging.getLogger(__package__).addHandler(handler)
    try:
        app(prog_name="evenvoice-mic")
    except (ClientError, EvenvoiceError) as error:
        say(f"error: {error}")
        sys.exit(1)
