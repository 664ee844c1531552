"""The endpointer's thresholds. They stand alone, so that the commands' flags can use them without importing NumPy."""

from dataclasses import dataclass

from evenvoice.presets import LIKELY, Seconds


@dataclass(frozen=True)
class TurnRules:
    """The endpointer's thresholds. The defaults suit a live stream."""

    silence: Seconds = 0.7  # The pause that ends a turn. Half a second would cut one read sentence in three.
    threshold: float = LIKELY  # On a frame's probability of speech. Above the default, no other sound begins a turn.
    padding: Seconds = 0.5  # How much audio is kept from before the onset.
    trailing: Seconds | None = None  # How much of the closing pause is kept. None keeps all.
    least_speech: Seconds = 0.1  # How much speech it takes to begin a turn.
    shortest: Seconds = 0  # No turn ends sooner than this after its onset.
    keeps_doubtful: bool = True  # Whether sound that makes no turn still makes an utterance.


LONGEST_SILENCE: Seconds = 10  # The most `silence` that a client or an operator may ask for.
RECORDING_RULES = TurnRules(silence=0.9)  # Nobody waits for each turn's words, and a longer utterance is heard better.
