"""`evenvoice channels`."""

import sys
import threading
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

import numpy as np

from evenvoice.cli.batch import STANDARD
from evenvoice.cli.console import say
from evenvoice.config import UNSTATED
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.front.survey.evidence import SILENT_DB
from evenvoice.engine.front.survey.findings import summary
from evenvoice.engine.front.survey.recording import surveyed
from evenvoice.errors import AudioError, ConfigError
from evenvoice.io.audio.files import open_audio
from evenvoice.io.audio.options import InputOptions
from evenvoice.presets import FULL_SCALE, Seconds

_MAX_SURVEYED: Seconds = 30  # Only this much of a recording is surveyed.
_RECORDING_TIME: Seconds = 8


def channels(source: Path | None, device: str | None, count: int | None) -> None:
    if source and device is None:
        with open_audio(sys.stdin.buffer if source == STANDARD else source, InputOptions()) as recording:
            samples = _first(recording, round(_MAX_SURVEYED * recording.rate))
            rate = recording.rate
    elif device is not None and not source:
        samples, rate = _from_device(device, count)
    else:
        raise ConfigError("Name either a recording, or a device with --device. `--device default` is the usual one.")
    if len(samples) < rate:
        raise AudioError("The audio is shorter than a second. Give several seconds, with speech and a pause.")
    samples = samples.reshape(len(samples), -1)
    *_, survey = surveyed([samples], rate, samples.shape[1])
    levels_db = 20 * np.log10(samples.std(axis=0) + 1 / FULL_SCALE**2)
    if levels_db.max() < SILENT_DB:
        raise AudioError("Every channel is silent. Check that the microphone is on, and talk while it records.")
    print(f"{'channel':9}dBFS")
    for n, role in enumerate(survey.findings.roles):
        print(f"{n:<9}{levels_db[n]:<6.0f}{'' if role.letter == 'N' else 'is a '}{role.words(1)}")
    found = summary(survey.findings.roles, UNSTATED * samples.shape[1])
    print(f"\nThis is {found.description}.")
    print(f"That is found without asking. To state it, give --layout {found.layout}")
    if found.alternative:
        verb = "leave out" if "R" in found.alternative else "keep"
        print(f"To {verb} what the loudspeaker says, give --layout {found.alternative}")


def _first(blocks: Iterable[Floats], count: int) -> Floats:
    taken, length = [], 0
    for block in blocks:
        taken.append(block)
        length += len(block)
        if length >= count:
            break
    return np.concatenate(taken)[:count]


def _from_device(name: str, count: int | None) -> tuple[Floats, int]:
    from evenvoice_client.events import ClientError
    from evenvoice_client.microphones import microphone

    try:
        device = microphone(None if name == "default" else name, None, "M" * count if count else None)
        say(f"Recording {_RECORDING_TIME} s from {device.name}. Talk, pause, and have the device play something.")
        with closing(device.blocks(threading.Event())) as blocks:
            return _first(blocks, round(_RECORDING_TIME * device.rate)) / FULL_SCALE, device.rate
    except ClientError as error:
        raise AudioError(str(error)) from None
