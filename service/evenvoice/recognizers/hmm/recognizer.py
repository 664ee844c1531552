"""The trained recognizer, with whichever of the papers' methods it was trained for."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import get_args

import numpy as np

from evenvoice.config import Config, HmmMethod, preset_of, suggest
from evenvoice.errors import ConfigError, DataError
from evenvoice.recognizers.hmm import storage, training, two_pass
from evenvoice.recognizers.hmm.elastic import Elastic, registered
from evenvoice.recognizers.hmm.graph import SILENCE, STATES_PER_PHONE, Graph, bigram_graph, sentence_graph
from evenvoice.recognizers.hmm.language import count_bigram, read_arpa, read_lexicon
from evenvoice.recognizers.hmm.mate import Mate
from evenvoice.recognizers.hmm.storage import Parts
from evenvoice.recognizers.hmm.takes import Take, observations

TRAINING_STEPS = training.FIRST_ROUNDS + 2 * training.SPLITS  # The most times that training reports progress.


@dataclass(frozen=True, eq=False)
class HmmRecognizer:
    """Three-state monophones with 8 Gaussians a state, a dictionary and a bigram. Make one with `train` or `load`."""

    _parts: Parts

    @staticmethod
    def train(
        takes: Sequence[Take],
        config: Config,
        dictionary: str | os.PathLike[str],
        *,
        lm: str | os.PathLike[str] | None = None,
        method: HmmMethod = "plain",
        advance: Callable[[], None] = lambda: None,
        warn: Callable[[str], None] = lambda message: None,
    ) -> "HmmRecognizer":
        """`config` is the one that `takes` were loaded with. Without an ARPA `lm`, a bigram is counted from them."""
        if method not in get_args(HmmMethod):
            raise ConfigError(f"method cannot be {method!r}. {suggest(method, get_args(HmmMethod))}")
        bigram = read_arpa(Path(lm)) if lm else count_bigram(take.words for take in takes)
        lexicon = read_lexicon(Path(dictionary))
        used = {phone for pronunciations in lexicon.values() for each in pronunciations for phone in each}
        phones = [SILENCE, *sorted(used - {SILENCE})]
        examples = [example for take in takes if (example := training.make_example(phones, lexicon, take))]
        if len(examples) < len(takes):
            unknown = sorted({word for take in takes for word in take.words} - lexicon.keys())
            cause = f"{dictionary} lacks words such as {unknown[0]}. Add them." if unknown else "they are too short."
            if not examples:
                raise DataError(f"No utterance can be trained on: {cause}")
            warn(f"{len(takes) - len(examples)} utterances are left out: {cause}")

        preset = preset_of(config)
        log_mels = [example.take.log_mel for example in examples]
        xs = [observations(log_mel) for log_mel in log_mels]
        single = training.flat_start(len(phones), examples, xs, advance)
        parts = Parts(config, phones, lexicon, bigram, training.grow(single, examples, xs, advance))
        if method == "mate":
            mate = Mate.expand(parts.plain, preset, np.concatenate(log_mels))
            parts = replace(parts, mate=mate.refit(examples, xs))
        elif method != "plain":
            adapted, warps = two_pass.train_adapted(single, preset, examples, advance)
            parts = replace(parts, adapted=adapted)
            if method == "elastic":
                log_mels = [two_pass.warped(preset, x, warp) for x, warp in zip(log_mels, warps, strict=True)]
                parts = replace(parts, elastic=Elastic.train(adapted, examples, log_mels, warps))
        return HmmRecognizer(parts)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "HmmRecognizer":
        return HmmRecognizer(storage.read(Path(path)))

    def save(self, path: str | os.PathLike[str]) -> None:
        storage.write(Path(path), self._parts)

    @property
    def config(self) -> Config:
        """The front end that it was trained behind, for `load_takes`."""
        return self._parts.config

    @cached_property
    def _graph(self) -> Graph:
        return bigram_graph(self._parts.phones, self._parts.lexicon, self._parts.bigram)

    def _transcript_graph(self, take: Take) -> Graph:
        if unknown := [word for word in take.words if word not in self._parts.lexicon]:
            raise DataError(f"{take.key} has the word {unknown[0]}, which the recognizer lacks. Train with it.")
        return sentence_graph(self._parts.phones, self._parts.lexicon, take.words)

    def align(self, take: Take) -> list[tuple[str, int, int]]:
        """Each phone of the take's transcript, with its first frame and the one after its last."""
        path = self._parts.plain.search(self._transcript_graph(take), observations(take.log_mel))
        if path is None:
            raise DataError(f"{take.key} is too short for its transcript. Check both.")
        phones, steps = np.divmod(path.states, STATES_PER_PHONE)
        is_new_state = np.diff(path.states, prepend=-1) != 0
        starts = np.flatnonzero(is_new_state & (steps == 0)).tolist()
        return [(self._parts.phones[phones[start]], start, end) for start, end in pairwise([*starts, len(phones)])]

    def recognize(self, take: Take, *, oracle: bool = False) -> str:
        """The words heard. With `oracle` the true transcript guides the warp, which gives a bound and not a result."""
        parts = self._parts
        preset = preset_of(self.config)
        x = observations(take.log_mel)
        guide = self._transcript_graph(take) if oracle and parts.adapted else self._graph
        path = parts.mate.search(guide, x) if parts.mate else parts.plain.search(guide, x)
        if path and parts.adapted:
            warp = two_pass.best_warp(parts.adapted, preset, take.log_mel, path.states)
            log_mel = two_pass.warped(preset, take.log_mel, warp)
            path = parts.adapted.search(guide if parts.elastic else self._graph, observations(log_mel))
            if path and parts.elastic:
                path = parts.elastic.model.search(self._graph, registered(parts.elastic.spectra, log_mel, path.states))
        return " ".join(path.words) if path else ""
