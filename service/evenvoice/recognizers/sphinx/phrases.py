"""A PocketSphinx decoder for a client's phrase list, which means what it does to Vosk.

Its words may come in any order, and their order in a phrase is only likelier. If `[unk]` is listed, any other
speech comes out as that. Here a garbage model, which is a loop of single phones, stands for it.
"""

from collections.abc import Collection
from itertools import count, pairwise, takewhile
from typing import Any

from evenvoice.errors import ConfigError
from evenvoice.recognizers.base import UNKNOWN_WORD
from evenvoice.recognizers.sphinx.decoder import without_cmn
from evenvoice.recognizers.sphinx.dictionary import FILLER_MARKS, entry_name

GARBAGE_PREFIX = "~"  # Starts the dictionary's name for each phone of the garbage model.
_PHONES = "AA AE AH AO AW AY B CH D DH EH ER EY F G HH IH IY JH K L M N NG OW OY P R S SH T TH UH UW V W Y Z ZH"
_WORD_PROBABILITY = 1e-10  # Of a listed word.
_IN_ORDER_PROBABILITY = 1e-9  # Of a word that follows its neighbour in a phrase.
_GARBAGE_ENTRY = 1e-32  # The probability that unknown speech starts: low, so that listed words win.
_GARBAGE_LOOP = 1e-8  # The probability that it goes on: higher, so that a short word is not found inside a long one.
_BEAMS = {"beam": 1e-80, "pbeam": 1e-80, "wbeam": 1e-60}  # Wide enough that these probabilities prune nothing.


def _pronunciations(word: str, dictionary: Any) -> list[str]:
    if not word.isprintable() or word[0] in FILLER_MARKS:
        return []
    for spelling in (word, word.lower(), word.upper()):
        entries = (entry_name(spelling, number) for number in count(1))
        if found := list(takewhile(bool, map(dictionary.lookup_word, entries))):
            return found
    return []


def phrase_decoder(phrases: tuple[str, ...], dictionary: Any) -> Any:
    """`dictionary` is the general decoder. As in Vosk, words that it lacks are passed over.

    This is a decoder of its own, since a word that is added to one stays in its language model for good.
    """
    import pocketsphinx

    listed = sorted({word for phrase in phrases for word in phrase.split()})
    known = {word: found for word in listed if (found := _pronunciations(word, dictionary))}
    if not known:
        raise ConfigError("No word of phrase_list is in the recognizer's dictionary. List words that are.")
    garbage = {GARBAGE_PREFIX + phone: [phone] for phone in _PHONES.split()} if UNKNOWN_WORD in listed else {}
    decoder = without_cmn(pocketsphinx.Decoder(lm=None, dict=None, bestpath=False, **_BEAMS, loglevel="FATAL"))
    for word, pronunciations in (known | garbage).items():
        for number, phones in enumerate(pronunciations, 1):
            decoder.add_word(entry_name(word, number), phones, update=False)
    decoder.add_fsg("phrases", decoder.create_fsg("phrases", 0, 0, _arcs(phrases, known, garbage)))
    decoder.activate_search("phrases")
    return decoder


def _arcs(
    phrases: tuple[str, ...], known: Collection[str], garbage: Collection[str]
) -> list[tuple[int, int, float, str]]:
    """The grammar, as each arc's source, target, probability and word.

    Any word can be said in state 0. One that leads others in a phrase may also go on to a state of its own.
    """
    sentences = ([word for word in phrase.split() if word in known] for phrase in phrases)
    pairs = sorted({pair for words in sentences for pair in pairwise(words)})
    leaders = dict.fromkeys(first for first, _ in pairs)
    states = {word: state for state, word in enumerate(leaders, 1)}
    garbage_state = len(states) + 1
    garbage_loop = [
        (0, garbage_state, _GARBAGE_ENTRY),
        (garbage_state, garbage_state, _GARBAGE_LOOP),
        (garbage_state, 0, _GARBAGE_LOOP),
    ]
    arcs = [(*arc, phone) for arc in garbage_loop for phone in garbage]
    anywhere = [(0, _WORD_PROBABILITY, word) for word in known]
    in_order = [(states[first], _IN_ORDER_PROBABILITY, second) for first, second in pairs]
    for source, probability, word in anywhere + in_order:
        arcs += [(source, target, probability, word) for target in {0, states.get(word, 0)}]
    return arcs
