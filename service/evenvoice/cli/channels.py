"""`evenvoice channels`."""

import io
import sys
import threading
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from evenvoice.cli.batch import STANDARD
from evenvoice.cli.console import say
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.front.samples import check_floats
from evenvoice.engine.front.survey import Kind, proposed_layout, survey
from evenvoice.errors import AudioError, ConfigError
from evenvoice.io.audio.files import open_audio
from evenvoice.io.audio.options import InputOptions
from evenvoice.presets import FULL_SCALE, Seconds

_LONGEST: Seconds = 30  # Of a recording, that is looked at.
_MOST_PIPED = 24 << 20  # Bytes, which is 30 s of eight channels at 48 kHz.
_RECORDED: Seconds = 8
_SEEMS: dict[Kind, str] = {
    "microphone": "a microphone",
    "reference": "a reference: what is played",
    "processed": "already processed",
    "copy": "a copy of an earlier channel",
    "silent": "silent",
    "unrelated": "unrelated to the microphones",
}


def channels(source: Path | None, device: str | None, count: int | None) -> None:
    if source and device is None:
        samples, rate = _from_file(source)
    elif device is not None and not source:
        samples, rate = _from_device(device, count)
    else:
        raise ConfigError("Name either a recording, or a device with --device. `--device default` is the usual one.")
    if len(samples) < rate:
        raise AudioError("The audio is shorter than a second. Give several seconds, with speech and a pause.")
    check_floats(samples)
    found = survey(samples, rate)
    print(f"{'channel':9}{'peak dBFS':11}{'range dB':10}{'lag, ms':12}seems to be")
    for n, (kind, level_db, range_db, lag) in enumerate(found):
        late = "" if lag is None else f"{1000 * lag:.1f}"
        print(f"{n:<9}{level_db:<11.0f}{range_db:<10.0f}{late:12}{_SEEMS[kind]}")
    if "M" not in (layout := proposed_layout(found)):
        raise AudioError("Every channel is silent. Check that the microphone is on, and talk while it records.")
    print(f"\nUse --layout {layout}")
    if any(each.kind in ("silent", "unrelated") for each in found):
        print("A reference shows only while the device plays aloud. If one is missing, play something and try again.")


def _first(blocks: Iterable[Floats], count: int) -> Floats:
    taken, length = [], 0
    for block in blocks:
        taken.append(block)
        if (length := length + len(block)) >= count:
            break
    return np.concatenate(taken)[:count]


def _from_file(source: Path) -> tuple[Floats, int]:
    """It is opened twice, since the number of channels must be known to ask for them all."""
    piped = sys.stdin.buffer.read(_MOST_PIPED) if source == STANDARD else None
    first, second = (source, source) if piped is None else (io.BytesIO(piped), io.BytesIO(piped))
    with open_audio(first, InputOptions(channel=0)) as recording:
        count = recording.channels
    with open_audio(second, InputOptions(layout="M".ljust(count, "N"))) as recording:
        return _first(recording, round(_LONGEST * recording.rate)), recording.rate


def _from_device(name: str, count: int | None) -> tuple[Floats, int]:
    from evenvoice_client.devices import Microphone
    from evenvoice_client.events import ClientError

    try:
        microphone = Microphone.whole(None if name == "default" else name, count)
        say(f"Recording {_RECORDED} s from {microphone.name}. Talk, pause, and have the device play something.")
        return _first(
            microphone.blocks(threading.Event()), round(_RECORDED * microphone.rate)
        ) / FULL_SCALE, microphone.rate
    except ClientError as error:
        raise AudioError(str(error)) from None
