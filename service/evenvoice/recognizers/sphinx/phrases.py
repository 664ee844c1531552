"""A PocketSphinx decoder for a client's phrase list, which means what it does to Vosk.

Its words may come in any order, and their order in a phrase is only likelier. If `[unk]` is listed, any other
speech comes out as that. Here a loop of single phones stands for it.
"""

from itertools import count, pairwise, takewhile
from typing import Any

from evenvoice.errors import ConfigError
from evenvoice.recognizers.sphinx.decoder import without_own_mean

UNKNOWN = "[unk]"
STRAY = "~"
"""Starts the name of a phone of unknown speech."""
_PHONES = "AA AE AH AO AW AY B CH D DH EH ER EY F G HH IH IY JH K L M N NG OW OY P R S SH T TH UH UW V W Y Z ZH"
_WORD_ODDS, _IN_ORDER_ODDS = 1e-10, 1e-9
"""Of a listed word, and of one that follows its neighbour in a phrase."""
_FIRST_PHONE_ODDS, _NEXT_PHONE_ODDS = 1e-32, 1e-8
"""Unknown speech is unlikely to start, and likely to go on. A short word is then not found inside a long one."""
_BEAMS = {"beam": 1e-80, "pbeam": 1e-80, "wbeam": 1e-60}
"""Wide enough that those odds prune nothing."""


def _ways_to_say(word: str, dictionary: Any) -> list[str]:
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
    known = {word: ways for word in listed if (ways := _ways_to_say(word, dictionary))}
    if not known:
        raise ConfigError("No word of phrase_list is in the recognizer's dictionary. List words that are.")
    strays = {STRAY + phone: [phone] for phone in _PHONES.split()} if UNKNOWN in listed else {}
    decoder = without_own_mean(pocketsphinx.Decoder(lm=None, dict=None, bestpath=False, **_BEAMS, loglevel="FATAL"))
    for word, ways in (known | strays).items():
        for n, way in enumerate(ways, 1):
            decoder.add_word(f"{word}({n})" if n > 1 else word, way, update=False)

    # Any word can be said in state 0. One that leads others in a phrase may also go on to a state of its own.
    pairs = sorted({pair for phrase in phrases for pair in pairwise(w for w in phrase.split() if w in known)})
    states = {word: n for n, word in enumerate(dict.fromkeys(first for first, _ in pairs), 1)}
    astray = len(states) + 1
    phones = [(0, astray, _FIRST_PHONE_ODDS), (astray, astray, _NEXT_PHONE_ODDS), (astray, 0, _NEXT_PHONE_ODDS)]
    arcs = [(*arc, phone) for arc in phones for phone in strays]
    for source, odds, word in [(0, _WORD_ODDS, w) for w in known] + [(states[a], _IN_ORDER_ODDS, b) for a, b in pairs]:
        arcs += [(source, target, odds, word) for target in {0, states.get(word, 0)}]
    decoder.add_fsg("phrases", decoder.create_fsg("phrases", 0, 0, arcs))
    decoder.activate_search("phrases")
    return decoder
