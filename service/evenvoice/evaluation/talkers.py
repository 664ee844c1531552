"""Score whole recordings in which several people talk, from the segments that say who said what, and when."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.front.survey.recording import mixed
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.engine.stream.processor import Processor, stream_utterance, warn_of
from evenvoice.errors import DataError
from evenvoice.evaluation.scoring import Estimate, error_rate, word_errors, words
from evenvoice.evaluation.trial import RATE, hear, recognizer_of
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.corpora.reading import CorpusReader
from evenvoice.io.corpora.utterance import Utterance, by_speaker
from evenvoice.recognizers.base import RecognitionOptions, Result, joined
from evenvoice.recognizers.settings import RecognizerSettings


class Scores(NamedTuple):
    """The first three rates take everyone's words in the order of their segments' starts."""

    recordings: int
    words: int
    talkers_right: int  # The recordings in which the right number of talkers was found.
    alone: Estimate
    mono: Estimate
    split: Estimate
    labelled: Estimate  # The concatenated minimum-permutation WER (cpWER): a word under the wrong label is an error.


def conversations(utterances: Sequence[Utterance]) -> list[list[Utterance]]:
    """The segments of each recording that has several speakers, in order."""
    recordings: dict[object, list[Utterance]] = {}
    for utterance in sorted(utterances, key=lambda utterance: utterance.start):
        recordings.setdefault(utterance.recording, []).append(utterance)
    return [segments for segments in recordings.values() if len(by_speaker(segments)) > 1]


def labelled_errors(said: Sequence[str], written: Sequence[str], english: bool) -> int:
    """cpWER's errors: the fewest over all pairings of talkers with labels. Each text is all the words of one."""
    size = max(len(said), len(written))
    said, written = ([*texts, *[""] * (size - len(texts))] for texts in (said, written))
    errors = np.array([[word_errors(reference, text, english=english) for text in written] for reference in said])
    return int(errors[linear_sum_assignment(errors)].sum())


def score(
    recordings: list[list[Utterance]],
    settings: RecognizerSettings,
    config: Config,
    english: bool,
    advance: Callable[[], None],
    warn: Callable[[str], None],
) -> Scores:
    wholes = [replace(segments[0], start=0, end=math.inf, channel=None) for segments in recordings]
    segments_of = {whole.key: segments for whole, segments in zip(wholes, recordings, strict=True)}
    rows = []
    with CorpusReader(wholes, InputOptions(layout=config.layout)) as reader:
        for whole, rate, samples in reader.read_each(wholes, warn):
            rows.append(_counts(segments_of[whole.key], at_rate(samples, rate, RATE), settings, config, english))
            advance()
    if not rows:
        raise DataError("No recording could be read. Check the paths in wav.scp.")
    totals, is_right, *errors = np.transpose(rows)
    return Scores(len(rows), int(totals.sum()), int(is_right.sum()), *(error_rate(each, totals) for each in errors))


def _counts(
    segments: list[Utterance], samples: Floats, settings: RecognizerSettings, config: Config, english: bool
) -> list[int]:
    said = " ".join(segment.text or "" for segment in segments)
    (alone,) = hear(settings, None, [mixed(samples, RATE)], True)
    mono = _transcript(settings, replace(config, split=False), samples)
    split = _transcript(settings, replace(config, split=True), samples)
    by_label: dict[str, list[str]] = {}
    for segment in split.segments if split.talkers else [{"speaker": "", "text": split.text}]:
        by_label.setdefault(segment["speaker"], []).append(segment["text"])
    by_talker = [" ".join(segment.text or "" for segment in own) for own in by_speaker(segments)]
    labelled = labelled_errors(by_talker, [" ".join(texts) for texts in by_label.values()], english)
    errors = map(partial(word_errors, said, english=english), (alone, mono.text, split.text))
    return [len(words(said, english=english)), len(by_label) == len(by_talker), *errors, labelled]


def _transcript(settings: RecognizerSettings, config: Config, samples: Floats) -> Result:
    """Transcribe a whole recording, in the way that the service transcribes an upload."""
    with recognizer_of(settings) as recognizer:
        config = recognizer.adapt(config)
        with recognizer.open(config, RecognitionOptions(whole=True, speakers=True)) as transcriber:
            utterance = map(warn_of, stream_utterance(Processor(config), [samples], prime=True))
            return joined(list(transcriber.final_results(utterance)))
