"""`evenvoice evaluate`."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from evenvoice.cli.batch import check_ready
from evenvoice.cli.console import Progress
from evenvoice.config import Config, Target
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.errors import AudioError, ConfigError
from evenvoice.evaluation.comparison import Comparison, Scene, Trial, compare, runs_of
from evenvoice.evaluation.trial import RATE
from evenvoice.io.audio.files import read_audio
from evenvoice.io.audio.responses import from_direct_sound
from evenvoice.io.corpora.listing import list_transcribed
from evenvoice.recognizers.settings import RecognizerSettings
from evenvoice.recognizers.sphinx import SphinxSettings

_USUAL_SNR = 10.0


def make_trial(
    recognizer: RecognizerSettings,
    config: Config,
    prime: bool,
    verbatim: bool,
    noise_file: Path | None,
    room_file: Path | None,
) -> Trial:
    targets: list[Target] = [recognizer.recognizer_target]
    if recognizer.upstream and not recognizer.target:
        targets.append("classic")
    english = not verbatim and (recognizer.upstream_language or "en").lower().startswith("en")
    noise, room = _read_noise(noise_file) if noise_file else None, _read_room(room_file) if room_file else None
    return Trial(recognizer, [replace(config, target=target) for target in targets], prime, english, noise, room)


def evaluate(data_dir: Path, trial: Trial, snr: list[str], jobs: int, allow_commands: bool, as_json: bool) -> None:
    if snr and trial.noise is None:
        raise ConfigError("--snr needs a noise to mix in. Give --noise-file.")
    snrs, room = [] if trial.noise is None else _parse_snrs(snr) or [_USUAL_SNR], trial.room is not None
    scenes = [Scene(), *[Scene(room=True)] * room, *(Scene(snr_db, room) for snr_db in snrs)]
    with Progress() as progress:
        runs = runs_of(list_transcribed(data_dir, progress.warn, allow_commands=allow_commands))
        if not trial.recognizer.upstream:
            SphinxSettings.of(trial.recognizer).decoder()
        for config in trial.configs:
            check_ready(replace(config, audio=bool(trial.recognizer.upstream)))
        progress.begin("Recognizing", len(runs) * len(scenes))
        comparisons = compare(trial, runs, scenes, jobs, progress.advance, progress.warn)
    print(json.dumps([*map(_as_json, comparisons)], indent=1) if as_json else _as_text(trial, comparisons))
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


def _as_json(comparison: Comparison) -> dict[str, Any]:
    """`with_evenvoice` and `change` are those of the target that `serve` would use."""
    scene, words, alone, targets = comparison
    usual = next(iter(targets.values()))
    return scene._asdict() | {
        "words": words,
        "alone": alone.rounded(),
        "with_evenvoice": usual.rate.rounded(),
        "change": usual.change.rounded(),
        "targets": {
            target: {"rate": rate.rounded(), "change": change.rounded(), "verdict": verdict}
            for target, (rate, change, verdict) in targets.items()
        },
        "use": comparison.choice,
    }


def _name(scene: Scene) -> str:
    parts = ["in the room"] * scene.room + ([] if scene.snr_db is None else [f"noise at {scene.snr_db:g} dB"])
    return ", ".join(parts) or "as recorded"


def _advice(comparison: Comparison) -> str:
    if comparison.choice == "alone":
        return "use the recognizer alone. It errs more behind evenvoice."
    if comparison.choice:
        return f"use evenvoice with --target {comparison.choice}."
    harms = "".join(f" Avoid --target {t}: it harms." for t, b in comparison.targets.items() if b.verdict == "harms")
    why = "Too few utterances change, or they change both ways."
    return f"the data cannot tell whether evenvoice helps. {why} More speakers and recordings would.{harms}"


def _as_text(trial: Trial, comparisons: list[Comparison]) -> str:
    """For each scene, a row for each target."""
    rows = [
        (
            "audio",
            "words",
            "alone" if trial.recognizer.upstream else "PocketSphinx alone",
            "target",
            "with evenvoice",
            "change",
        )
    ]
    for scene, words, alone, targets in comparisons:
        for n, (target, behind) in enumerate(targets.items()):
            first = ("", "", "") if n else (_name(scene), str(words), str(alone))
            rows.append((*first, target, str(behind.rate), str(behind.change)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    advice = [f"{_name(each.scene).capitalize().replace('db', 'dB')}: {_advice(each)}" for each in comparisons]
    return "\n".join(["Word error rate in percent, with 95% confidence intervals", "", *lines, "", *advice])
