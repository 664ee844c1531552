"""`evenvoice evaluate`."""

import json
from pathlib import Path

from evenvoice.cli.batch import check_ready
from evenvoice.cli.console import Progress
from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.errors import AudioError, ConfigError
from evenvoice.evaluation.comparison import Comparison, Scene, Trial, compare, runs_of
from evenvoice.evaluation.scoring import Estimate
from evenvoice.evaluation.trial import RATE
from evenvoice.io.audio.files import read_audio
from evenvoice.io.audio.responses import from_direct_sound
from evenvoice.io.corpora.listing import list_transcribed
from evenvoice.recognizers.sphinx import SphinxSettings, sphinx_config

_USUAL_SNR = 10.0


def evaluate(
    data_dir: Path,
    noise_file: Path | None,
    snr: list[str],
    room_file: Path | None,
    recognizer: SphinxSettings,
    config: Config,
    prime: bool,
    jobs: int,
    allow_commands: bool,
    as_json: bool,
) -> None:
    if snr and noise_file is None:
        raise ConfigError("--snr needs a noise to mix in. Give --noise-file.")
    snrs = (_parse_snrs(snr) or [_USUAL_SNR]) if noise_file else []
    scenes = [Scene(), *[Scene(room=True)] * bool(room_file), *(Scene(snr_db, bool(room_file)) for snr_db in snrs)]
    noise, room = _read_noise(noise_file) if noise_file else None, _read_room(room_file) if room_file else None
    trial = Trial(recognizer, sphinx_config(config), prime, noise, room)
    with Progress() as progress:
        runs = runs_of(list_transcribed(data_dir, progress.warn, allow_commands=allow_commands))
        recognizer.decoder()
        check_ready(config)
        progress.begin("Recognizing", len(runs) * len(scenes))
        comparisons = compare(trial, runs, scenes, jobs, progress.advance, progress.warn)
    print(_as_json(comparisons) if as_json else _as_table(comparisons))
    if progress.warned:
        raise SystemExit(1)


def _parse_snrs(given: list[str]) -> list[float]:
    try:
        snrs = [float(part) for text in given for part in text.replace(",", " ").split()]
        if all(abs(snr) <= 100 for snr in snrs):
            return snrs
    except ValueError:
        pass
    raise ConfigError(f"--snr cannot be {' '.join(given)!r}. Give decibels from -100 to 100, such as 5,10,20.")


def _read_noise(path: Path) -> Floats:
    samples, rate = read_audio(path)
    if not samples.any():
        raise AudioError(f"{path} is silent, so it cannot be mixed in at any SNR. Give a recording of noise.")
    return at_rate(samples, rate, RATE)


def _read_room(path: Path) -> Floats:
    samples, rate = read_audio(path, channel=0)
    try:
        return at_rate(from_direct_sound(samples, rate), rate, RATE)
    except AudioError as error:
        raise AudioError(f"{path}: {error}") from None


def _as_json(comparisons: list[Comparison]) -> str:
    def plain(value: object) -> object:
        return value.rounded() if isinstance(value, Estimate) else value

    return json.dumps([{name: plain(value) for name, value in row._asdict().items()} for row in comparisons], indent=1)


def _as_table(comparisons: list[Comparison]) -> str:
    rows = [("audio", "words", "PocketSphinx alone", "with evenvoice", "change")]
    for snr_db, room, words, alone, normalized, change in comparisons:
        name = (
            ", ".join(["in the room"] * room + ([] if snr_db is None else [f"noise at {snr_db:g} dB"])) or "as recorded"
        )
        rows.append((name, str(words), str(alone), str(normalized), str(change)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    return "\n".join(["Word error rate in percent, with 95% confidence intervals", "", *lines])
