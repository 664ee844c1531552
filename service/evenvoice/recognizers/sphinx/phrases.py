"""A PocketSphinx decoder for a client's phrase list, which means what it does to Vosk.

Its words may come in any order, and their order in a phrase is only likelier. If `[unk]` is listed, any other
speech comes out as that. Here a loop of single phones stands for it.
"""

from itertools import count, pairwise, takewhile
from typing import Any

from evenvoice.errors import ConfigError
from evenvoice.recognizers.sphinx.decoder import without_cmn

UNKNOWN = "[unk]"
FILLER_PREFIX = "~"  # Starts the name of a single phone that stands for unknown speech.
_PHONES = "AA AE AH AO AW AY B CH D DH EH ER EY F G HH IH IY JH K L M N NG OW OY P R S SH T TH UH UW V W Y Z ZH"
_WORD_PROBABILITY = 1e-10  # Of a listed word.
_IN_ORDER_PROBABILITY = 1e-9  # Of a word that follows its neighbour in a phrase.
_FILLER_ENTRY = 1e-32  # The probability that unknown speech starts: low, so that listed words win.
_FILLER_LOOP = 1e-8  # The probability that it goes on: higher, so that a short word is not found inside a long one.
_BEAMS = {"beam": 1e-80, "pbeam": 1e-80, "wbeam": 1e-60}  # Wide enough that these probabilities prune nothing.


def _pronunciations(word: str, dictionary: Any) -> list[str]:
    for spelling in (word, word.lower(), word.upper()) if word.isprintable() and word[0] not in "<[(+" else ():
        entries = (f"{spelling}({n})" if n > 1 else spelling for n in count(1))
        if ways := list(takewhile(bool, map(dictionary.lookup_word, entries))):
            return ways
    return []


def phrase_decoder(phrases: tuple[str, ...], dictionary: Any) -> Any:
    """`dictionary` is the general decoder. As in Vosk, words that it lacks are passed over.

    This is a decoder of its own, since a word that is added to one stays in its language model for good.
    """
    import pocketsphinx

    listed = sorted({word for phrase in phrases for word in phrase.split()})
    known = {word: ways for word in listed if (ways := _pronunciations(word, dictionary))}
    if not known:
        raise ConfigError("No word of phrase_list is in the recognizer's dictionary. List words that are.")
    fillers = {FILLER_PREFIX + phone: [phone] for phone in _PHONES.split()} if UNKNOWN in listed else {}
    decoder = without_cmn(pocketsphinx.Decoder(lm=None, dict=None, bestpath=False, **_BEAMS, loglevel="FATAL"))
    for word, ways in (known | fillers).items():
        for n, way in enumerate(ways, 1):
            decoder.add_word(f"{word}({n})" if n > 1 else word, way, update=False)

    # Any word can be said in state 0. One that leads others in a phrase may also go on to a state of its own.
    pairs = sorted({pair for phrase in phrases for pair in pairwise(w for w in phrase.split() if w in known)})
    states = {word: n for n, word in enumerate(dict.fromkeys(first for first, _ in pairs), 1)}
    filler_state = len(states) + 1
    phones = [
        (0, filler_state, _FILLER_ENTRY),
        (filler_state, filler_state, _FILLER_LOOP),
        (filler_state, 0, _FILLER_LOOP),
    ]
    arcs = [(*arc, phone) for arc in phones for phone in fillers]
    anywhere = [(0, _WORD_PROBABILITY, word) for word in known]
    for source, probability, word in anywhere + [(states[a], _IN_ORDER_PROBABILITY, b) for a, b in pairs]:
        arcs += [(source, target, probability, word) for target in {0, states.get(word, 0)}]
    decoder.add_fsg("phrases", decoder.create_fsg("phrases", 0, 0, arcs))
    decoder.activate_search("phrases")
    return decoder
