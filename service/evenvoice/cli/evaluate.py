"""`evenvoice evaluate`."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from evenvoice.cli.console import Progress, say
from evenvoice.config import AUTO, Config, Focus, Target, stated_layout
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.engine.stream.warmup import warm_up
from evenvoice.errors import AudioError, ConfigError, DataError
from evenvoice.evaluation import talkers
from evenvoice.evaluation.comparison import Comparison, Condition, FocusOutcome, Outcome, Trial, compare, groups_of
from evenvoice.evaluation.scoring import Estimate, Unit, rate_name, unit_of
from evenvoice.evaluation.trial import RATE
from evenvoice.io.audio.files import read_audio
from evenvoice.io.audio.responses import from_direct_sound
from evenvoice.io.corpora.listing import list_transcribed
from evenvoice.recognizers.choice import fetch_model
from evenvoice.recognizers.settings import RecognizerSettings
from evenvoice.recognizers.sphinx.decoder import SphinxSettings

_DEFAULT_SNR_DB = 10.0
_LAYOUT_VERDICTS = {
    "helps": "the layout {} helps, beside evenvoice on its first microphone.",
    "harms": "the layout {} does harm, beside evenvoice on its first microphone. Check it with `evenvoice channels`.",
    "unclear": "these recordings cannot tell the layout {} from its first microphone.",
}


def check_can_mix(layout: str | None, split: bool, has_noise_or_room: bool, has_snr: bool) -> None:
    """Noise and reverberation are added to a mono signal, so they are refused where the channels are kept apart."""
    if stated_layout(layout) and has_noise_or_room:
        remedy = "Leave it or --layout out."
    elif split and (has_noise_or_room or has_snr):
        remedy = "Leave it out."
    else:
        return
    raise ConfigError(f"One recorded noise or room cannot stand for what each channel would hear. {remedy}")


def make_trial(
    recognizer: RecognizerSettings,
    config: Config,
    focus: Focus | None,
    prime: bool,
    verbatim: bool,
    noise_file: Path | None,
    room_file: Path | None,
) -> Trial:
    if config.preset != "sphinx" and not recognizer.takes_audio:
        raise ConfigError(
            f"PocketSphinx's model needs the preset sphinx, not {config.preset}. Name another recognizer."
        )
    fetch_model(recognizer, say)
    targets: list[Target] = [recognizer.recognizer_target]
    if recognizer.upstream and not recognizer.target:
        targets.append("classic")
    english = not verbatim and (recognizer.upstream_language or "en").lower().startswith("en")
    noise = _read_noise(noise_file) if noise_file else None
    room = _read_room(room_file) if room_file else None
    configs = [replace(config, sample_rate=RATE, target=target, focus=focus or "all") for target in targets]
    return Trial(recognizer, configs, prime, english, noise, room, try_near=focus is None)


def _conditions(trial: Trial, snr: list[str]) -> list[Condition]:
    """The audio as recorded, then in the room, then with the noise at each SNR."""
    if snr and trial.noise is None:
        raise ConfigError("--snr needs a noise to mix in. Give --noise-file.")
    has_room = trial.room is not None
    conditions = [Condition()]
    if has_room:
        conditions.append(Condition(room=True))
    if trial.noise is not None:
        snrs = _parse_snrs(snr) or [_DEFAULT_SNR_DB]
        conditions += [Condition(snr_db, has_room) for snr_db in snrs]
    return conditions


def evaluate(data_dir: Path, trial: Trial, snr: list[str], jobs: int, allow_commands: bool, in_json: bool) -> None:
    conditions = _conditions(trial, snr)
    with Progress() as progress:
        utterances = list_transcribed(data_dir, progress.warn, allow_commands=allow_commands)
        if talkers.conversations(utterances):
            say("Each segment is heard by itself. To hear the recordings whole, with all their talkers, give --split.")
        groups = groups_of(utterances)
        unit = unit_of(utterance.text or "" for utterance in utterances)
        if not trial.recognizer.takes_audio:
            SphinxSettings.of(trial.recognizer).decoder()  # Report a bad model here, before any worker starts.
        for config in trial.tried:
            warm_up(replace(config, audio=trial.recognizer.takes_audio), tell=say)
        progress.begin("Recognizing", len(groups) * len(conditions))
        comparisons = compare(trial, groups, conditions, jobs, progress.advance, progress.warn)
    print(as_json(comparisons, unit) if in_json else as_text(trial, comparisons, unit))
    if progress.warned:
        raise SystemExit(1)


def evaluate_talkers(data_dir: Path, trial: Trial, allow_commands: bool, in_json: bool) -> None:
    with Progress() as progress:
        utterances = list_transcribed(data_dir, progress.warn, allow_commands=allow_commands)
        recordings = talkers.conversations(utterances)
        if not recordings:
            raise DataError(
                f"No recording in {data_dir} has several speakers. List each one's segments, or leave --split out."
            )
        config = trial.configs[0]
        warm_up(replace(config, audio=trial.recognizer.takes_audio, layout=AUTO), tell=say)
        progress.begin("Recognizing", len(recordings))
        scores = talkers.score(recordings, trial.recognizer, config, trial.english, progress.advance, progress.warn)
    unit = unit_of(utterance.text or "" for utterance in utterances)
    if in_json:
        fields = {
            name: each.rounded() if isinstance(each, Estimate) else each for name, each in scores._asdict().items()
        }
        print(json.dumps(fields | {"unit": unit}, indent=1))
    else:
        print(_talkers_as_text(scores, unit))
    if progress.warned:
        raise SystemExit(1)


def _talkers_as_text(scores: talkers.Scores, unit: Unit) -> str:
    return (
        f"{rate_name(unit)} in percent, with 95% confidence intervals, on {scores.words} {unit}\n\n"
        f"the recognizer alone, on a mix    {scores.alone}\n"
        f"behind evenvoice, mono            {scores.mono}\n"
        f"behind evenvoice, split           {scores.split}\n"
        f"the same, with labels (cpWER)     {scores.labelled}\n\n"
        f"The number of talkers is right in {scores.talkers_right} of {scores.recordings} recordings."
    )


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


def as_json(comparisons: list[Comparison], unit: Unit) -> str:
    return json.dumps([_condition_as_json(comparison, unit) for comparison in comparisons], indent=1)


def _condition_as_json(comparison: Comparison, unit: Unit) -> dict[str, Any]:
    condition, words, alone, targets, near, layout = comparison
    result = condition._asdict() | {
        "words": words,
        "unit": unit,
        "alone": alone.rounded(),
        "targets": {target: _outcome_as_json(outcome) for target, outcome in targets.items()},
        "use": comparison.choice,
    }
    if layout:
        result["layout"] = {name: _outcome_as_json(outcome) for name, outcome in layout._asdict().items()}
    if near:
        result["near"] = _outcome_as_json(near.against_alone) | {
            "target": near.target,
            "against_all": _outcome_as_json(near.against_all),
            "use": comparison.chooses_near,
        }
    return result


def _outcome_as_json(outcome: Outcome) -> dict[str, Any]:
    return {"rate": outcome.rate.rounded(), "change": outcome.change.rounded(), "verdict": outcome.verdict}


def _name(condition: Condition) -> str:
    parts = []
    if condition.room:
        parts.append("in the room")
    if condition.snr_db is not None:
        parts.append(f"noise at {condition.snr_db:g} dB")
    return ", ".join(parts) or "as recorded"


def _focus_advice(near: FocusOutcome, chosen: bool) -> str:
    otherwise = {
        "helps": "Leave it off: it is not shown to beat every other choice.",
        "unclear": "Leave it off: the data shows no gain.",
        "harms": "Avoid it: it harms.",
    }
    advice = "Use it." if chosen else otherwise[near.against_all.verdict]
    return f"--focus near changes the {near.target} target's rate by {near.against_all.change}. {advice}"


def _advice(comparison: Comparison, focus: Focus) -> str:
    """`focus` is the one that the targets were tried with."""
    if comparison.near and comparison.chooses_near:
        return f"use evenvoice with --target {comparison.near.target} --focus near."
    if comparison.choice == "alone":
        return "use the recognizer alone. It errs more behind evenvoice."
    if comparison.choice:
        return f"use evenvoice with --target {comparison.choice}{' --focus near' if focus == 'near' else ''}."
    harmful = [target for target, outcome in comparison.targets.items() if outcome.verdict == "harms"]
    harms = "".join(f" Avoid --target {target}: it harms." for target in harmful)
    why = "Too few utterances change, or they change both ways."
    return f"the data cannot tell whether evenvoice helps. {why} More speakers and recordings would.{harms}"


def as_text(trial: Trial, comparisons: list[Comparison], unit: Unit) -> str:
    """For each condition, a row for each config that was tried, and the advice."""
    recognizer = "alone" if trial.recognizer.takes_audio else "PocketSphinx alone"
    rows = [("audio", str(unit), recognizer, "target", "with evenvoice", "change")]
    advice = []
    for comparison in comparisons:
        condition, words, alone, targets, near, layout = comparison
        tried: list[tuple[str, Outcome]] = list(targets.items())
        if near:
            tried.append((f"{near.target}, near", near.against_alone))
        if layout:
            tried.append((f"{trial.configs[0].target}, one microphone", layout.one_microphone))
        for n, (name, outcome) in enumerate(tried):
            first = ("", "", "") if n else (_name(condition), str(words), str(alone))
            rows.append((*first, name, str(outcome.rate), str(outcome.change)))
        where = _name(condition).capitalize().replace("db", "dB")
        if layout:
            verdict = _LAYOUT_VERDICTS[layout.against_one.verdict]
            advice.append(f"{where}: {verdict.format(trial.layout)} The change is {layout.against_one.change}.")
        if near:
            advice.append(f"{where}: {_focus_advice(near, comparison.chooses_near)}")
        advice.append(f"{where}: {_advice(comparison, trial.configs[0].focus)}")
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    return "\n".join([f"{rate_name(unit)} in percent, with 95% confidence intervals", "", *lines, "", *advice])
